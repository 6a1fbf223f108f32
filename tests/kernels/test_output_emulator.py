"""The emulator of a solver's outputs, against models whose outputs are known everywhere."""

import io
from dataclasses import asdict

import numpy as np
import pytest
from scipy import optimize

from daslice.kernels.learning import kriging
from daslice.kernels.learning.output_emulator import OutputEmulator, fit_output_emulator
from daslice.kernels.target.frame import Frame

TIMES = np.linspace(0, 3, 50)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(points, outputs, depths=None, previous=None):
    count, dim = points.shape
    depths = np.zeros(count) if depths is None else depths
    frame = Frame.diagonal(np.zeros(dim), np.ones(dim))
    return fit_output_emulator(points, outputs, depths, np.ones(outputs.shape[1]), frame, previous)


def damped(u):
    return 5 * np.exp((0.2 * u[:, :1] - 1) * TIMES) * np.cos((2 + 0.3 * u[:, 1:2]) * TIMES)


def held_out_error(emulator, model, rng):
    points = rng.standard_normal((500, len(emulator.centre)))
    return np.linalg.norm(emulator(points) - model(points), axis=1).mean()


@pytest.mark.parametrize("step", [None, 1e-4], ids=["draws", "finite differences"])
def test_a_linear_model_is_exact_after_one_solve_more_than_it_has_parameters(rng, step):
    matrix, points = rng.standard_normal((128, 300)), rng.standard_normal((129, 128))
    if step:
        points = points[0] + step * np.eye(129, 128)
    emulator = fit(points, points @ matrix + 3, rng.uniform(0, 1e4, 129))
    assert held_out_error(emulator, lambda u: u @ matrix + 3, rng) < 1e-5
    assert emulator.error == np.inf  # no solve is left over to tell


def test_a_quadratic_model_is_learnt(rng):
    forms = rng.standard_normal((5, 6, 6))

    def model(u):
        return np.einsum("ni,kij,nj->nk", u, forms, u)

    points = rng.standard_normal((45, 6))
    assert held_out_error(fit(points, model(points)), model, rng) < 0.02  # of outputs near 15


def test_failures_outliers_and_repeats_do_no_harm(rng):
    points = rng.standard_normal((150, 3))
    points[100:140] *= 30
    points[140:] = points[0]
    outputs, depths = damped(points), np.zeros(150)
    depths[100:130] = 1e5
    outputs[100:140] = 10 ** rng.uniform(3, 300, (40, 1))  # the last ten at a depth of 0
    outputs[1, 7], outputs[2], depths[3] = np.nan, np.inf, np.inf
    emulator = fit(points, outputs, depths)
    assert len(emulator.rows) == 97
    assert held_out_error(emulator, damped, rng) < 0.02
    assert fit(points[1:4], outputs[1:4], depths[1:4]) is None


def test_jagged_outputs_are_smoothed_and_the_error_tells_their_size(rng):
    points = rng.standard_normal((200, 2))
    emulator = fit(points, damped(points) + 0.1 * rng.standard_normal((200, 50)))
    jags = 0.1 * 50**0.5
    assert held_out_error(emulator, damped, rng) < 0.6 * jags
    assert jags < emulator.error < 1.3 * jags


def test_finite_differences_do_not_flatter_the_error(rng):
    points = rng.standard_normal((30, 2))
    points = np.vstack([points, *(points[:10] + 1e-6 * np.eye(2)[k] for k in range(2))])
    assert np.count_nonzero(fit(points, damped(points)).importance) <= 20


@pytest.mark.parametrize("count", [1, 2, 4, 5])
@pytest.mark.parametrize("model", [damped, lambda u: np.ones((len(u), 1))])
def test_a_few_solves_and_constant_outputs_give_a_finite_emulator(rng, count, model):
    points = rng.standard_normal((count, 3))
    emulator = fit(points, model(points))
    assert np.isfinite(emulator(rng.standard_normal((9, 3)))).all()
    assert emulator(points[:0]).shape == (0, model(points).shape[1])
    assert emulator.error >= 0


def test_it_is_stored_as_arrays_and_its_components_are_few_and_orthonormal(rng):
    points, mixing = rng.standard_normal((40, 2)), rng.standard_normal((50, 20_000)) / 100
    scales, frame = rng.uniform(1, 2, 20_000), Frame.diagonal(np.ones(2), np.array([0.5, 2.0]))
    emulator = fit_output_emulator(points, damped(points) @ mixing, np.zeros(40), scales, frame)
    np.savez(file := io.BytesIO(), **asdict(emulator))
    file.seek(0)
    stored = OutputEmulator(**np.load(file))
    np.testing.assert_array_equal(stored(points), emulator(points))
    axes = stored.basis / scales
    assert len(axes) < 20
    np.testing.assert_allclose(axes @ axes.T, np.eye(len(axes)), atol=1e-6)


def test_leave_one_out_and_its_gradient_match_their_definitions(rng):
    points = rng.standard_normal((25, 2))
    trend, values = np.column_stack([np.ones(25), points]), damped(points)
    training = kriging.KrigingData(points, trend, values, *rng.uniform(size=(2, 25)))
    settings = np.array([-1.0, -6.0, -5.0, -1.0, -2.0])
    others = kriging.krige(training.first(24), settings)
    stretched = points * kriging.stretches(settings)
    predicted = kriging.covariances(stretched[24:], stretched[:24], settings) @ others.weights
    miss = values[24] - predicted[0] - trend[24] @ others.coefficients
    np.testing.assert_allclose(kriging.krige(training, settings).misses[24], miss, atol=1e-8)
    differences = optimize.approx_fprime(settings, lambda s: kriging.loss(s, training)[0], 1e-6)
    np.testing.assert_allclose(kriging.loss(settings, training)[1], differences, atol=1e-3)
