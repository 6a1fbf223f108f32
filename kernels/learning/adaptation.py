"""Burn-in as a series of stages, each of which may improve the kernel of the next.

The kernel after the last stage is frozen, so the kept chain is an ordinary, exact one.
"""

import math
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from daslice.kernels.arrays import Array, Arrays
from daslice.kernels.checks.modes import left_behind
from daslice.kernels.engine.plane import ANYWHERE, FAR_OUT
from daslice.kernels.engine.walker import Walker
from daslice.kernels.kernel import Kernel, Target
from daslice.kernels.learning.correction import correction_term, fit_correction
from daslice.kernels.learning.shape import fit_shape
from daslice.kernels.method import Method
from daslice.kernels.samplers import SAMPLERS
from daslice.kernels.target.frame import Frame

_MAX_REMEMBERED = 4000  # states a stage
_LANDMARKS = 32  # a stage
_FRAME_PARTS = ("centre", "factor", "inverse")


class Stage(Enum):
    # All but SETTLE use the exact level alone: far from the bulk, where the ratio to the
    # approximation is steep, delayed acceptance crawls.
    PRIOR = auto()  # ellipses of the prior, which can reach any mode
    AXES = auto()  # one coordinate at a time, with doubling, to find each one's scale
    LINES = auto()  # hit-and-run in the coordinates found so far
    ELLIPSES = auto()  # elliptical steps about the Student-t found so far
    PLAIN = auto()  # the user's sampler
    SETTLE = auto()  # the final kernel, whose width may still change


