import numpy as np
import pytest

from daslice.kernels.target.failures import bordering


@pytest.mark.parametrize("dim", [1, 3, 60])
@pytest.mark.parametrize(("cut", "borders"), [(0.0, True), (2.0, True), (14.0, False)])
def test_failures_border_the_bulk_only_where_they_cut_it(dim, cut, borders):
    generator = np.random.default_rng(dim)
    mixing = generator.standard_normal((dim, dim)) * np.logspace(-3, 3, dim)
    draws, failed = generator.standard_normal((2, 5000, dim))
    failed[:, 0] = cut + generator.exponential(2.0, 5000)
    found = bordering(failed[:50] @ mixing + 7, draws[draws[:, 0] < cut] @ mixing + 7)
    assert (found is not None) == borders


def test_an_unknown_point_and_a_stuck_chain_count_as_bordering():
    assert bordering(np.full((1, 2), np.nan), np.eye(2)) is not None
    assert bordering(np.full((1, 2), 50.0), np.zeros((9, 2))) is not None
    assert bordering(np.empty((0, 2)), np.eye(2)) is None
