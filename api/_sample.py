"""`daslice.sample`."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from daslice._arguments import check_sizes, checked_levels, checked_seed, checked_starts
from daslice._estimate import warn_unless_trustworthy
from daslice._progress import step_bar
from daslice.kernels.arrays import Arrays
from daslice.kernels.chain import Chain, ChainSpec, join
from daslice.kernels.errors import InputError
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method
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
    check_sizes(x0, draws, burn_in, chains, adapt)
    seed = checked_seed(seed)
    starts = checked_starts(x0, chains)
    target = Target(checked_levels(log_likelihood, approx), prior_frame(prior, starts.shape[1]))
    if sampler is None:
        sampler = "elliptical" if prior or adapt in (True, "shape") else "hit-and-run"
    method = Method(sampler, width, adapt, subchain, control_variates)
    method.check(target, starts.shape[1], burn_in)
    if len(target.levels) == 1 and (subchain or adapt == "correction"):
        raise InputError(f"{'subchain' if subchain else 'a correction'} needs an approx")
    quantities = Quantities(quantity, starts[0])
    specs = [
        ChainSpec(target, method, start, (seed, index), int(burn_in), quantities)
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
    warn_unless_trustworthy(result, costs, method)
    return result.assign_attrs(sampler=sampler, seed=seed)


def _run_here(
    spec: ChainSpec, draws: int, progress: Callable[[int], Any]
) -> tuple[Arrays, dict[str, Any]]:
    with threadpool_limits(1):
        chain, pieces = Chain(spec), []
        while (before := chain.steps) < spec.burn_in + draws:
            pieces.append(chain.advance(draws, seconds=0.2))
            progress(chain.steps - before)
    return join(pieces), chain.costs()
