"""Generated data shaped like the City Types file, for runs without it.

Each feature is log-normal with about its class's real mean and standard deviation. One common
factor gives the features roughly their real correlations.
"""

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array

SOURCE = "generated stand-in, not the City Types data"
LABEL, POSITIVE = "Type", "Residential"
FEATURES = ("CO", "NO2", "SO2", "O3", "PM2.5", "PM10")
ROWS = 52_704

# Means, standard deviations and factor loadings.
_INDUSTRIAL = (
    (795, 42, 42, 54, 58, 90),
    (884, 26, 39, 55, 51, 77),
    (0.9, 0.6, 0.85, -0.35, 0.95, 0.8),
)
_RESIDENTIAL = (
    (221, 17, 2.6, 53, 8.0, 11.5),
    (110, 13, 3.8, 24, 5.7, 7.5),
    (0.75, 0.85, 0.7, -0.55, 0.85, 0.8),
)


def source(rows: int) -> str:
    return SOURCE if rows == ROWS else f"{SOURCE}, and of {rows:,} rows instead of {ROWS:,}"


def generate(rows: int = ROWS) -> tuple[Array, NDArray[np.bool_]]:
    """The features, and whether each row is residential. Each class has half of the rows."""
    generator, classes = np.random.default_rng(2024), []
    for mean, sd, loading in np.array([_INDUSTRIAL, _RESIDENTIAL]):
        noise = generator.standard_normal((rows // 2, 1 + len(FEATURES)))
        normal = noise[:, :1] * loading + noise[:, 1:] * np.sqrt(1 - loading**2)
        log_variance = np.log1p((sd / mean) ** 2)
        classes.append(mean * np.exp(np.sqrt(log_variance) * normal - log_variance / 2))
    return np.concatenate(classes), np.repeat([False, True], rows // 2)
