"""The membrane's fast path: assembly and a banded LDLᵀ solve in one compiled call.

A node's row holds 1/pivot, its right-hand side, its couplings to itself and to the next `cells`
nodes, and then zeros, so that rows can be combined in whole vectors.
"""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, int64
from numba.core import cgutils

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import REORDER, compiled, compiled_inline, entry_point
from daslice.kernels.engine.native import intrinsic
from daslice.kernels.errors import InputError

SQUARES, LOAD = 8, 10.0
# m is held within 8 prior sd of the prior's mean: at greater contrasts, rounding swamps a solve.
LOWEST, HIGHEST = -12.0, 20.0
_LANES = 16
_INVERSE, _RIGHT, _DIAGONAL = 0, 1, 2


def solve_and_read(cells: int, sensors: Array, m: Array) -> Array:
    """u on the grid of `sensors`, which are in units of the mesh width."""
    m = np.array(m, dtype=np.float64)
    if m.shape != (SQUARES**2,):
        raise InputError(f"the membrane has {SQUARES**2} parameters, but x has shape {m.shape}")
    outputs = np.empty(len(sensors) ** 2)
    rows = _rows(cells, threading.get_ident())
    _solver()(cells, m, rows, np.zeros(cells * cells), sensors, outputs)
    return outputs


@functools.lru_cache(maxsize=8)
def _rows(cells: int, thread: int) -> Array:
    """Kept, since a Dask worker returns freed memory at once, which doubles a solve's time."""
    return np.empty((cells * cells, _DIAGONAL + cells + _LANES))


@functools.cache
def _solver() -> Callable[..., None]:
    def solve(cells: int, m: Array, rows: Array, u: Array, sensors: Array, out: Array) -> None:
        for k in range(len(m)):
            m[k] = math.exp(min(max(m[k], LOWEST), HIGHEST)) / 6
        _assemble(cells, m, rows)
        _eliminate(cells, rows)
        _substitute(cells, rows, u)
        _read(cells, u, sensors, out)

    vector = float64[::1]
    return entry_point(solve, (int64, vector, float64[:, ::1], vector, vector, vector), __name__)


@compiled
def _assemble(cells: int, theta: Array, rows: Array) -> None:
    side, squares_a_cell = cells - 1, SQUARES / cells
    for k in range(side * side):
        for c in range(rows.shape[1]):
            rows[k, c] = 0.0
    for j in range(side):
        south = SQUARES * int((j + 0.5) * squares_a_cell)
        north = SQUARES * int((j + 1.5) * squares_a_cell)
        for i in range(side):
            west, east = int((i + 0.5) * squares_a_cell), int((i + 1.5) * squares_a_cell)
            north_west, north_east = theta[north + west], theta[north + east]
            south_west, south_east = theta[south + west], theta[south + east]
            row, has_east, has_north = rows[j * side + i], i < side - 1, j < side - 1
            row[_RIGHT] = LOAD / cells**2
            row[_DIAGONAL] = 4 * (north_west + north_east + south_east + south_west)
            row[_DIAGONAL + 1] = -(north_east + south_east) * has_east
            row[_DIAGONAL + side - 1] = -2 * north_west * (has_north and i > 0)
            row[_DIAGONAL + side] = -(north_west + north_east) * has_north
            row[_DIAGONAL + side + 1] = -2 * north_east * (has_north and has_east)


@compiled
def _eliminate(cells: int, rows: Array) -> None:
    width = rows.shape[1]
    for k in range((cells - 1) ** 2):
        row = rows[k].ctypes.data
        rows[k, _RIGHT] -= _subtract_earlier(row, width, 0, min(k, cells))
        for column in range(_LANES, cells, _LANES):
            _subtract_earlier(row, width, column, min(k, cells - column))
        rows[k, _INVERSE] = 1 / rows[k, _DIAGONAL]


@intrinsic
def _subtract_earlier(context: Any, row: Any, width: Any, column: Any, count: Any) -> Any:
    """Eliminate the `count` rows before `row` from its `_LANES` couplings from `column` on.

    Returns what they take from its right-hand side. Written as a loop in Numba, the sum goes
    through memory, and bands this short are not vectorised.
    """

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        address, width, column, count = operands
        double, lanes = ir.DoubleType(), ir.VectorType(ir.DoubleType(), _LANES)
        fused, index = ["contract"], count.type

        def at(start: Any, *offsets: Any) -> Any:
            return builder.gep(start, [functools.reduce(builder.add, offsets)])

        row = builder.inttoptr(address, double.as_pointer())
        target = builder.bitcast(at(row, index(_DIAGONAL), column), lanes.as_pointer())
        total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
        right = cgutils.alloca_once_value(builder, double(0))
        with cgutils.for_range(builder, count) as loop:
            back = builder.sub(count, loop.index)
            earlier = at(row, builder.neg(builder.mul(back, width)))
            coupling = at(earlier, index(_DIAGONAL), back)
            weight = builder.fmul(builder.load(coupling), builder.load(earlier))
            first = builder.insert_element(lanes(None), weight, ir.IntType(32)(0))
            weights = builder.shuffle_vector(
                first, first, ir.VectorType(ir.IntType(32), _LANES)(None)
            )
            source = builder.bitcast(at(coupling, column), lanes.as_pointer())
            taken = builder.fmul(weights, builder.load(source, align=8), flags=fused)
            builder.store(builder.fsub(builder.load(total), taken, flags=fused), total)
            taken = builder.fmul(weight, builder.load(at(earlier, index(_RIGHT))), flags=fused)
            builder.store(builder.fadd(builder.load(right), taken, flags=fused), right)
        builder.store(builder.load(total), target, align=8)
        return builder.load(right)

    return float64(row, int64, int64, int64), generate


@compiled_inline(REORDER)
def _substitute(cells: int, rows: Array, u: Array) -> None:
    for k in range((cells - 1) ** 2 - 1, -1, -1):
        couplings, later, total = rows[k, _DIAGONAL + 1 :], u[k + 1 :], 0.0
        for c in range(cells):
            total += couplings[cells - 1 - c] * later[cells - 1 - c]
        u[k] = (rows[k, _RIGHT] - total) * rows[k, _INVERSE]


@compiled
def _read(cells: int, u: Array, sensors: Array, out: Array) -> None:
    side = cells - 1
    for i, x in enumerate(sensors):
        for j, y in enumerate(sensors):
            total = 0.0
            for row in range(max(int(y), 1), min(int(y) + 2, cells)):
                for column in range(max(int(x), 1), min(int(x) + 2, cells)):
                    weight = (1 - abs(x - column)) * (1 - abs(y - row))
                    total += weight * u[(row - 1) * side + column - 1]
            out[i * len(sensors) + j] = total
