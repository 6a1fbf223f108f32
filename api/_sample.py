"""`daslice.sample`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import xarray as xr

from daslice._arguments import check_sizes, checked_levels, checked_seed, checked_starts
from daslice._estimate import warn_unless_trustworthy
from daslice._progress import note, step_bar
from daslice.kernels.arrays import Arrays
from daslice.kernels.chain import ChainSpec
from daslice.kernels.errors import InputError
from daslice.kernels.inputs import check_count
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method
from daslice.kernels.target.by_name import (
    by_name,
    errors_in_users_units,
    in_users_units,
    quantities_of,
)
from daslice.kernels.target.failures import check_failure_options
from daslice.kernels.target.gaussian import Gaussian, check_kind, prior_frame
from daslice.kernels.target.parameters import NamedPrior, Parameters, is_named
from daslice.kernels.target.quantities import Quantity
from daslice.kernels.target.terms import LogDensity, Term
from daslice.workflows.chains import Chains, Made
from daslice.workflows.cluster.isolation import evaluator_if_needed
from daslice.workflows.cluster.where import DEFAULT_WAIT, Where
from daslice.workflows.results.named import element_dataset, fixed_coordinates, regrouped
from daslice.workflows.results.trace_dataset import trace_dataset


def sample(
    log_likelihood: LogDensity,
    x0: Any = None,
    *,
    approx: LogDensity | Sequence[LogDensity] | None = None,
    prior: NamedPrior | Gaussian | None = None,
    sampler: str | None = None,
    draws: int = 10_000,
    burn_in: int = 1_000,
    chains: int = 4,
    seed: int | None = None,
    width: float = 1.0,
    adapt: bool | Literal["shape", "correction"] = False,
    subchain: int | None = None,
    quantity: Quantity = None,
    control_variates: bool = False,
    on_failure: Literal["raise", "reject"] = "raise",
    timeout: float | None = None,
    threads: int | None = None,
    client: Any = None,
    wait: float = DEFAULT_WAIT,
    progress: bool = True,
) -> xr.Dataset:
    """Draw from the posterior prior · exp(log_likelihood).

    Args:
        log_likelihood: x -> float, the costly one. -inf means outside the support.
        x0: the start, a vector; or one row for each chain. Under named priors it is a dict, a
            list of one a chain, or None.
        approx: a cheap log-likelihood that screens candidates, or a list, coarsest first.
            It must be finite wherever `log_likelihood` is.
        prior: a `Gaussian`, None for a flat one, a dict of named distributions or a
            `PriorTransform`. With names, x is a dict, and the result has a variable for each name.
        sampler: "elliptical", "hit-and-run", "polar" or "metropolis". The default is elliptical
            where a prior or `adapt` allows it, and hit-and-run otherwise.
        draws, burn_in: steps kept and discarded, for each chain.
        seed: fixes the draws. The one used is in the result's attrs.
        width: the stepping-out width, or the Metropolis step.
        adapt: learn in burn-in the posterior's "shape", a "correction" of `approx`, or both (True).
        subchain: steps on the approximation for each exact evaluation.
        quantity: a function of x, or a dict of named ones, to record along the chains. Each may
            return an array, and NaN.
        control_variates: record what `estimate` needs to use the subchains' draws of `quantity`.
        on_failure: "reject" takes an exception, NaN, +inf, crash or timeout for -inf.
        timeout: the seconds that one evaluation may take. With this or "reject", the chains run
            on a copy of the model, in a process of its own.
        threads: a limit on the model's OpenMP and BLAS threads. By default it keeps its own.
        client: a Dask client to run the chains on. The draws are the same as without.
        wait: the seconds to go on while the client has no worker; math.inf for a job queue.
        progress: show a bar once a run has taken two seconds.

    Returns:
        A dataset with x (chain, draw, dim) and the quantities. Its coordinates exact_evals,
        approx_evals, cpu_time and wall_time are each chain's totals over the kept draws.

    After Ctrl-C or an error, the exception's `draws` is that dataset so far (None before the end of
    burn-in), cut to chains of equal length. Its `chains` has each chain uncut, as a dataset.
    """
    check_failure_options(on_failure, timeout)
    if threads is not None:
        check_count("threads", threads, 1)
    where = Where(client=client, wait=wait)
    parameters = None
    if is_named(prior):
        parameters, prior = Parameters(prior), Gaussian(0, 1)
        x0 = (
            list(map(parameters.start, x0))
            if isinstance(x0, list | tuple)
            else parameters.start(x0)
        )
    elif x0 is None:
        check_kind(prior)
        raise InputError("give a start x0, or a dict of named priors")
    check_sizes(x0, draws, burn_in, chains, adapt)
    seed = checked_seed(seed)
    starts = checked_starts(x0, chains)
    levels = checked_levels(log_likelihood, approx)
    levels = tuple(by_name(level, parameters) for level in levels) if parameters else levels
    target = Target(levels, prior_frame(prior, starts.shape[1]))
    if sampler is None:
        sampler = "elliptical" if prior or adapt in (True, "shape") else "hit-and-run"
    method = Method(sampler, width, adapt, subchain, control_variates)
    method.check(target, starts.shape[1], burn_in)
    if len(target.levels) == 1 and (subchain or adapt == "correction"):
        raise InputError(f"{'subchain' if subchain else 'a correction'} needs an approx")
    with errors_in_users_units(parameters):
        quantities = quantities_of(quantity, starts[0], parameters)
    specs = [
        ChainSpec(target, method, start, (seed, index), int(burn_in), quantities)
        for index, start in enumerate(starts)
    ]
    names = quantities.names if quantity is not None or control_variates or parameters else []
    threads_are_ours = threads is None and all(isinstance(one, Term) for one in target.levels)
    if threads_are_ours:
        threads = 1  # the matrix products are ours, and too small to share out

    rejects, attrs = on_failure == "reject", {"sampler": sampler, "seed": seed}

    def dataset(
        traces: list[Arrays], costs: list[dict[str, Any]], indices: list[int]
    ) -> xr.Dataset:
        if parameters is None:
            return regrouped(trace_dataset(traces, costs, indices, names, thin=1)).assign_attrs(
                attrs
            )
        for trace, cost in zip(traces, costs, strict=True):
            found = [*cost.get("doubts", []), *parameters.doubts(trace["x"])]
            cost["doubts"] = [in_users_units(text, parameters) for text in found]
        draws = regrouped(element_dataset(traces, costs, indices, names, thin=1))
        return draws.assign_coords(fixed_coordinates(parameters.fixed, draws)).assign_attrs(attrs)

    with errors_in_users_units(parameters), step_bar(chains * (burn_in + draws), progress) as bar:
        running = Chains(specs, draws, rejects, bar.update)
        try:
            with evaluator_if_needed(
                specs,
                where,
                rejects_failures=rejects,
                timeout=timeout,
                threads=threads,
                note=note,
                threads_are_ours=threads_are_ours,
            ) as evaluator:
                if evaluator is None:
                    running.run_here(threads, note)
                else:
                    running.run_on(evaluator)
        except BaseException as error:
            _attach_draws(error, running.made, dataset)
            raise
    traces, costs = map(list, zip(*(made.result() for made in running.made), strict=True))
    result = dataset(traces, costs, list(range(chains)))
    warn_unless_trustworthy(
        result, costs, method, names[parameters.row_size if parameters else 0 :]
    )
    return result


def _attach_draws(error: Any, made: list[Made], arrange: Callable[..., xr.Dataset]) -> None:
    begun = {k: one.result() for k, one in enumerate(made) if any("x" in t for t in one.traces)}
    lengths = {index: len(trace["x"]) for index, (trace, _) in begun.items()}

    def dataset(indices: list[int], length: int) -> xr.Dataset:
        traces = [{key: rows[:length] for key, rows in begun[k][0].items()} for k in indices]
        return arrange(traces, [dict(begun[k][1]) for k in indices], indices)

    found: dict[str, Any] = {"draws": None}
    found["chains"] = [dataset([k], length) for k, length in lengths.items()]
    if lengths:
        length = max(lengths.values(), key=lambda n: n * sum(m >= n for m in lengths.values()))
        found["draws"] = draws = dataset([k for k in lengths if lengths[k] >= length], length)
        error.add_note(
            f"The draws so far, {draws.sizes['chain']} × {length:,}, are this exception's "
            "attribute `draws`. At a prompt or in a notebook: sys.last_value.draws"
        )
    vars(error).update(found)
