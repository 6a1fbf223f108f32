"""A prior's transform that holds parameters fixed."""

import numpy as np
import pytest
from scipy import stats

import daslice
from daslice.kernels.target.parameters import Parameters
from truths import assert_follows, infer


def parameters(transform, **options):
    prior = daslice.PriorTransform(transform, ["a", "b", "c"], **options)
    return Parameters(prior, cut_circles=True, fix_constants=True)


@pytest.mark.parametrize(
    "transform", [lambda u: [u[0], 7, 2 * u[2]], lambda u: [u[0], 7, 2 * u[1]]]
)
def test_a_constant_is_a_fixed_parameter_whichever_coordinate_is_idle(transform):
    found = parameters(transform)
    assert (found.dim, found.fixed) == (2, {"b": 7})
    point = found.coordinates({"a": 0.25, "b": 7, "c": 1.5})
    assert point == pytest.approx(stats.norm.ppf([0.25, 0.75]))
    assert list(found.argument(point).values()) == pytest.approx([0.25, 7, 1.5])


def test_a_circle_stays_with_its_coordinate():
    found = parameters(lambda u: [7, u[0], u[1]], periodic=[0])
    assert [type(one).__name__ for one in found.maps.values()] == ["CutCircle", "Flat"]


def test_a_parameter_that_varies_only_in_a_tail_is_not_fixed():
    assert parameters(lambda u: [u[0], max(u[1], 0.999), u[2]]).dim == 3
    found = parameters(lambda u: [u[0], 1 + (abs(u[0] - 0.25) < 1e-9), u[2]])
    with pytest.raises(daslice.DasliceError, match="fixed nearly everywhere"):
        found.argument(stats.norm.ppf([0.25, 0.5]))


@pytest.mark.parametrize(
    ("transform", "message"),
    [(lambda u: [1, 2, 3], "every parameter"), (lambda u: [u[0] + u[1], 7, u[2]], "uses 3")],
)
def test_refusals(transform, message):
    with pytest.raises(daslice.DasliceError, match=message):
        parameters(transform)


def test_infer_ends_with_the_right_posterior():
    prior = daslice.PriorTransform(lambda u: [0.5, 10 * u[0] - 5], ["sd", "a"])
    result = infer(
        lambda p: -0.5 * np.square(p["a"] / p["sd"]),
        prior,
        n_eff=1000,
        search="local",
        max_evals=3000,
    )
    assert result["sd"] == 0.5
    assert_follows(result["a"], stats.norm(0, 0.5))
