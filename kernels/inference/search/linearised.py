"""What a solver's outputs tell a climb without further solves.

The generalised Gauss-Newton method (Schraudolph 2002) keeps the likelihood as it is and makes only
the outputs linear. Nuisance parameters are maximised out, as in variable projection (Golub and
Pereyra 1973).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from daslice.kernels.arrays import Array
from daslice.kernels.inference.search.landscape import Landscape
from daslice.kernels.learning.quadratic import expansion
from daslice.kernels.target.frame import Frame

_DIFFERENCE = 0.02  # in sd. The linear model has no noise, so only rounding limits this
_OFFSETS = np.outer([1, -1], 2.0 ** np.arange(-6, 1)).ravel()  # tried, in the prior's scale
_SWEEPS = 3  # over the nuisance parameters; Newton's steps do the rest
_WITNESSES = 24  # scattered solves, beyond those that fix a linear model
_LINEAR = 1e-3  # of the outputs' change: a larger misfit could make another optimum


# Of a point and some axes: the outputs there, and their slope along each. Or None.
LinearModel = Callable[[Array, Array], tuple[Array, Array] | None]


def derivatives(
    landscape: Landscape, frame: Frame, linear_model: LinearModel
) -> tuple[Array, Array] | None:
    """The gradient and the negative Hessian in `frame`. None beside a wall."""
    solver, cut_open, x = landscape.evaluations.solver, landscape.circles.cut_open, frame.centre
    assert solver
    dim, costly, count = len(x), solver.columns, len(solver.columns)
    axes, free = np.zeros((dim, dim)), np.delete(np.arange(dim), costly)  # an axis a row
    axes[:count, costly] = frame.marginal(costly).factor.T
    axes[np.arange(count, dim), free] = frame.scales()[free]
    if not (found := linear_model(x, axes[:count])):
        return None
    of_scores = solver.on_span(*found)

    def values(steps: Array) -> Array:
        points = x + steps @ axes
        return of_scores(steps[:, :count], cut_open(points)) + landscape.log_prior(points)

    if not (found := expansion(values, dim, _DIFFERENCE)):
        return None
    gradient, precision = found
    # Far from the top, the terms that couple the outputs to a noise level are not concave.
    apart = linalg.block_diag(precision[:count, :count], precision[count:, count:])
    if abs(gradient @ np.linalg.pinv(apart, hermitian=True) @ gradient) > dim:
        precision = apart
    to_axes = np.linalg.solve(axes.T, frame.colour(np.eye(dim)).T)
    return gradient @ to_axes, to_axes.T @ precision @ to_axes


def with_best_nuisance(landscape: Landscape, x: Array) -> Array:
    """Roughly, by a search along each coordinate, on the outputs of the solve at x."""
    solver, cut_open = landscape.solver, landscape.circles.cut_open
    assert solver
    free = np.delete(np.arange(len(x)), solver.columns)
    if not len(free) or not np.isfinite(outputs := solver.outputs_at(cut_open(x[None]))[0]).all():
        return x
    of_scores = solver.on_span(outputs, np.empty((0, len(outputs))))

    def values(points: Array) -> Array:
        return of_scores(points[:, :0], cut_open(points)) + landscape.log_prior(points)

    moves = (np.eye(len(x)) * landscape.reach)[free, None] * np.append(0.0, _OFFSETS)[:, None]
    for _ in range(_SWEEPS):
        found = values((x + moves).reshape(-1, len(x))).reshape(len(free), -1)
        if not found.max() > found[0, 0] + 0.5:
            break
        each = moves[np.arange(len(free)), found.argmax(axis=1)]
        trials = x + np.array([each[found.max(axis=1).argmax()], each.sum(axis=0)])
        x = trials[values(trials).argmax()]
    return x


def is_linear(landscape: Landscape, scouts: Array) -> bool:
    """Whether the latest solves, which fix a linear model, predict the outputs at `scouts`.

    Under a Gaussian prior and fixed Gaussian noise, there is then only one optimum.
    """
    solver, prior = landscape.evaluations.solver, landscape.prior
    if not (solver and solver.has_fixed_noise and prior) or len(scouts) < _WITNESSES:
        return False
    points = np.vstack([scouts, landscape.evaluations.seen.points[-2 * landscape.dim - 2 :]])
    residuals = solver.residuals(solver.outputs_at(points), points)
    if residuals is None or not np.isfinite(residuals).all():
        return False
    steps, changes = prior.whiten_directions(points - points[-1]), residuals - residuals[-1]
    slopes = np.linalg.lstsq(steps[len(scouts) :], changes[len(scouts) :], rcond=None)[0]
    misfits = np.linalg.norm(changes - steps @ slopes, axis=1)[: len(scouts)]
    return bool((misfits < _LINEAR * np.linalg.norm(changes[: len(scouts)], axis=1)).all())
