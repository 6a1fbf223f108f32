import itertools

import numpy as np
import pytest

import daslice
from daslice.kernels.chain import Chain, ChainSpec, join
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method
from daslice.kernels.target.gaussian import prior_frame
from daslice.kernels.target.quantities import Quantities
from daslice.workflows.store.cell_files import pack, unpack
from harness import CORRELATED, LOGISTIC, ROWS, compiled_level

SAMPLERS = ["elliptical", "hit-and-run", "polar", "metropolis"]


def spec(levels, method, case=LOGISTIC, burn_in=400):
    x0 = np.full(len(case.mean), 0.5)
    target = Target(tuple(levels), prior_frame(case.prior, len(x0)))
    return ChainSpec(target, method, x0, (5,), burn_in, Quantities(None, x0))


@pytest.mark.parametrize(
    "options", [{}, {"adapt": True, "subchain": 3, "control_variates": True}], ids=["paper", "all"]
)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_chain_restored_after_every_step_is_identical(sampler, options):
    chain_spec = spec([compiled_level(2), compiled_level(6)], Method(sampler, 0.7, **options))
    whole = Chain(chain_spec)
    expected, chain, pieces = whole.advance(300, thin=4), Chain(chain_spec), []
    while chain.steps < whole.steps:
        pieces.append(chain.advance(300, thin=4, seconds=0))
        chain = Chain(chain_spec, unpack(pack(chain.snapshot())))
    np.testing.assert_equal(join(pieces), expected)
    for count in ("level_evals", "burn_in_exact_evals"):
        assert chain.costs()[count] == whole.costs()[count]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_exact_level_sees_only_points_that_passed_and_counts_are_calls(sampler):
    calls = []

    def recorded(level, density):
        return lambda x: calls.append((level, tuple(x))) or density(x)

    def walled(x):
        return CORRELATED.level(0)(x) if x[0] < 1 else -np.inf

    levels = [recorded(0, walled), recorded(1, walled)]
    chain = Chain(spec(levels, Method(sampler, 0.7), CORRELATED, burn_in=0))
    calls.clear()
    chain.advance(500)
    assert not chain.costs()["doubts"]
    counts = np.bincount([level for level, _ in calls]).tolist()
    assert chain.costs()["level_evals"] == counts
    # With a perfect approximation, whatever reaches the exact level is accepted.
    checks = [x for level, x in calls if level == 1 and x[0] >= 1]
    assert counts[1] - len(checks) <= 500 * (2 if sampler == "polar" else 1)
    assert 0 < len(checks) <= 5  # of the wall, after 16, 32, ... 256 steps
    for before, (level, x) in itertools.pairwise(calls):
        assert level == 0 or before == (0, x) or x in checks


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_cached_images_do_not_drift(sampler):
    """In two dimensions, a polar step can multiply the error that is already there."""
    chain = Chain(spec([compiled_level(6)], Method(sampler, 0.7)))
    walker_rows = np.zeros((50_000, 5))
    chain._walker.run(walker_rows, np.zeros((50_000, 0, 2)))
    direct = -np.logaddexp(0, -walker_rows[:, :2] @ ROWS.T).sum(axis=1)
    worst = np.abs(walker_rows[:, 3] / direct - 1).max()
    assert worst < 1e-11


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_linear_model_gives_the_chain_of_the_plain_function(sampler):
    def g(margins):
        return -np.logaddexp(0, -margins).sum()

    method = Method(sampler, 0.7)
    fast = Chain(spec([daslice.linear_model(ROWS, g)], method, burn_in=0)).advance(60)
    plain = Chain(spec([lambda x: g(ROWS @ x)], method, burn_in=0)).advance(60)
    np.testing.assert_allclose(fast["x"], plain["x"], atol=1e-7)


def test_the_clock_covers_neither_burn_in_nor_f():
    times = {"now": 0.0}

    def costly(cost):
        def function(x):
            times["now"] += cost
            return -x @ x

        return function

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("time.thread_time", lambda: times["now"])
        base = spec([costly(1.0)], Method("elliptical"))
        chain = Chain(ChainSpec(**vars(base) | {"quantities": Quantities(costly(1e6), base.x0)}))
        chain.advance(200)
    assert chain.costs()["cpu_time"] == chain.costs()["exact_evals"]
