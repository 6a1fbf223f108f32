"""Judge what `infer` returns against known distributions."""

import math
import warnings

import numpy as np
from scipy import special

import daslice
from daslice.kernels.diagnostics import estimate
from daslice.kernels.inference.settings import Settings
from harness import MOST_STANDARD_ERRORS

LEAST_N_EFF = 550  # with fewer, draws that are 20% too wide would often pass
ONLY_SLICES = ("emulator", "maps", "coarse", "network")
ROUND_AND_AUDIT = 32 + 200  # calls, for two parameters. An audit that finds nothing takes 72


def infer(*arguments, without=(), level_speeds=None, **options):
    """Seeded and quiet. Any warning is an error."""
    options["_settings"] = options.get("_settings", Settings(without, level_speeds))
    with warnings.catch_warnings(action="error"):
        return daslice.infer(*arguments, **{"seed": 1, "progress": False} | options)


def quantile_error(draws, truth):
    """In standard errors, the worst of the shares below three true quantiles."""
    errors = []
    for share in (0.05, 0.5, 0.95):
        below = estimate((np.asarray(draws) <= truth.ppf(share)).astype(float))
        errors.append(abs(below.mean - share) / math.sqrt(share * (1 - share) / below.n_eff))
    return max(np.nan_to_num(errors, nan=math.inf))


def assert_follows(draws, truth):
    """By three quantiles, and by the spread of the draws' normal scores, which is far sharper."""
    assert quantile_error(draws, truth) < MOST_STANDARD_ERRORS
    squares = estimate(special.ndtri(np.clip(truth.cdf(draws), 1e-9, 1 - 1e-9)) ** 2)
    assert squares.n_eff > LEAST_N_EFF, f"too few draws to tell: {squares.n_eff:.0f}"
    # The cube root of a chi-squared number is nearly normal (Wilson and Hilferty 1931).
    variance = 2 / (9 * squares.n_eff)
    assert abs(squares.mean ** (1 / 3) - 1 + variance) < MOST_STANDARD_ERRORS * math.sqrt(variance)


def assert_evidence(result, truth):
    error = abs(result.attrs["log_evidence"] - truth)
    assert error < min(0.1, MOST_STANDARD_ERRORS * result.attrs["log_evidence_error"])


class Counted:
    def __init__(self, function):
        self.function, self.arguments = function, []

    def __call__(self, x):
        self.arguments.append(x)
        return self.function(x)


def assert_share(is_left, truth):
    share = daslice.estimate(is_left.astype(float).to_dataset())
    assert abs(share["mean"] - truth) < MOST_STANDARD_ERRORS * share["mcse"]