def plan_stages(target: Target, method: Method, burn_in: int, dim: int) -> list[tuple[Stage, int]]:
    if method.learns_shape:
        shares = [(Stage.PRIOR, 4)] if target.prior else []
        if target.prior is None or burn_in >= 100 * dim:
            shares += [(Stage.AXES, 4), (Stage.AXES, 6)]
        if burn_in >= 200 * dim:
            shares += [(Stage.LINES, 3)] * 3
        shares += [(Stage.ELLIPSES, share) for share in (3, 3, 4, 5, 8, 14, 32)]
        shares += [(Stage.SETTLE, 2)] * 4
    elif method.learns_correction and len(target.levels) > 1:
        shares = [(Stage.PLAIN, 25), (Stage.PLAIN, 70), (Stage.SETTLE, 5)]
    else:
        shares = [(Stage.SETTLE, 1)]
    ends = np.cumsum([0] + [share for _, share in shares])
    lengths = np.diff(ends * burn_in // ends[-1]).tolist()
    return [(stage, n) for (stage, _), n in zip(shares, lengths, strict=True) if n]


class Adaptation:
    def __init__(self, target: Target, method: Method, burn_in: int, dim: int) -> None:
        plan = plan_stages(target, method, burn_in, dim)
        self.lengths = [length for _, length in plan]
        self._stages = [*(stage for stage, _ in plan), Stage.SETTLE]  # the last one is kept
        self._target, self._method, self._dim = target, method, dim
        self._frame = target.prior or Frame.diagonal(np.zeros(dim), np.full(dim, method.width))
        self._tail = 2.0
        self._width = 2.4 / math.sqrt(dim) if method.learns_shape else float(method.width)
        self._corrections: dict[int, Array] = {}
        self._remembered: list[Array] = []  # rows of a state and its exact log-likelihood
        self._landmarks = np.empty((0, dim + 1))  # a few such rows from every stage

    def kernel(self, index: int) -> Kernel:
        stage, final = self._stages[index], self._method.kernel(self._target)
        if stage is Stage.SETTLE:
            corrections = {k: correction_term(self._frame, c) for k, c in self._corrections.items()}
            if self._method.learns_shape:
                final = replace(final, frame=self._frame, forgive=FAR_OUT)
            return replace(final, tail=self._tail, width=self._width, corrections=corrections)
        exact = Target(self._target.levels[-1:], self._target.prior)
        if stage is Stage.PLAIN:
            return self._method.kernel(exact)
        if stage is Stage.PRIOR:
            return Kernel(exact, SAMPLERS["elliptical"], 1.0)
        if stage is Stage.ELLIPSES:
            return Kernel(
                exact, SAMPLERS["elliptical"], 1.0, self._frame, self._tail, forgive=ANYWHERE
            )
        along_axes, frame = stage is Stage.AXES, self._frame
        if along_axes:
            frame = Frame.diagonal(frame.centre, frame.scales())
        return Kernel(
            exact,
            SAMPLERS["hit-and-run"],
            3.0,
            frame,
            doubling=True,
            along_axes=along_axes,
            # An axis through a start such as 0 may lead to a pole that no other line meets.
            lines_before_axes=2 * (index == 0),
            forgive=ANYWHERE,
        )

    def observe_start(self, x: Array, log_likelihood: float) -> None:
        self._landmarks = np.append(x, log_likelihood)[None]

    def observe(self, index: int, first: int, rows: Array) -> None:
        """Remember some of the loop's rows, which begin at step `first` of a stage."""
        if not self._method.adapt:
            return
        if self._stages[index] is Stage.SETTLE:  # widths come from consecutive states
            rows = rows[: max(0, _MAX_REMEMBERED - first)]
        else:
            thin = -(-self.lengths[index] // _MAX_REMEMBERED)
            rows = rows[-first % thin :: thin]
        self._remembered.append(rows[:, [*range(self._dim), self._dim + 1]])

    def learn(self, index: int) -> None:
        """Use what a finished stage has shown."""
        if not self._remembered:
            return
        rows, self._remembered = np.concatenate(self._remembered), []
        stage, states = self._stages[index], np.ascontiguousarray(rows[:, :-1])
        if stage is not Stage.SETTLE:
            marks = rows[np.linspace(0, len(rows) - 1, _LANDMARKS).astype(int)]
            self._landmarks = np.concatenate([self._landmarks, marks])
        if stage is Stage.SETTLE:
            if self._method.learns_shape and not self.kernel(index).subchain:
                retune = SAMPLERS[self._method.sampler].retune
                self._width = retune(self._width, self._frame.whiten(states))
        elif stage is Stage.AXES:
            arrived = states[len(states) // 2 :]
            moved = np.ptp(arrived, axis=0) > 0
            scales = np.where(moved, arrived.std(axis=0), self._frame.scales())
            self._frame = Frame.diagonal(arrived.mean(axis=0), scales)
        elif stage is not Stage.PRIOR:
            exact = rows[:, -1]
            self._frame, self._tail = fit_shape(states, exact, self._frame, self._target.prior)
            if self._stages[index + 1] is Stage.SETTLE:
                self._correct(states, exact)

    def modes_left(self, index: int, walker: Walker) -> Array | None:
        """After the stage that fixes the shape: what burn-in saw, and that shape misses."""
        if self._stages[index : index + 2] != [Stage.ELLIPSES, Stage.SETTLE]:
            return None
        marks = self._landmarks.copy()
        marks[:, -1] += self._target.log_prior(marks[:, :-1])
        return left_behind(marks, marks[-_LANDMARKS:], self._frame, walker.probe_posterior)

    def _correct(self, states: Array, exact: Array) -> None:
        kernel = self._method.kernel(self._target)
        for level in range(len(self._target.levels) - 1):
            # Also where only the shape is wanted: this shows an approximation that is -inf.
            fit = fit_correction(kernel, level, self._frame, states, exact)
            if fit is not None and self._method.learns_correction:
                self._corrections[level] = fit

    def snapshot(self) -> Arrays:
        if not self._method.adapt:
            return {}
        return {
            "tail_and_width": np.array([self._tail, self._width]),
            "landmarks": self._landmarks,
            "remembered": np.concatenate([np.empty((0, self._dim + 1)), *self._remembered]),
            **{f"frame_{part}": getattr(self._frame, part) for part in _FRAME_PARTS},
            **{f"correction_{level}": fit for level, fit in self._corrections.items()},
        }

    def restore(self, snapshot: Arrays) -> None:
        if not self._method.adapt:
            return
        self._tail, self._width = snapshot["tail_and_width"].tolist()
        self._remembered = [snapshot["remembered"]] if len(snapshot["remembered"]) else []
        self._landmarks = snapshot.get("landmarks", self._landmarks)
        self._frame = Frame(*(snapshot[f"frame_{part}"] for part in _FRAME_PARTS))
        for level in range(len(self._target.levels)):
            if f"correction_{level}" in snapshot:
                self._corrections[level] = snapshot[f"correction_{level}"]
