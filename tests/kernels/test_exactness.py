"""Every registered sampler, in every mode, through the harness; and the harness's own controls."""

import math
from dataclasses import replace

import numpy as np
import pytest

import daslice
from daslice.kernels.diagnostics import estimate
from daslice.kernels.engine.jit import compiled
from daslice.kernels.engine.plane import uniform, whitened_products
from daslice.kernels.method import Method
from daslice.kernels.samplers import SAMPLERS, elliptical, polar
from daslice.kernels.samplers.sampler import BaseMeasure
from daslice.kernels.samplers.slicing import Curve, shrink, step_out
from harness import (
    CASES,
    CORRELATED,
    LOGISTIC,
    MOST_STANDARD_ERRORS,
    assert_exact,
    compiled_level,
    run,
    worst_error,
)

BIAS = 0.4
NEEDS_PRIOR = (BaseMeasure.GAUSSIAN, BaseMeasure.LEVEL_SETS)
ADAPTIVE = [name for name in SAMPLERS if name != "ideal"]
PAIRS = [
    (sampler, case)
    for sampler in SAMPLERS
    for case in CASES
    if CASES[case].cov or SAMPLERS[sampler].reference not in NEEDS_PRIOR
]


def levels(case, *biases):
    return [case.level(bias) for bias in (*biases, 0)]


@pytest.mark.parametrize("biases", [(), (BIAS,)], ids=["plain", "delayed"])
@pytest.mark.parametrize(("sampler", "name"), PAIRS)
def test_the_papers_samplers(sampler, name, biases):
    assert_exact(CASES[name], Method(sampler), levels(CASES[name], *biases))


@pytest.mark.parametrize("name", ["bounded", "two-modes"])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_three_levels(sampler, name):
    assert_exact(CASES[name], Method(sampler), levels(CASES[name], BIAS, -0.2))


@pytest.mark.parametrize(("name", "biases"), [("bounded", [BIAS]), ("two-modes", [BIAS, -0.2])])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_subchains(sampler, name, biases):
    assert_exact(CASES[name], Method(sampler, subchain=3), levels(CASES[name], *biases), 8000)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("sampler", ADAPTIVE)
def test_adaptation(sampler, name):
    assert_exact(CASES[name], Method(sampler, adapt=True), levels(CASES[name], BIAS), 8000)


@pytest.mark.parametrize(
    "options",
    [
        {"adapt": "correction"},
        {"adapt": "shape"},
        {"adapt": True, "subchain": 3, "control_variates": True},
    ],
    ids=["correction", "shape", "everything"],
)
@pytest.mark.parametrize("sampler", ADAPTIVE)
def test_options_together(sampler, options):
    case = CASES["two-modes"]
    assert_exact(case, Method(sampler, **options), levels(case, BIAS, -0.2), 8000)


@pytest.mark.parametrize("options", [{}, {"adapt": True}, {"subchain": 2}], ids=str)
@pytest.mark.parametrize("rows", [(6,), (2, 6)], ids=["plain", "delayed"])
@pytest.mark.parametrize("sampler", ADAPTIVE)
def test_the_compiled_path(sampler, rows, options):
    assert_exact(LOGISTIC, Method(sampler, **options), list(map(compiled_level, rows)), 100_000)


@pytest.mark.parametrize("name", CASES)
def test_sampling_the_approximation_is_caught(name):
    case = CASES[name]
    states = run(case, Method("hit-and-run"), [case.level(BIAS)])
    assert worst_error(case, states) > MOST_STANDARD_ERRORS


@compiled
def skips_the_second_test(plane):
    plane.depths[1] = math.inf
    return elliptical.transition(plane)


@compiled
def shrinks_the_radius_around_zero(plane):
    ray = Curve(False, (0.0, 0.0), polar.turn(plane, 1.0))
    width = plane.settings.width / math.sqrt(whitened_products(plane)[0])
    lower, upper = step_out(plane, ray, 1.0, width, 0.0)
    return shrink(plane, ray, 0.0, lower + (upper - lower) * uniform(plane), lower, upper)


def test_a_skipped_second_test_is_caught(monkeypatch):
    broken = replace(elliptical.SAMPLER, transition=skips_the_second_test)
    monkeypatch.setitem(SAMPLERS, "broken", broken)
    states = run(CORRELATED, Method("broken"), levels(CORRELATED, BIAS))
    assert worst_error(CORRELATED, states) > MOST_STANDARD_ERRORS


def test_a_radius_shrunk_around_zero_is_caught(monkeypatch):
    broken = replace(polar.SAMPLER, transition=shrinks_the_radius_around_zero)
    monkeypatch.setitem(SAMPLERS, "broken", broken)
    with pytest.raises(daslice.DasliceError, match="collapsed"):
        assert_exact(CORRELATED, Method("broken"), levels(CORRELATED, BIAS))


def test_polar_is_reversible_inside_a_subchain_and_only_there():
    def asymmetry(method):
        u = run(LOGISTIC, method, [compiled_level(6)] * 2, 300_000)
        radius, direction = np.hypot(*u.T), u[:, 0] / np.hypot(*u.T)
        flow = estimate((radius[:-1] * direction[1:] - radius[1:] * direction[:-1])[None])
        return abs(flow.mean) / flow.mcse

    assert asymmetry(Method("polar", subchain=1)) < MOST_STANDARD_ERRORS
    assert asymmetry(Method("polar")) > MOST_STANDARD_ERRORS
