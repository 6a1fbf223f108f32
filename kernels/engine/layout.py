"""Lay a kernel out in memory as a `Plane`, converting the prior to the sampler's reference."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array, as_number
from daslice.kernels.engine.plane import (
    CANDIDATE,
    COUNTERS,
    REFERENCE_GROUP,
    SETTINGS,
    TERM,
    Plane,
    group_of,
)
from daslice.kernels.engine.warp_inverse import WarpInverse
from daslice.kernels.kernel import Kernel
from daslice.kernels.samplers.sampler import BaseMeasure
from daslice.kernels.target.failures import is_domain_error
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.terms import (
    CompiledFunction,
    LogDensity,
    Term,
    prior_term,
    radial_function,
)

# A block of directions should stay in cache, yet share each matrix among enough of them.
_BLOCK_NUMBERS, _MAX_BLOCK_NUMBERS = 2**18, 2**23
_MIN_ROWS, _MAX_ROWS = 8, 256


class Layout:
    """Owns the arrays of a plane, and everything that they point to."""

    def __init__(self, kernel: Kernel, dim: int) -> None:
        self.kernel, self.dim = kernel, dim
        own_frame = kernel.target.prior if kernel.prior_is_reference else kernel.frame
        self.frame = own_frame or Frame.diagonal(np.zeros(dim), np.ones(dim))
        self.warp_inverse = (
            WarpInverse(kernel.warp, kernel.target.prior, dim) if kernel.warp else None
        )
        self._width = 2 * dim
        self._mapped: list[tuple[Term, slice]] = []
        self._functions: list[tuple[int, LogDensity, slice]] = []
        self.notes: dict[str, None] = {}  # on what the functions returned
        self.raised: Exception | None = None  # by the last evaluation, which then gave NaN
        self._add_reference()
        self._add_levels()
        self.plane = self._allocate()

    def write_images(self, x: Array, out: Array) -> None:
        out[: self.dim] = x
        out[self.dim : 2 * self.dim] = self.frame.whiten(x)
        for term, columns in self._mapped:
            out[columns] = term.image(x)

    def write_directions(self, whitened: Array) -> None:
        block, directions = self.plane.directions, self.frame.colour(whitened)
        block[:, : self.dim] = directions
        block[:, self.dim : 2 * self.dim] = whitened
        for term, columns in self._mapped:
            term.apply(directions, block[:, columns])

    def _add_reference(self) -> None:
        kernel, dim = self.kernel, self.dim
        if kernel.prior_is_reference or kernel.sampler.reference is BaseMeasure.LEVEL_SETS:
            return
        if self.warp_inverse:
            self._functions += [
                (REFERENCE_GROUP, g, slice(0, dim)) for g in self.warp_inverse.terms
            ]
        elif kernel.target.prior is not None:
            self._add_term(REFERENCE_GROUP, prior_term(kernel.target.prior))
        whitened = slice(dim, 2 * dim)
        if kernel.sampler.reference is BaseMeasure.POLAR:
            self._functions.append((REFERENCE_GROUP, radial_function((dim - 1) / 2, 0.0), whitened))
        elif kernel.student_reference:
            student = radial_function((kernel.tail + dim) / 2, kernel.tail)
            self._functions.append((REFERENCE_GROUP, student, whitened))

    def _add_levels(self) -> None:
        kernel = self.kernel
        tested = len(kernel.target.levels) - bool(kernel.subchain)
        for level, density in enumerate(kernel.target.levels):
            on_plane = level < tested and kernel.sampler.reference is not BaseMeasure.LEVEL_SETS
            if isinstance(density, Term) and on_plane and not self.warp_inverse:
                self._add_term(group_of(level), density)
            else:
                self._functions.append((group_of(level), density, slice(0, self.dim)))
            if level in kernel.corrections:
                self._add_term(group_of(level), kernel.corrections[level])

    def _add_term(self, group: int, term: Term) -> None:
        columns = slice(self._width, self._width + term.size)
        self._width = columns.stop
        self._mapped.append((term, columns))
        self._functions.append((group, term.g, columns))

    def _allocate(self) -> Plane:
        width, levels = self._width, len(self.kernel.target.levels)
        rows = int(np.clip(_BLOCK_NUMBERS // width, _MIN_ROWS, _MAX_ROWS))
        rows = max(1, min(rows, _MAX_BLOCK_NUMBERS // width))
        plane = Plane(
            settings=self._settings(),
            counters=_record(COUNTERS),
            candidate=_record(CANDIDATE),
            terms=np.zeros(len(self._functions), TERM),
            state=np.zeros(width + levels + 2),
            centre=np.zeros(width),
            directions=np.zeros((rows, width)),
            chi_squares=np.zeros(rows),
            scratch=np.zeros(width),
            trial=np.zeros(levels + 1),
            depths=np.zeros(levels),
            evaluations=np.zeros(levels + 1, np.int64),
            steepest=np.zeros(2 + 2 * self.dim),
        )
        self.write_images(self.frame.centre, plane.centre)
        # Even about the origin, a term with its own origin has an image that is not 0.
        plane.settings["centred"] = plane.centre.any()
        self._callbacks = []
        for index, (group, g, columns) in enumerate(self._functions):
            if isinstance(g, CompiledFunction):
                pointers = (g.address, g.parameters.ctypes.data)
            else:
                name = self.kernel.level_name(group - 1)
                argument = self.warp_inverse.x if self.warp_inverse else plane.scratch[columns]
                self._callbacks.append(self._callback(g, argument, name))
                pointers = (id(self._callbacks[-1]), 0)
            plane.terms[index] = (group, columns.start, columns.stop, *pointers)
        return plane

    def _settings(self) -> Any:
        kernel, settings = self.kernel, _record(SETTINGS)
        settings["dim"] = self.dim
        settings["levels"] = len(kernel.target.levels) - bool(kernel.subchain)
        settings["approximations"] = len(kernel.target.levels) - 1
        settings["tail"] = kernel.tail if kernel.student_reference else 0.0
        settings["gaussian_reference"] = kernel.prior_is_reference
        settings["warped"] = self.warp_inverse is not None
        settings["may_stay"] = kernel.sampler.may_stay
        for name in ("width", "doubling", "subchain", "random_length"):
            settings[name] = getattr(kernel, name)
        return settings

    def _callback(self, function: LogDensity, argument: Array, name: str) -> Callable[[], float]:
        copy = argument.copy  # the function may change or keep its argument

        def call() -> float:
            value = function(copy())
            return (
                value if isinstance(value, float) else as_number(value, name, self.notes.setdefault)
            )

        def call_forgivingly() -> float:
            self.raised = None
            try:
                return call()
            except Exception as error:
                if not is_domain_error(error, has_worked=True):  # at the chain's start
                    raise
                self.raised = error
                return math.nan

        return call_forgivingly if self.kernel.forgives else call


def _record(dtype: np.dtype[Any]) -> Any:
    return np.zeros(1, dtype)[0]
