"""Random shifts, scales, supports, starts and return types: a run is right, or it warns."""

import warnings

import numpy as np
import pytest
from scipy import stats

import daslice
from daslice.kernels.diagnostics import estimate

SUPPORTS = [(-np.inf, np.inf), (0.0, np.inf), (-1.0, 0.5)]  # of a standard normal
RETURNS = [float, np.float32, np.atleast_1d, np.ma.array, lambda v: float(np.float32(v))]


def outcome(seed, infers=False):
    """Whether the run is right, and whether it warned."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    dim, adapt = pick([1, 2, 3]), pick([False, True])
    low, high = np.transpose([pick(SUPPORTS) for _ in range(dim)])
    scale = 10 ** (rng.uniform(-8, 8) + adapt * rng.uniform(-2, 2, dim))
    shift = scale * rng.choice([0, 0, 3, -1e4, 1e9, -3e15], dim, p=[0.3, 0.3, 0.1, 0.1, 0.15, 0.05])
    kind = pick(RETURNS)
    constant = pick([0, 0, -1e3, 1e5, -1e8 if kind(0.1) != np.float64(0.1) else -1e17])
    start = np.clip(pick([0.1, -30.0, 30.0]), low, high)  # often on the bounds
    lowest, highest = shift + scale * low, shift + scale * high
    hole, floor = pick([np.inf, np.inf, 0.3]), pick([-np.inf, -1e300])

    def exact(x):
        u, inside = (x - shift) / scale, (x >= lowest).all() and (x <= highest).all()
        return kind(constant - u @ u / 2 if inside else -np.inf)

    def approx(x):
        u = (x - shift) / scale
        return floor if hole < u[0] < 2 else -0.4 * (u - 0.1) @ (u - 0.1)

    options = {"adapt": adapt, "approx": pick([None, approx]), "seed": seed, "chains": 2}
    options["width"] = 1.0 if adapt else scale[0] * pick([0.5, 2, 100])
    with warnings.catch_warnings(record=True, action="always") as seen:
        try:
            x0 = shift + scale * start
            if infers:
                goal = {"n_eff": 300, "max_evals": 10_000, "seed": seed, "progress": False}
                result = daslice.infer(exact, x0=x0, approx=options["approx"], **goal)
            else:
                result = daslice.sample(exact, x0, draws=1200, burn_in=600, **options)
        except daslice.DasliceError:
            return False, True
    u, right = (result["x"].values - shift) / scale, True
    for k in range(dim):
        for power in (1, 2):
            found = estimate(u[..., k] ** power)
            true = stats.truncnorm(low[k], high[k]).moment(power)
            right &= abs(found.mean - true) < 5 * found.mcse
    return right, any(one.category is daslice.DasliceWarning for one in seen)


@pytest.mark.parametrize(
    ("infers", "seeds"),
    [
        pytest.param(False, range(30), id="sample-few"),
        pytest.param(False, range(30, 600), marks=pytest.mark.slow, id="sample-many"),
        pytest.param(True, range(10), id="infer-few"),
        pytest.param(True, range(10, 80), marks=pytest.mark.slow, id="infer-many"),
    ],
)
def test_no_run_is_wrong_without_a_warning(infers, seeds):
    outcomes = {seed: outcome(seed, infers) for seed in seeds}
    assert [seed for seed, (right, warned) in outcomes.items() if not (right or warned)] == []
    assert np.mean([right and not warned for right, warned in outcomes.values()]) > 0.3
