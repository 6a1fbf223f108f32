"""`daslice.sample` and `daslice.estimate`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from daslice._progress import step_bar
from daslice.kernels import diagnostics
from daslice.kernels.arrays import Array, Arrays, finite_array
from daslice.kernels.chain import Chain, ChainSpec, join
from daslice.kernels.errors import DasliceWarning, InputError
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method, check_count
from daslice.kernels.target.gaussian import Gaussian, prior_frame
from daslice.kernels.target.quantities import Quantities, Quantity
from daslice.kernels.target.terms import LogDensity
from daslice.workflows.results.trace_dataset import trace_dataset


def sample(
    log_likelihood: LogDensity,
    x0: ArrayLike,
    *,
    approx: LogDensity | Sequence[LogDensity] | None = None,
    prior: Gaussian | None = None,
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
    client: Any = None,
    progress: bool = True,
) -> xr.Dataset:
    """Draw from the posterior prior · exp(log_likelihood).

    Args:
        log_likelihood: x -> float, the costly one. -inf means outside the support.
        x0: the start, a vector; or one row for each chain.
        approx: a cheap log-likelihood that screens candidates, or a list, coarsest first.
            It must be finite wherever `log_likelihood` is.
        prior: a `Gaussian`, or None for a flat one.
        sampler: "elliptical", "hit-and-run", "polar" or "metropolis". The default is elliptical
            where a prior or `adapt` allows it, and hit-and-run otherwise.
        draws, burn_in: steps kept and discarded, for each chain.
        seed: fixes the draws. The one used is in the result's attrs.
        width: the stepping-out width, or the Metropolis step.
        adapt: learn in burn-in the posterior's "shape", a "correction" of `approx`, or both (True).
        subchain: steps on the approximation for each exact evaluation.
        quantity: a function of x, or a dict of named ones, to record along the chains.
        control_variates: record what `estimate` needs to use the subchains' draws of `quantity`.
        client: a Dask client to run the chains on. The draws are the same as without.
        progress: show a bar once a run has taken two seconds.

    Returns:
        A dataset with x (chain, draw, dim) and the quantities. Its coordinates exact_evals,
        approx_evals, cpu_time and wall_time are each chain's totals over the kept draws.
    """
    for name, count, least in (("draws", draws, 1), ("burn_in", burn_in, 0), ("chains", chains, 1)):
        check_count(name, count, least)
    entropy: Any = np.random.SeedSequence().entropy if seed is None else seed
    seed = entropy % 2**63 if seed is None else seed
    check_count("seed", seed, 0)
    starts = _starts(x0, chains)
    target = Target(_levels(log_likelihood, approx), prior_frame(prior, starts.shape[1]))
    if sampler is None:
        sampler = "elliptical" if prior or adapt in (True, "shape") else "hit-and-run"
    method = Method(sampler, width, adapt, subchain, control_variates)
    method.check(target, starts.shape[1], burn_in)
    if len(target.levels) == 1 and (subchain or adapt == "correction"):
        raise InputError(f"{'subchain' if subchain else 'a correction'} needs an approx")
    quantities = Quantities(quantity, starts[0])
    specs = [
        ChainSpec(target, method, start, (int(seed), index), int(burn_in), quantities)
        for index, start in enumerate(starts)
    ]

    with step_bar(chains * (burn_in + draws), progress) as bar:
        if client is None:
            results = [_run_here(spec, draws, bar.update) for spec in specs]
        else:
            from daslice.workflows.cluster.parallel_chains import run_chains

            results = run_chains(client, specs, draws, bar.update)
    traces, costs = map(list, zip(*results, strict=True))
    names = quantities.names if quantity is not None or control_variates else []
    result = trace_dataset(traces, costs, list(range(chains)), names, thin=1)
    _warn_unless_trustworthy(result)
    return result.assign_attrs(sampler=sampler, seed=int(seed))


def estimate(draws: xr.Dataset) -> xr.Dataset:
    """The mean, mcse, n_eff and r_hat of each quantity and each x[k], pooled over the chains.

    Takes what `sample` or `load_traces` returns, and uses any control variates recorded there.
    """
    if not isinstance(draws, xr.Dataset) or not {"chain", "draw"} <= set(draws.dims):
        raise InputError("estimate takes the dataset that sample or load_traces returns")
    series: dict[str, tuple[Array, Array | None]] = {}
    for name, variable in draws.data_vars.items():
        values = variable.transpose("chain", "draw", ...).values
        if values.ndim == 2:
            control = draws.coords.get(f"{name}_control")
            matching = None if control is None else control.transpose("chain", "draw").values
            series[str(name)] = (values, matching)
        else:
            series |= {f"{name}[{k}]": (values[:, :, k], None) for k in range(values.shape[2])}
    estimates = [diagnostics.estimate(*pair) for pair in series.values()]
    columns = {key: [getattr(e, key) for e in estimates] for key in ("mean", "mcse", "n_eff")}
    columns["r_hat"] = [diagnostics.r_hat(values) for values, _ in series.values()]
    return xr.Dataset(
        {key: ("quantity", column) for key, column in columns.items()}, {"quantity": list(series)}
    )


def _starts(x0: ArrayLike, chains: int) -> Array:
    starts = np.atleast_1d(finite_array(x0, "x0"))
    if starts.size == 0 or starts.ndim > 2 or (starts.ndim == 2 and len(starts) != chains):
        raise InputError(
            f"x0 must be a vector, or one row for each of the {chains} chains, "
            f"not of shape {starts.shape}"
        )
    return np.broadcast_to(starts, (chains, starts.shape[-1])).copy()


def _levels(log_likelihood: Any, approx: Any) -> tuple[LogDensity, ...]:
    listed = approx if isinstance(approx, list | tuple) else [] if approx is None else [approx]
    for name, function in [("log_likelihood", log_likelihood), *(("approx", f) for f in listed)]:
        if not callable(function):
            raise InputError(f"{name} must be a function of x, not {type(function).__name__}")
    return (*listed, log_likelihood)


def _run_here(
    spec: ChainSpec, draws: int, progress: Callable[[int], Any]
) -> tuple[Arrays, dict[str, Any]]:
    with threadpool_limits(1):
        chain, pieces = Chain(spec), []
        while (before := chain.steps) < spec.burn_in + draws:
            pieces.append(chain.advance(draws, seconds=0.2))
            progress(chain.steps - before)
    return join(pieces), chain.costs()


def _warn_unless_trustworthy(result: xr.Dataset) -> None:
    table, faults = estimate(result), []
    r_hat, n_eff = table["r_hat"].fillna(0), table["n_eff"].fillna(0)
    if r_hat.max() > diagnostics.MAX_R_HAT:
        faults.append(
            f"the chains have not mixed: R-hat of {r_hat.idxmax().item()} is "
            f"{r_hat.max().item():.3f}, above {diagnostics.MAX_R_HAT}"
        )
    if n_eff.min() < diagnostics.MIN_N_EFF:
        faults.append(
            f"n_eff of {n_eff.idxmin().item()} is {n_eff.min().item():.0f}, "
            f"below {diagnostics.MIN_N_EFF}"
        )
    if faults:
        warnings.warn(
            f"Do not trust this result: {'; '.join(faults)}. "
            "Take more draws and burn-in, or try another sampler, width or adapt.",
            DasliceWarning,
            stacklevel=3,
        )
