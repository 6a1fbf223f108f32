"""Margins and bends as warps that the compiled loop can run in."""

import numpy as np

from daslice.kernels.arrays import Array, Arrays
from daslice.kernels.engine.native import floats_at, integers_at
from daslice.kernels.learning.bends import Bends, bend_one
from daslice.kernels.learning.margins import Margins, invert_point
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.terms import CompiledFunction
from daslice.kernels.target.warp import Warp

_COLUMNS = 5  # of `Bends.terms`


def margins_warp(margins: Margins) -> Warp:
    def straighten(points: Array) -> tuple[Array, Array]:
        u = margins.forward(points)
        return u, margins.log_jacobian(u)

    table = margins.table
    parameters = np.concatenate([np.zeros(len(table)), [table.size], table.ravel()])
    return Warp(straighten, CompiledFunction(_by_margins, parameters), {"table": table})


def bends_warp(bends: Bends) -> Warp:
    def straighten(points: Array) -> tuple[Array, Array]:
        u, log_jacobian = bends.straighten(points)
        return u, -log_jacobian

    frame, whole = bends.frame, np.append(bends.order, bends.terms).astype(np.int64)
    parameters = np.concatenate(
        [
            np.zeros(3 * len(bends.order)),  # room to work in
            *(frame.centre, bends.skews.ravel(), frame.factor.ravel()),
            [frame.log_volume(), len(bends.terms)],
            bends.coefficients,
            whole.view(np.float64),
        ]
    )
    parts = {name: getattr(bends, name) for name in ("order", "terms", "coefficients", "skews")}
    return Warp(straighten, CompiledFunction(_by_bends, parameters), parts | vars(frame))


def warp_from(parts: Arrays) -> Warp:
    if "table" in parts:
        return margins_warp(Margins(parts["table"]))
    frame = Frame(parts["centre"], parts["factor"], parts["inverse"])
    terms, coefficients, skews = (parts[name] for name in ("terms", "coefficients", "skews"))
    return bends_warp(Bends(parts["order"], frame, terms, coefficients, skews, tail=np.inf))


def _by_margins(a: float, p: Array, b: float, q: Array, size: int, parameters: Array) -> float:
    x = floats_at(parameters, 0, (size,))
    for i in range(size):
        x[i] = a * p[i] + b * q[i]
    return invert_point(floats_at(parameters, size + 1, (int(parameters[size]),)), x, x)


def _by_bends(a: float, p: Array, b: float, q: Array, size: int, parameters: Array) -> float:
    """`parameters` is laid out by `bends_warp`."""
    rows = floats_at(parameters, 0, (6 + size, size))
    x, r, w, centre, skews, factor = rows[0], rows[1], rows[2], rows[3], rows[4:6], rows[6:]
    log_volume, count = parameters[rows.size], int(parameters[rows.size + 1])
    coefficients = floats_at(parameters, rows.size + 2, (count,))
    order = integers_at(parameters, rows.size + 2 + count, (size,))
    terms = integers_at(parameters, rows.size + 2 + count + size, (count, _COLUMNS))
    for i in range(size):
        r[i] = a * p[i] + b * q[i]
    log_jacobian = bend_one(r, terms, coefficients, skews, w)
    for i in range(size):
        total = 0.0
        for j in range(i + 1):
            total += factor[i, j] * w[j]
        x[order[i]] = centre[i] + total
    return log_jacobian + log_volume
