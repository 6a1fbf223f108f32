"""Leapfrog steps under an emulator's force, for all chains at once, in whitened coordinates."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import float64, int64, types

from daslice.kernels.arrays import Array
from daslice.kernels.engine.jit import compiled, entry_point, multiply
from daslice.kernels.learning.emulator import Energy
from daslice.kernels.learning.marginal_maps import MarginalMaps, map_coordinate
from daslice.kernels.learning.network import LAYERS_TYPE, NETWORK_TYPE, Layers, backward, forward
from daslice.kernels.learning.reference import Reference
from daslice.kernels.learning.transport import TransportMap


class Trajectory(NamedTuple):
    """Where the chains' leapfrog steps have led, a row each."""

    ends: Array
    costs: Array  # the gain in kinetic energy, less that in the log-Jacobian
    drifts: Array  # the gain in the emulator's total energy, which is the integrator's error


class _Room(NamedTuple):
    """A row a chain."""

    z: Array
    momenta: Array
    x: Array
    slopes: Array  # dx/dz
    offsets: Array  # from the prior's mean
    by_x: Array  # the prior's gradient
    by_z: Array
    whitened: Array


class Leapfrog:
    """The integrator of Hamilton's equations under an emulator's energy."""

    def __init__(self, coordinates: Reference, energy: Energy) -> None:
        """The frame of `coordinates` must have a full matrix."""
        assert not isinstance(coordinates.map, TransportMap)
        self.marginals = coordinates.map or MarginalMaps.identity(len(energy.mean))
        self._factor, self._energy = np.array(coordinates.frame.factor, order="C"), energy
        self._table = np.array(self.marginals.table, order="C").ravel()
        self._rooms: dict[int, tuple[Layers, _Room]] = {}

    def integrate(self, points: Array, momenta: Array, sizes: Array, leaps: int) -> Trajectory:
        """Each chain has its own size of leap."""
        if (count := len(points)) not in self._rooms:
            room = _Room(*np.empty((len(_Room._fields), *points.shape)))
            self._rooms[count] = self._energy.network.layers(count), room
        (layers, room), totals = self._rooms[count], np.zeros((2, count))
        room.z[:], room.momenta[:] = self.marginals.forward(points), momenta
        _integrator()(self._energy, self._table, self._factor, layers, room, sizes, leaps, totals)
        return Trajectory(room.x.copy(), totals[0], totals[0] + totals[1])


@functools.cache
def _integrator() -> Callable[..., None]:
    def integrate(
        energy: Energy,
        table: Array,
        factor: Array,
        layers: Layers,
        room: _Room,
        sizes: Array,
        leaps: int,
        totals: Array,
    ) -> None:
        count, dim = room.z.shape
        for leap in range(leaps + 1):
            _look(energy, table, layers, room)
            multiply(room.by_z, factor, room.whitened)
            if leap == 0:
                _add_energies(layers, room, -1.0, totals)
            share = 0.5 if leap == 0 or leap == leaps else 1.0
            for row in range(count):
                for i in range(dim):
                    room.momenta[row, i] -= share * sizes[row] * room.whitened[row, i]
            if leap < leaps:
                multiply(room.momenta, factor.T, room.whitened)
                for row in range(count):
                    for i in range(dim):
                        room.z[row, i] += sizes[row] * room.whitened[row, i]
        _add_energies(layers, room, 1.0, totals)

    vector, matrix = float64[::1], float64[:, ::1]
    energy = types.NamedTuple([NETWORK_TYPE, vector, vector, vector, matrix], Energy)
    room = types.NamedUniTuple(matrix, len(_Room._fields), _Room)
    signature = (energy, vector, matrix, LAYERS_TYPE, room, vector, int64, matrix)
    return entry_point(integrate, signature, __name__)


@compiled
def _look(energy: Energy, table: Array, layers: Layers, room: _Room) -> None:
    """From z, to x and the gradient by z of the energy less the log-Jacobian."""
    count, dim = room.z.shape
    for row in range(count):
        for i in range(dim):
            x, slope, curvature = map_coordinate(table, i, room.z[row, i])
            room.x[row, i], room.slopes[row, i], room.by_z[row, i] = x, slope, -curvature / slope
            room.offsets[row, i] = x - energy.mean[i]
            layers.inputs[row, i] = (x - energy.centre[i]) / energy.scales[i]
    forward(energy.network, layers)
    backward(energy.network, layers)
    multiply(room.offsets, energy.precision, room.by_x)
    for row in range(count):
        for i in range(dim):
            by_input = layers.by_curved[row, i] * layers.turns[row, i] / energy.scales[i]
            room.by_z[row, i] += (by_input + room.by_x[row, i]) * room.slopes[row, i]


@compiled
def _add_energies(layers: Layers, room: _Room, sign: float, totals: Array) -> None:
    for row in range(len(room.z)):
        for i in range(room.z.shape[1]):
            totals[0, row] += sign * (room.momenta[row, i] ** 2 / 2 - math.log(room.slopes[row, i]))
            totals[1, row] += sign * room.offsets[row, i] * room.by_x[row, i] / 2
        for output in layers.outputs[row]:
            totals[1, row] += sign * output * output / 2
