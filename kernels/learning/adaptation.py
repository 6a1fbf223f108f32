"""One chain's burn-in as a series of stages, each of which may improve the kernel of the next.

The kernel after the last stage is frozen, so the kept chain is an ordinary, exact one.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array, Arrays
from daslice.kernels.checks.modes import left_behind
from daslice.kernels.checks.reach import anywhere, far_from
from daslice.kernels.kernel import Kernel, Target
from daslice.kernels.learning.correction import correct_level, correction_term
from daslice.kernels.learning.output_correction import learn_output_errors, with_output_errors
from daslice.kernels.learning.output_error import OutputError
from daslice.kernels.learning.reference import Reference
from daslice.kernels.learning.stages import Stage, plan_stages
from daslice.kernels.learning.warm_up import WarmUp
from daslice.kernels.learning.warps import map_from
from daslice.kernels.method import Method
from daslice.kernels.samplers import SAMPLERS
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.terms import Term

_MAX_REMEMBERED = 4000  # states a stage
_LANDMARKS = 32  # a stage
_WARPED_STAGES = 3  # the last ones of ellipses, after which a warp is tried

Probe = Callable[[int, Array], float]  # a counted evaluation of a level of the target


class Adaptation:
    """The stages of one chain's burn-in, and what they have learnt so far."""

    def __init__(self, target: Target, method: Method, burn_in: int, dim: int) -> None:
        plan = plan_stages(target, method, burn_in, dim)
        self.lengths = [length for _, length in plan]
        self._stages = [*(stage for stage, _ in plan), Stage.SETTLE]  # the last one is kept
        self._target, self._method, self._dim = target, method, dim
        frame = target.prior or Frame.diagonal(np.zeros(dim), np.full(dim, method.width))
        self._warm_up = WarmUp(Reference(frame, 2.0))
        self._width = 2.4 / math.sqrt(dim) if method.learns_shape else float(method.width)
        self._corrections: dict[int, Array] = {}
        self._output_errors: dict[int, OutputError] = {}
        self._remembered: list[Array] = []  # rows of a state and its exact log-likelihood
        self._landmarks = np.empty((0, dim + 1))  # a few such rows from every stage

    @property
    def _frame(self) -> Frame:
        return self._warm_up.affine.frame

    def kernel(self, index: int) -> Kernel:
        stage, reference = self._stages[index], self._warm_up.reference
        warp, frame, tail = reference.warp, reference.frame, reference.tail
        if stage is Stage.SETTLE:
            final = self._method.kernel(with_output_errors(self._target, self._output_errors))
            corrections = {k: correction_term(frame, c) for k, c in self._corrections.items()}
            if self._method.learns_shape:
                final = replace(final, warp=warp, frame=frame, forgives=far_from(self._frame))
            return replace(final, tail=tail, width=self._width, corrections=corrections)
        exact = Target(self._target.levels[-1:], self._target.prior)
        if stage is Stage.PLAIN:
            return self._method.kernel(exact)
        if stage is Stage.PRIOR:
            return Kernel(exact, SAMPLERS["elliptical"], 1.0)
        if stage is Stage.ELLIPSES:
            ellipses = SAMPLERS["elliptical"]
            return Kernel(exact, ellipses, 1.0, frame, tail, forgives=anywhere, warp=warp)
        lines = Kernel(exact, SAMPLERS["hit-and-run"], 3.0, frame, doubling=True, forgives=anywhere)
        if stage is Stage.LINES:
            return lines
        axes = Frame.diagonal(frame.centre, frame.scales())
        # An axis through a start such as 0 may lead to a pole that no other line meets.
        return replace(lines, frame=axes, along_axes=True, lines_before_axes=2 * (index == 0))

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

    def learn(self, index: int, probe: Probe) -> None:
        """Use what a finished stage has shown."""
        if not self._remembered:
            return
        rows, self._remembered = np.concatenate(self._remembered), []
        stage, states = self._stages[index], np.ascontiguousarray(rows[:, :-1])
        if stage is Stage.SETTLE:
            if self._method.learns_shape and not self._method.kernel(self._target).subchain:
                retune = SAMPLERS[self._method.sampler].retune
                self._width = retune(self._width, self._warm_up.reference.whiten(states)[0])
            return
        if stage is Stage.AXES:
            arrived = states[len(states) // 2 :]
            moved = np.ptp(arrived, axis=0) > 0
            scales = np.where(moved, arrived.std(axis=0), self._frame.scales())
            frame = Frame.diagonal(arrived.mean(axis=0), scales)
            self._warm_up.affine = replace(self._warm_up.affine, frame=frame)
        elif stage is not Stage.PRIOR:
            exact = rows[:, -1]
            self._warm_up.fit_affine(states, exact, self._frame, self._target.prior)
            if self._may_warp(index):
                seen, earlier = self._with_prior(rows), self._with_prior(self._landmarks)
                self._warm_up.fit_maps(seen, earlier, self._posterior(probe))
            if self._stages[index + 1] is Stage.SETTLE:
                self._correct(states, exact, probe)
        marks = rows[np.linspace(0, len(rows) - 1, _LANDMARKS).astype(int)]
        self._landmarks = np.concatenate([self._landmarks, marks])

    def modes_left(self, index: int, probe: Probe) -> Array | None:
        """After the stage that fixes the shape: what burn-in saw, and that shape misses."""
        if self._stages[index : index + 2] != [Stage.ELLIPSES, Stage.SETTLE]:
            return None
        marks = self._with_prior(self._landmarks)
        return left_behind(marks, marks[-_LANDMARKS:], self._frame, self._posterior(probe))

    def _posterior(self, probe: Probe) -> Callable[[Array], float]:
        return lambda x: probe(-1, x) + self._target.log_prior(x)

    def _with_prior(self, rows: Array) -> Array:
        return np.column_stack([rows[:, :-1], rows[:, -1] + self._target.log_prior(rows[:, :-1])])

    def _may_warp(self, index: int) -> bool:
        # A term's images can be cached under an affine map alone, and that saves more.
        has_terms = any(isinstance(level, Term) for level in self._target.levels)
        is_late = Stage.SETTLE in self._stages[index : index + _WARPED_STAGES + 1]
        return self._stages[index] is Stage.ELLIPSES and is_late and not has_terms

    def _correct(self, states: Array, exact: Array, probe: Probe) -> None:
        if self._target.taps:
            self._output_errors = learn_output_errors(self._target, states, exact, probe)
        warp, frame = self._warm_up.reference.warp, self._warm_up.reference.frame
        target = with_output_errors(self._target, self._output_errors)
        kernel = replace(self._method.kernel(target), warp=warp)
        for level in range(len(target.levels) - 1):
            # Also where only the shape is wanted: this shows an approximation that is -inf.
            fit = correct_level(kernel, level, frame, states, exact)
            if fit is not None and self._method.learns_correction:
                self._corrections[level] = fit

    def snapshot(self) -> Arrays:
        if not self._method.adapt:
            return {}
        snapshot = {
            "tail_and_width": np.array([self._warm_up.affine.tail, self._width]),
            "landmarks": self._landmarks,
            "remembered": np.concatenate([np.empty((0, self._dim + 1)), *self._remembered]),
            **_prefixed("frame_", vars(self._frame)),
            **_prefixed("correction_", self._corrections),
        }
        for level, error in self._output_errors.items():
            snapshot |= _prefixed(f"output_error_{level}_", error._asdict())
        if (mapped := self._warm_up.mapped) and mapped.warp:
            snapshot |= _prefixed("warp_", mapped.warp.parts)
            snapshot |= _prefixed("warped_frame_", vars(mapped.frame))
            snapshot["warped_tail"] = np.array(mapped.tail)
        return snapshot

    def restore(self, snapshot: Arrays) -> None:
        if not self._method.adapt:
            return
        tail, self._width = snapshot["tail_and_width"].tolist()
        self._remembered = [snapshot["remembered"]] if len(snapshot["remembered"]) else []
        self._landmarks = snapshot.get("landmarks", self._landmarks)
        self._warm_up = WarmUp(Reference(Frame(**_below("frame_", snapshot)), tail))
        self._corrections = {int(k): fit for k, fit in _below("correction_", snapshot).items()}
        for level in range(len(self._target.taps)):
            if parts := _below(f"output_error_{level}_", snapshot):
                self._output_errors[level] = OutputError(**parts)
        if parts := _below("warp_", snapshot):
            frame = Frame(**_below("warped_frame_", snapshot))
            self._warm_up.mapped = Reference(frame, float(snapshot["warped_tail"]), map_from(parts))


def _prefixed(prefix: str, parts: Mapping[Any, Any]) -> Arrays:
    return {f"{prefix}{name}": part for name, part in parts.items()}


def _below(prefix: str, snapshot: Arrays) -> Arrays:
    return {key.removeprefix(prefix): snapshot[key] for key in snapshot if key.startswith(prefix)}
