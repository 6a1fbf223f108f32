"""`daslice.infer`."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from daslice._arguments import checked_levels, checked_seed
from daslice._progress import InferenceBar
from daslice.kernels.errors import DasliceWarning, InputError, option
from daslice.kernels.inference.settings import Goal, Settings
from daslice.kernels.inputs import check_count
from daslice.kernels.limits import MAX_CHAINS, check_kept
from daslice.kernels.target.failures import check_failure_options
from daslice.kernels.target.gaussian import Gaussian
from daslice.kernels.target.parameters import NamedPrior
from daslice.kernels.target.quantities import Quantity
from daslice.study.model.closures import fingerprint
from daslice.workflows.cluster.where import DEFAULT_WAIT, Where
from daslice.workflows.inference.folder import stored_labels
from daslice.workflows.inference.known import read_known
from daslice.workflows.inference.likelihoods import Likelihoods
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.run import Execution, run_inference
from daslice.workflows.inference.space import Space
from daslice.workflows.inference.users_pool import check_pool
from daslice.workflows.store.remote import local_path

LogLikelihood = Callable[[Any], Any]


def infer(
    log_likelihood: LogLikelihood,
    prior: NamedPrior | Gaussian | None = None,
    x0: Any = None,
    *,
    approx: LogLikelihood | Sequence[LogLikelihood] | None = None,
    n_eff: int = 1000,
    max_evals: int | None = None,
    chains: int | None = None,
    seed: int | None = None,
    quantity: Quantity = None,
    search: Literal["auto", "local"] | int = "auto",
    tolerance: float | None = None,
    outputs: bool = False,
    known: Any = None,
    vectorized: bool = False,
    on_failure: Literal["raise", "reject"] = "raise",
    timeout: float | None = None,
    workers: int | None = None,
    client: Any = None,
    wait: float = DEFAULT_WAIT,
    pool: Any = None,
    threads: int | None = None,
    out: str | Path | None = None,
    progress: bool = True,
    _settings: Settings | None = None,
) -> xr.Dataset:
    """Draw from the exact posterior with as few calls of `log_likelihood` as it can.

    Args:
        log_likelihood: the costly one. It gets a dict if the prior has names, and else a vector.
            It may return `(value, {"name": derived})`, and the derived numbers or arrays are kept.
        prior: a dict of scipy.stats distributions, `Periodic`, pairs (low, high) and fixed
            numbers; a `PriorTransform`; a `Gaussian`; or None for a flat one, which needs x0.
        x0: where the search starts, or a list of such starts.
        approx: a cheap log-likelihood, or a list, coarsest first.
        n_eff: the effective sample size to reach for every parameter and quantity.
        max_evals: stop after this many calls, with the best answer that they allow and a warning.
            If they are too few for exact chains, that is a surrogate's draws with their error.
        chains: by default 4, or 8 where slice sampling is needed.
        seed: fixes the draws. The one used is in the result's attrs.
        quantity: a function of the parameters, or a dict of named ones, to record.
        search: "auto" looks for optima until it is sure of them. "local" climbs only from x0, or
            from one good start. A number is the calls to spend on looking.
        tolerance: stop once a surrogate's measured error is below this, such as 0.05, and return
            its draws. The error is that of any parameter's mean, or of the probability in its 5%
            tails, in units of their sd. If no surrogate gets there, the draws are exact.
        outputs: keep the outputs of `gaussian_noise` or `forward_model` for each draw, as
            result["outputs"]. It costs no further solve.
        known: evaluations to learn from: another run's folder, or a table (a file, DataFrame or
            dict) with a column for each parameter and one called log_likelihood.
        vectorized: the likelihood, or its forward model, and `approx` take many points at once,
            along the first axis of a matrix or of each array in the dict.
        on_failure: "reject" counts an exception, NaN, crash or timeout as outside the support.
        timeout: the seconds that one evaluation may take.
        workers, client: local processes, or a Dask client, to evaluate on. They change no draw.
        wait: the seconds to go on while the client has no worker; math.inf for a job queue.
        pool: instead of workers, your own executor or anything with `map`, such as an MPI pool.
        threads: the OpenMP and BLAS threads of the model. By default it keeps its own.
        out: a folder that stores every evaluation. The same call then goes on from there, and a
            larger n_eff extends the run.
        progress: show a line once a run has taken two seconds.
        _settings: private. Benchmarks and tests switch off mechanisms with it.

    Returns:
        A dataset of unweighted draws on (chain, draw, ...), with a variable for each parameter,
        or x, and the coordinate log_likelihood. Its attrs include total_exact_evals, log_evidence
        and log_evidence_error. attrs["draws_from"] is "posterior" or "surrogate", and the latter
        comes with attrs["surrogate_error"]. After Ctrl-C or an error, the best draws so far are
        the exception's attribute `draws`.
    """
    levels = checked_levels(log_likelihood, approx)
    check_failure_options(on_failure, timeout)
    if threads is not None:
        check_count("threads", threads, 1)
    for name, switch in (("outputs", outputs), ("vectorized", vectorized)):
        if switch not in (True, False):
            raise InputError(f"{name} must be True or False, not {switch!r}")
    if pool is not None:
        check_pool(
            pool, {"workers": workers, "client": client, "timeout": timeout, "threads": threads}
        )
    folder = None if out is None else inference_folder(out)
    model = InferredModel(
        Likelihoods(dict(enumerate(levels))),
        range(len(levels)),
        Space(prior, x0, None if folder is None else stored_labels(folder)),
        quantity,
        on_failure == "reject",
        lambda: fingerprint(levels),
        lambda: fingerprint(levels[:-1]),
        keeps_outputs=bool(outputs),
        is_vectorized=bool(vectorized),
    )
    plan, budget = checked_plan(model, seed, n_eff, chains, max_evals, search, tolerance)
    paid_for = None if known is None else read_known(known, model.space)
    where = Where(workers, client=client, wait=wait)
    with closing(InferenceBar(progress)) as bar:
        execution = Execution(where, timeout, threads, folder, seed is not None, budget, pool)
        result, texts = run_inference(model, plan, execution, bar, paid_for, _settings)
    for text in texts:
        warnings.warn(text, DasliceWarning, stacklevel=2)
    return result


def inference_folder(out: str | Path) -> Path:
    if (folder := local_path(out)) is None:
        raise InputError(
            f"{option('out')} must be a folder for an inference, not the URL {out}: each "
            "evaluation is appended to a file as it arrives. Copy the folder there afterwards, "
            "and load opens it."
        )
    return folder


def checked_plan(
    model: InferredModel,
    seed: int | None,
    n_eff: Any,
    chains: int | None,
    max_evals: Any,
    search: Any = "auto",
    tolerance: Any = None,
) -> tuple[Goal, float]:
    """And the budget of calls."""
    n_eff, max_evals, search = (_whole(count) for count in (n_eff, max_evals, search))
    if isinstance(search, str | bool) and search not in ("auto", "local"):
        raise InputError(f'search must be "auto", "local" or a number of calls, not {search!r}')
    if not isinstance(search, str):
        check_count("search", search, 1)
        search = int(search)
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise InputError(
            "tolerance must be a number between 0 and 1, in units of the posterior's sd, such as "
            f"0.05, not {tolerance!r}"
        )
    check_count("n_eff", n_eff, 1, 10**7)
    if chains is not None:
        check_count("chains", chains, 1, MAX_CHAINS // 10)
    if max_evals is not None:
        check_count("max_evals", max_evals, 1)
    check_kept(6 * min(n_eff, max_evals or n_eff), model.space.dim)
    plan = Goal(
        checked_seed(seed),
        int(n_eff),
        chains and int(chains),
        search,
        None if tolerance is None else float(tolerance),
        bool(model.keeps_outputs),
    )
    return plan, int(max_evals) if max_evals else math.inf


def _whole(count: Any) -> Any:
    return int(count) if isinstance(count, float) and count.is_integer() else count  # 1e4
