import json
import os
from pathlib import Path

import numpy as np
import pytest

from daslice.kernels.errors import InputError
from daslice.study.problems import membrane


@pytest.fixture(scope="module")
def published():
    if not (path := os.environ.get("DASLICE_MEMBRANE_PUBLISHED")):
        pytest.skip("DASLICE_MEMBRANE_PUBLISHED does not name the benchmark's published values")
    return json.loads(Path(path).read_text())


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_the_forward_map_gives_the_ten_published_cases(published, engine):
    assert len(published["checks"]) == 10
    for case in published["checks"]:
        outputs = membrane.forward(1 / 32, engine)(np.log(case["theta"]))
        np.testing.assert_allclose(outputs, case["outputs"], rtol=0, atol=1e-10)


def test_the_measurements_are_the_published_ones(published):
    np.testing.assert_allclose(membrane.measurements(), published["measurements"], atol=2.5e-4)


@pytest.mark.parametrize("cells", [8, 16, 24, 32, 64])
def test_the_engines_agree(cells):
    m = np.random.default_rng(cells).normal(0, 2, 64)
    compiled, plain = (
        membrane.build(e).log_likelihood_at(1 / cells) for e in ("compiled", "numpy")
    )
    np.testing.assert_allclose(compiled.residuals(m), plain.residuals(m), atol=1e-9)
    assert np.isfinite([compiled(1e3 * m), plain(1e3 * m)]).all()


def test_a_uniform_membrane_converges_to_its_fourier_series():
    odd = np.arange(1, 800, 2)
    series = 160 / np.pi**4 / np.outer(odd, odd) / np.add.outer(odd**2, odd**2)
    waves = np.sin(np.pi * np.outer(np.arange(1, 14) / 14, odd))
    exact = (waves @ series @ waves.T).ravel()
    errors = [np.abs(membrane.forward(1 / n)(np.zeros(64)) - exact).max() for n in (16, 128)]
    assert errors[1] < min(1e-4, errors[0] / 30)


def test_a_mesh_that_cuts_the_squares_is_refused():
    with pytest.raises(InputError, match="multiple of 8"):
        membrane.build().log_likelihood_at(1 / 12)
