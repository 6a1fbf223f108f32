"""Wrap a chain's levels, to show what they evaluate and to reject where they fail."""

import copy
import hashlib
import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from daslice.kernels.arrays import Array, as_number, show
from daslice.kernels.errors import SamplingError
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method
from daslice.kernels.target.failures import Tally, is_failure
from daslice.kernels.target.terms import CompiledFunction, LogDensity, Term
from daslice.study.model.built import Model
from daslice.workflows.cluster.shared_status import ENTRY, SharedStatus


def wrapped(target: Target, wrap: Callable[[LogDensity, int, bool], LogDensity]) -> Target:
    """`wrap` is also given the level, and whether the function's argument is x itself.

    A term stays a term, so that the chain's state and rounding are those without a wrapper.
    """

    def one(level: int, density: LogDensity) -> LogDensity:
        if not isinstance(density, Term):
            return wrap(density, level, True)
        if isinstance(density.g, CompiledFunction):
            return density
        return replace(density, g=wrap(density.g, level, False))

    return replace(target, levels=tuple(one(*pair) for pair in enumerate(target.levels)))


def shown(status: SharedStatus, function: LogDensity, level: int, takes_x: bool) -> LogDensity:
    header, numbers = status.header, cast(Any, status.numbers)

    def call(x: Array) -> Any:
        header[2] = size = len(x) if takes_x and len(x) <= len(numbers) else 0
        if size:
            numbers[:size] = x
        header[0] += 1
        try:
            return function(x)
        finally:
            header[0] += 1

    return call


def journal_key(x: Array, level: int) -> int:
    digest = hashlib.blake2b(x.tobytes(), digest_size=8, salt=b"%d" % level).digest()
    return int.from_bytes(digest, signed=True)


def journal_entries(journal: int | None) -> dict[int, tuple[float, float, float]]:
    """The value, CPU seconds and wall seconds by each key. A crash has the value NaN."""
    content = b"" if journal is None else os.pread(journal, os.fstat(journal).st_size, 0)
    return {key: tuple(rest) for key, *rest in ENTRY.iter_unpack(content)}


class Rejection:
    """Turns failures into -inf. With a journal, a chain can go again over what a crash cut off."""

    def __init__(
        self, tally: Tally, levels: int, status: SharedStatus, journal: int | None
    ) -> None:
        self.tally, self._exact = tally, levels - 1
        self._status, self._journal = status, journal
        self._known: dict[int, tuple[float, float, float]] = {}
        self.has_started = False
        self.replayed = np.zeros(2)  # the CPU and wall seconds that known values once took

    @property
    def is_behind(self) -> bool:
        return bool(self._known)

    def read_journal(self) -> None:
        self._known = journal_entries(self._journal)

    def wrap(self, function: LogDensity, level: int, takes_x: bool) -> LogDensity:
        name = "the log-likelihood" if level == self._exact else "the approximation"
        visible = shown(self._status, function, level, takes_x)

        def call(x: Array) -> float:
            key = journal_key(x, level)
            if key in self._known:
                value, *seconds = self._known[key]
                self.replayed += seconds
            else:
                value = self._evaluate(visible, x.copy(), key, name)
            if value < math.inf:
                return value
            if not self.has_started:
                where = f" x0 = {show(x)}" if takes_x else ""
                raise SamplingError(f"{name} fails at the start{where}. Start where it works.")
            self.tally.add(x if takes_x else None, level < self._exact)
            return -math.inf

        return call

    def _evaluate(self, function: LogDensity, x: Array, key: int, name: str) -> float:
        self._known.clear()
        self._status.header[1] = key
        cpu, wall = time.thread_time(), time.perf_counter()
        try:
            value = function(x)
        except BaseException as error:
            if not (self.has_started and is_failure(error)):
                raise
            value = math.nan
        value = value if isinstance(value, float) else as_number(value, name)
        if self._journal is not None:
            cpu, wall = time.thread_time() - cpu, time.perf_counter() - wall
            os.write(self._journal, ENTRY.pack(key, value, cpu, wall))
        return value


def rejecting(model: Model) -> Model:
    """The model with its failures as -inf, for chains in this process whose start has worked."""

    def target(levels: list[float], method: Method | None) -> Target:
        rejection = Rejection(Tally(len(model.problem.x0), {}), len(levels), SharedStatus(-1), None)
        rejection.has_started = True
        return wrapped(model.target(levels, method), rejection.wrap)

    twin = copy.copy(model)
    vars(twin).update(target=target)
    return twin
