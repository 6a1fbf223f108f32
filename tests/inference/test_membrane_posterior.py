"""The membrane from a cold start, against Hamiltonian draws with adjoint gradients."""

import numpy as np
import pytest

from daslice.kernels.diagnostics import estimate
from daslice.study.problems import membrane
from harness import MOST_STANDARD_ERRORS
from truths import infer

REFERENCE_ERROR = 0.02  # in sd


@pytest.mark.slow
def test_the_membrane_takes_under_5000_exact_solves():
    problem, reference = membrane.build(), membrane.reference()
    *coarse, exact = (problem.log_likelihood_at(1 / cells) for cells in (8, 16, 32))
    # The levels' speeds, as measured on an idle machine: the draws depend on them.
    result = infer(exact, problem.prior, problem.x0, approx=coarse, level_speeds=(16.0, 16.0))
    assert result.attrs["total_exact_evals"] < 5000
    for draws, mean, sd in zip(
        np.moveaxis(result["x"].values, 2, 0), reference["mean"], reference["sd"], strict=True
    ):
        found = estimate((draws - mean) / sd)
        assert found.n_eff >= 1000
        assert abs(found.mean) < MOST_STANDARD_ERRORS * np.hypot(found.mcse, REFERENCE_ERROR)
        assert abs(found.mean) < 0.15
