"""Notice a mode that burn-in saw and the learnt kernel does not return to."""

import math
from collections.abc import Callable

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.target.frame import Frame

_FAR = 4.0  # standard deviations beyond the typical radius
_VALLEY = 3.0  # its least depth, in logs
_SHARES = (0.5, 0.25, 0.75)


def left_behind(
    landmarks: Array, bulk: Array, frame: Frame, log_density: Callable[[Array], float]
) -> Array:
    """Landmarks that are about as dense as the bulk, and cut off from it by a valley.

    A row of `landmarks` or `bulk` is a state and its log-density. The result has three rows for
    each: the landmark, a point of the valley, and a normal that points from there to the landmark.
    """
    dim, peak = bulk.shape[1] - 1, bulk[np.argmax(bulk[:, -1]), :-1]
    radii = np.linalg.norm(frame.whiten(landmarks[:, :-1]), axis=1)
    # A wider mode of the same mass is lower, the more so in many dimensions.
    dense = landmarks[:, -1] > np.median(bulk[:, -1]) - 5 - dim
    far = np.flatnonzero(dense & (radii > math.sqrt(dim) + _FAR))
    if not len(far):
        return np.empty((0, 3, dim))
    found = []
    for index in sorted({*far[np.argsort(-landmarks[far, -1])[:2]], far[np.argmax(radii[far])]}):
        point, height = landmarks[index, :-1], min(landmarks[index, -1], bulk[:, -1].max())
        for share in _SHARES:
            if log_density(valley := peak + share * (point - peak)) < height - _VALLEY:
                normal = frame.whiten_directions(np.eye(dim)) @ frame.whiten_directions(
                    point - peak
                )
                found.append([point, valley, normal])
                break
    return np.array(found).reshape(-1, 3, dim)


def still_unvisited(modes: Array, states: Array) -> Array:
    """Those of `left_behind` whose valley none of the states has crossed."""
    return modes[[not ((states - valley) @ normal > 0).any() for _, valley, normal in modes]]
