"""PyVBMC and GPry, which answer from a surrogate, on the prior's unit cube and from its centre."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from field.posing import Meter, UnitCube
from field.scoring import Answer

MOST_SECONDS = 300  # of CPU. Then the surrogate is taken as it stands, and that counts as a warning
_PLAUSIBLE = 0.16, 0.84  # of the prior, as PyVBMC's manual advises
_MOST_CALLS = 2000  # for GPry's first points: under a wide prior, its own limit makes it give up
_DRAWS = 20_000


class OutOfTime(Exception):
    pass


def _on_cube(model: Any, meter: Meter, cube: UnitCube) -> Callable[[np.ndarray], float]:
    likelihood = meter.counted(model.log_likelihood)
    return lambda u: float(likelihood(cube.named(cube.values(np.reshape(u, (1, -1)))[0])))


def _clock() -> Callable[..., None]:
    began = time.process_time()

    def stop_if_late(*_: Any) -> None:
        if time.process_time() - began > MOST_SECONDS:
            raise OutOfTime

    return stop_if_late


def _warnings(has_converged: bool, meter: Meter) -> list[str]:
    return [] if has_converged else [f"It had not converged after {meter.calls:,} calls."]


def run_pyvbmc(model: Any, meter: Meter, seed: int) -> Answer:
    """It refuses -inf, so there it gets the lowest value so far."""
    import pyvbmc

    cube, stop_if_late, seen = UnitCube(model.prior), _clock(), list[float]()
    likelihood, ones = _on_cube(model, meter, cube), np.ones((1, cube.dim))

    def log_density(u: np.ndarray) -> float:
        stop_if_late()
        value = likelihood(u)
        seen.append(value if math.isfinite(value) else min(seen))
        return seen[-1]

    start_and_bounds = (share * ones for share in (0.5, 0, 1, *_PLAUSIBLE))
    options = {"display": "off", "show_tips": False}
    fit = pyvbmc.VBMC(log_density, *start_and_bounds, options=options, seed=seed)
    try:
        mixture, report = fit.optimize()
    except OutOfTime:
        mixture, report = fit.iteration_history["vp"][-1], {"success_flag": False}
    draws = cube.values(mixture.sample(_DRAWS)[0])
    return Answer(draws, warnings=_warnings(report["success_flag"], meter))


def run_gpry(model: Any, meter: Meter, seed: int) -> Answer:
    """It takes no single start, so its first points are drawn where PyVBMC's are."""
    import gpry

    cube = UnitCube(model.prior)
    np.random.seed(seed)  # for its nested sampler
    runner = gpry.Runner(
        _on_cube(model, meter, cube),
        bounds=[[0.0, 1.0]] * cube.dim,
        ref_bounds=[list(_PLAUSIBLE)] * cube.dim,
        options={"max_initial": _MOST_CALLS, "max_total": 2 * _MOST_CALLS},
        callback=_clock(),
        seed=seed,
        verbose=1,
    )
    try:
        with suppress(OutOfTime):
            runner.run()
        if not runner.has_run:
            runner.generate_mc_sample()
    except Exception as refusal:  # it has several ways to give up, failed assertions among them
        return Answer(np.empty(0), warnings=[f"Refused: {refusal!r}"[:100]])
    sample = runner.last_mc_samples()
    texts = _warnings(runner.has_converged, meter)
    return Answer(cube.values(sample["X"]), warnings=texts, weights=sample["w"])
