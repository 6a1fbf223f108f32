"""The logistic regression over several shuffles of the City Types data.

    python benchmarks/shuffles.py chains FOLDER   counts and n_eff, which no load affects
    python benchmarks/shuffles.py costs           times, in half a minute on a quiet machine

Both write to docs/results/shuffles, from which docs/compute_tables.py draws its conclusions.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from shuffle_chains import DRAWS, LEVELS, PLAIN_CHAINS, SHUFFLES, WIDTH, kept_chain, problem_of
from threadpoolctl import threadpool_limits

from daslice.kernels.diagnostics import estimate
from daslice.kernels.method import Method
from daslice.study.problems import logistic
from daslice.workflows.cluster.machine import cpu_model
from measuring import DATA
from ours import chain_of

RESULTS = Path(__file__).parents[1] / "docs" / "results" / "shuffles"
_BATCHES = 20
_ROUNDS, _STEPS_A_ROUND, _CALLS_A_ROUND = 16, 256, 100


def autocorrelation_time(
    chains: np.ndarray, cov: np.ndarray, slope: np.ndarray
) -> tuple[float, float]:
    """Of slope·x, with its relative standard error. `chains` is (chain, draw, dim).

    In a reversible chain whose expected next state is linear in x, the asymptotic covariance is
    4 Σ D⁻¹ Σ - Σ, where Σ is the posterior's covariance and D that of the jumps. D is known far
    sooner than any autocorrelation. In other reversible chains, this is a lower bound.
    """
    jumps = np.diff(chains, axis=1).reshape(-1, len(cov))
    pulled, variance = cov @ slope, slope @ cov @ slope
    weights = np.linalg.solve(jumps.T @ jumps / len(jumps), pulled)
    batches = [4 * np.mean(b**2) / variance for b in np.array_split(jumps @ weights, _BATCHES)]
    tau = 4 * pulled @ weights / variance - 1
    return float(tau), float(np.std(batches, ddof=1) / _BATCHES**0.5 / tau)


def summarise_chains(folder: Path) -> None:
    # One held-out row in 52,704 hardly moves the posterior, so the plain chains serve all shuffles.
    plain = {s: [kept_chain(folder, s, 0.0, k) for k in range(PLAIN_CHAINS)] for s in DRAWS}
    delayed = {
        (shuffle, sampler, h): [kept_chain(folder, sampler, h, shuffle)]
        for shuffle in SHUFFLES
        for sampler in DRAWS
        for h in LEVELS
    }
    states = np.concatenate([c["x"] for own in [*plain.values(), *delayed.values()] for c in own])
    cells = delayed | {(shuffle, s, 0.0): plain[s] for shuffle in SHUFFLES for s in DRAWS}
    cov, rows = np.cov(states.T), []
    for (shuffle, sampler, h), chains in sorted(cells.items()):
        x, f = np.array([chain["x"] for chain in chains]), problem_of(shuffle).quantity.rows
        some = states[::50]
        slope = np.linalg.lstsq(some - some.mean(axis=0), f(some) - f(some).mean())[0]
        tau, error = autocorrelation_time(x, cov, slope)
        values = np.array(list(map(f, x)))
        rows.append(
            {"shuffle": shuffle, "sampler": sampler, "h": h, "draws": values.size}
            | {key: np.mean([chain[key] for chain in chains]) for key in ("exact", "approx")}
            | {"tau": tau, "tau_error": error, "tau_geyer": values.size / estimate(values).n_eff}
        )
    pd.DataFrame(rows).to_csv(RESULTS / "chains.csv", index=False, float_format="%.5g")


def measure_costs() -> None:
    """In short rounds over all levels, so that a drift in the machine's speed meets them alike."""
    levels, problem, load = (0.0, *LEVELS), problem_of(0), os.getloadavg()[0]
    textbook = logistic.build(DATA, engine="numpy").log_likelihood_at
    chains = {
        (sampler, h): chain_of(problem, [h, 0.0] if h else [0.0], Method(sampler, WIDTH), 50)
        for sampler in DRAWS
        for h in levels
    }
    seconds = dict.fromkeys(levels, 0.0)
    for done in range(1, _ROUNDS + 1):
        for chain in chains.values():
            points = chain.advance(done * _STEPS_A_ROUND)["x"][:_CALLS_A_ROUND]
        for h in levels:
            log_likelihood, began = textbook(h), time.thread_time()
            for x in points:
                log_likelihood(x)
            seconds[h] += (time.thread_time() - began) / (_ROUNDS * _CALLS_A_ROUND)
    steps = _ROUNDS * _STEPS_A_ROUND
    keys = {"seconds": "cpu_time", "exact": "exact_evals", "approx": "approx_evals"}
    costs = {
        "processor": cpu_model(),
        "load": round(load, 1),
        "numpy_evaluation": [{"h": h, "seconds": seconds[h]} for h in levels],
        "compiled_step": [
            {"sampler": sampler, "h": h, **{k: chain.costs()[v] / steps for k, v in keys.items()}}
            for (sampler, h), chain in chains.items()
        ],
    }
    (RESULTS / "costs.json").write_text(json.dumps(costs, indent=1) + "\n")


if __name__ == "__main__":
    if not DATA:
        sys.exit("Set DASLICE_CITY_TYPES to the path of City_Types.csv.")
    RESULTS.mkdir(exist_ok=True)
    with threadpool_limits(1):
        match sys.argv[1:]:
            case ["chains", folder]:
                summarise_chains(Path(folder))
            case ["costs"]:
                measure_costs()
            case _:
                sys.exit(__doc__)
