"""How each method is run. A runner yields its answer so far, again and again.

README.md, beside this file, says what each is given and why.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from models import Array
from posteriors import Posterior
from records import BUDGETS, N_EFF
from scipy import optimize, stats
from scoring import MAX_CALLS, Capped, Meter, Snapshot, of_chains, of_weighted

Answers = Iterator[Snapshot]


def box(posterior: Posterior, sds: float = 10) -> tuple[Array, Array]:
    """Around the reference's mean: knowledge that a user would not have."""
    x = posterior.model.unconstrain(posterior.reference)
    return x.mean(axis=0) - sds * x.std(axis=0), x.mean(axis=0) + sds * x.std(axis=0)


def walkers_at_the_mode(meter: Meter, seed: int) -> Array:
    """The best of several climbs, since one alone ends in a local mode of lotka_volterra."""
    rng, dim = np.random.default_rng(seed), meter.posterior.dim
    starts = meter.posterior.x0 + 0.3 * rng.standard_normal((8, dim))
    climbs = [optimize.minimize(lambda x: -meter(x), x, options={"gtol": 1e-2}) for x in starts]
    mode = min(climbs, key=lambda climb: climb.fun).x
    return mode + 1e-3 * rng.standard_normal((max(12, 4 * dim), dim))


def follow_ensemble(meter: Meter, states: Iterable[Array]) -> Answers:
    """Looks often when n_eff is near its goal, and takes the burn-in that leaves the most."""
    steps, next_look = [], 50.0

    def answer() -> Snapshot:
        x = np.stack(steps, axis=1)
        kept = [x[:, len(steps) // part :] for part in (10, 4, 2)]
        answers = [of_chains(meter.posterior, meter.calls, chains) for chains in kept]
        return max(answers, key=lambda snapshot: snapshot.n_eff)

    try:
        for state in states:
            steps.append(state.copy())
            if len(steps) >= next_look:
                yield (last := answer())
                growth = 1.5 if last.finished else np.clip((N_EFF / last.n_eff) ** 0.5, 1.03, 1.5)
                next_look = growth * len(steps)
    except Capped:
        yield answer()
        raise


def run_emcee(meter: Meter, seed: int) -> Answers:
    import emcee

    start = walkers_at_the_mode(meter, seed)
    sampler = emcee.EnsembleSampler(*start.shape, meter, moves=emcee.moves.DEMove())
    states = sampler.sample(start, iterations=None, store=False)
    yield from follow_ensemble(meter, (state.coords for state in states))


def run_zeus(meter: Meter, seed: int) -> Answers:
    import zeus

    start = walkers_at_the_mode(meter, seed)
    sampler = zeus.EnsembleSampler(*start.shape, meter, verbose=False)
    states = sampler.sample(start, iterations=MAX_CALLS // len(start), progress=False)
    yield from follow_ensemble(meter, (state[0] for state in states))


def run_nautilus(meter: Meter, seed: int) -> Answers:
    import nautilus

    low, high = box(meter.posterior)
    sampler = nautilus.Sampler(
        lambda u: low + u * (high - low), meter, len(low), n_live=500, n_networks=1, seed=seed
    )
    goal = N_EFF
    while True:
        finished = sampler.run(n_eff=goal, n_like_max=max(1_000, 1.1 * meter.calls))
        x, log_weights, _ = sampler.posterior()
        yield of_weighted(meter, x, np.exp(log_weights), finished)
        goal = math.inf if finished else goal


def run_pocomc(meter: Meter, seed: int) -> Answers:
    import pocomc

    low, high = box(meter.posterior)
    prior = pocomc.Prior([stats.uniform(a, b - a) for a, b in zip(low, high, strict=True)])
    flow = {"flow": "maf3", "precondition": len(low) <= 20}
    sampler = pocomc.Sampler(prior, meter, random_state=seed, **flow)
    for doublings in itertools.count():
        sampler.run(n_total=N_EFF * 2**doublings, n_evidence=0, progress=False)
        x, weights, *_ = sampler.posterior(trim_importance_weights=False)
        yield of_weighted(meter, x, weights, finished=True)


def run_pyvbmc(meter: Meter, seed: int) -> Answers:
    import pyvbmc

    posterior = meter.posterior
    if posterior.dim > 20:
        raise Capped("not run: its documented limit is 20 dimensions")
    plausible = box(posterior, 3)
    start = np.clip(posterior.x0, *box(posterior, 2.9))
    options = {"display": "off", "show_tips": False}
    fit = pyvbmc.VBMC(meter, start, *box(posterior), *plausible, options=options, seed=seed)

    def answer(calls: int, mixture: pyvbmc.VariationalPosterior, finished: bool) -> Snapshot:
        return Snapshot(int(calls), posterior.constrain(mixture.sample(20_000)[0]), None, finished)

    def iterations() -> Answers:
        history = fit.iteration_history
        pairs = list(zip(history["func_count"], history["vp"], strict=False))
        return (answer(calls, mixture, False) for calls, mixture in pairs[::-3][::-1])

    try:
        mixture, _ = fit.optimize()
    except Capped:
        yield from iterations()
        raise
    yield from (snapshot for snapshot in iterations() if snapshot.calls < meter.calls)
    yield answer(meter.calls, mixture, True)


def run_adapt(meter: Meter, seed: int) -> Answers:
    """Its burn-in is fixed beforehand, so longer ones are tried, and only the last is charged."""
    import daslice

    posterior = meter.posterior
    for burn_in in (1_000, 4_000, 16_000):
        meter.calls, draws = 0, 3 * burn_in
        result = daslice.sample(
            meter, posterior.x0, adapt=True, burn_in=burn_in, draws=draws, seed=seed, progress=False
        )
        x, per_draw = result["x"].values, int(result["exact_evals"].sum()) / draws
        if of_chains(posterior, meter.calls, x).finished or 4 * meter.calls > MAX_CALLS:
            break
    length = 50
    while length < draws:
        calls = round(meter.calls - per_draw * (draws - length))
        yield (last := of_chains(posterior, calls, x[:, :length]))
        length = int(length * (1.05 if N_EFF / 2 < last.n_eff < N_EFF else 1.4))
    yield of_chains(posterior, meter.calls, x)


def run_infer(meter: Meter, seed: int, n_eff: int = N_EFF, cap: int = 300_000) -> Answers:
    import daslice

    posterior = meter.posterior
    result = daslice.infer(
        meter, x0=posterior.x0, n_eff=n_eff, max_evals=cap, seed=seed, progress=False
    )
    if (claimed := result.attrs["total_exact_evals"]) != meter.calls:
        raise AssertionError(f"infer reports {claimed} calls and made {meter.calls}")
    x, route = result["x"].values, result.attrs["route"]
    if result.attrs["draws_from"] == "surrogate" or x.shape[1] < 4:
        draws = posterior.constrain(x.reshape(-1, x.shape[2]))
        yield Snapshot(meter.calls, draws, None, False, route=route)
        return
    snapshot = of_chains(posterior, meter.calls, x, most=math.inf)
    is_finished = meter.calls < 0.99 * cap or snapshot.n_eff >= n_eff
    yield snapshot._replace(finished=is_finished, route=route)


class Method(NamedTuple):
    package: str
    run: Callable[[Meter, int], Answers]
    max_seconds: float = math.inf  # of CPU, a run
    max_calls: float = math.inf
    carry_on: float = 1  # for the figure: to this many times the calls that it needed


METHODS = {
    "infer": Method("daslice", run_infer),
    **{f"infer-in-{cap}": Method("daslice", partial(run_infer, cap=cap)) for cap in BUDGETS},
    "infer-10000": Method("daslice", partial(run_infer, n_eff=10_000)),
    "adapt": Method("daslice", run_adapt, carry_on=3),
    "emcee": Method("emcee", run_emcee, 60, MAX_CALLS, 2),
    "zeus": Method("zeus-mcmc", run_zeus, 60, MAX_CALLS, 2),
    "nautilus": Method("nautilus-sampler", run_nautilus, 240, MAX_CALLS, 1.3),
    "pocomc": Method("pocomc", run_pocomc, 240, MAX_CALLS, 1.1),
    "pyvbmc": Method("pyvbmc", run_pyvbmc, 150),
}
