"""Burn-in for the chains of one mode, in stages of growing length that share all they have seen.

A stage tries the moves that may be the best, measures them in evaluations, and refits. Nothing
depends on time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.diagnostics import estimate
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.rounds import LearningCurve
from daslice.kernels.inference.sample.emulator_training import EmulatorTraining, new_emulator
from daslice.kernels.inference.sample.hamiltonian import TRAJECTORIES
from daslice.kernels.inference.sample.moves import Move, Trace
from daslice.kernels.inference.sample.slices import AXES, ELLIPSES, Slices
from daslice.kernels.learning.reference import Reference
from daslice.kernels.learning.warm_up import WarmUp
from daslice.kernels.mechanisms import SwitchedOff
from daslice.kernels.surrogates.density import Density, log_prior
from daslice.kernels.target.frame import Frame

_LEAST_CHAINS, _LEAST_A_MODE = 8, 4  # fewer could not show that they disagree
_GROWTH = 1.4  # of a stage: a faster one refits less often, and overshoots more
_MAX_FITTED = 2400  # states: more fit better, and take longer
_CONVERGED = 8  # effective samples a chain, in the later half of burn-in
_WORTH_EMULATING, _FLUENT = 60, 12  # evaluations an effective sample
_FIRST_ROUNDS, _LONGEST_ROUND = 4, 6
_OUTCLASSED = 3.0  # in cost, beyond which a move is not tried again
_MOST_LINGERING = 4.0  # one long stay in burn-in must not lengthen every subchain
# The sd of a change in the log-density. A polynomial's mild slope can move the bulk far.
_MUCH_THE_SAME, _THE_SAME = 2.5, 0.5


def new_pools(
    density: Density,
    modes: Sequence[Frame],
    chains: int | None,
    without: SwitchedOff,
    generator: np.random.Generator,
) -> list["PooledChains"]:
    count = max(_LEAST_A_MODE, math.ceil(max(chains or 0, _LEAST_CHAINS) / len(modes)))
    return [PooledChains.around(density, mode, count, generator, without) for mode in modes]


@dataclass
class PooledChains:
    """The chains of one mode, with the reference and the moves that they have tuned."""

    density: Density
    mode: Frame
    generator: np.random.Generator
    points: Array
    values: Array
    warm_up: WarmUp
    widths: Array
    stage_calls: float  # of one chain
    # For each kind of move, the evaluations of a step, and those of an effective sample.
    step_calls: dict[str, float]
    sample_calls: dict[str, float] = field(default_factory=dict)
    traces: list[Trace] = field(default_factory=list)
    curve: LearningCurve = field(default_factory=LearningCurve)  # of the stages since they arrived
    training: EmulatorTraining | None = None
    last_trajectories: Trace | None = None
    without: SwitchedOff = ()

    @classmethod
    def around(
        cls,
        density: Density,
        mode: Frame,
        chains: int,
        generator: np.random.Generator,
        without: SwitchedOff = (),
    ) -> "PooledChains":
        points, values = find_starts(density, mode, chains, generator)
        dim = len(mode.centre)
        warm_up, widths = WarmUp(Reference(mode, 4.0 + dim)), 3 * mode.scales()
        step_calls = {ELLIPSES: 3.0, AXES: 6.0 * dim, TRAJECTORIES: 1.0}
        return cls(
            density,
            mode,
            generator,
            points,
            values,
            warm_up,
            widths,
            _first_calls(dim),
            step_calls,
            without=without,
        )

    @property
    def reference(self) -> Reference:
        return self.warm_up.reference

    @property
    def plain(self) -> Reference:
        return self.warm_up.affine

    @property
    def _dim(self) -> int:
        return self.points.shape[1]

    @property
    def best(self) -> str:
        return min(self.sample_calls, key=self.sample_calls.__getitem__)

    def move(self, name: str) -> Move:
        """An exact move, which later learning does not change."""
        if name != TRAJECTORIES:
            return Slices(self.reference, self.widths if name == AXES else None)
        assert self.training
        return self.training.trajectories(self.density)

    def slowest_calls(self, name: str) -> float:
        """Values an effective sample, allowing for what one lag does not show.

        Trajectories forget the bulk at once, but linger in its tails.
        """
        if name != TRAJECTORIES:
            return self.sample_calls[name]
        assert self.last_trajectories
        points, values, calls = self.last_trajectories
        n_eff = max(self._n_eff(points, values), len(points))
        at_one_lag = self.sample_calls[name]
        return float(np.clip(calls / n_eff, at_one_lag, _MOST_LINGERING * at_one_lag))

    def switch_to(self, density: Density, same_outputs: bool) -> None:
        """Go on with another density. The states so far still count if it is much the same."""
        values = density(self.points)
        if not np.isfinite(values).any():
            self.points, values = find_starts(
                density, self.plain.frame, len(values), self.generator
            )
        sources = np.where(np.isfinite(values), np.arange(len(values)), values.argmax())
        states, before = self.recent(200)
        with np.errstate(invalid="ignore"):
            changes = density(states) - before
        self.density, self.points, self.values = density, self.points[sources], values[sources]
        tolerated = _MUCH_THE_SAME if density.misfit else _THE_SAME
        if np.isfinite(changes).all() and changes.std() < tolerated:
            self.traces = [t._replace(values=t.values + changes.mean()) for t in self.traces]
        else:
            self.curve = LearningCurve()
            self.traces, self.stage_calls = [], max(self.stage_calls / 2, _first_calls(self._dim))
        if not (same_outputs and density.misfit):
            self.training = None
            self.sample_calls.pop(TRAJECTORIES, None)

    @property
    def is_settled(self) -> bool:
        """Whether the chains have arrived and agree, or more stages would not make them."""
        if self._is_hopeless():
            return True
        return bool(self.curve.calls) and self._n_eff(*self._window()) >= _CONVERGED * len(
            self.points
        )

    def advance(self) -> None:
        """One stage. Once the chains have arrived, it also trains the emulator."""
        has_arrived = bool(self.curve.calls) or self._has_arrived()
        if has_arrived and (self.training is None or self.training.rounds <= _LONGEST_ROUND):
            self._train_emulator()
        first = len(self.traces)
        self._stage()
        if has_arrived:
            calls = sum(trace.calls for trace in self.traces[first:])
            self.curve.add(calls, 1 / self.sample_calls[self.best])

    def arrive(self) -> None:
        """Go on until the log-density has stopped rising."""
        while not (self.curve.calls or self._has_arrived() or self._is_hopeless()):
            self._stage()

    def learn(self, n_eff: int) -> None:
        """For a level whose calls are cheap: go on while that pays for `n_eff` samples."""
        while not self._is_hopeless():
            is_worth_learning = self.curve.is_worth_learning(n_eff, self.is_settled)
            if not (is_worth_learning or self._is_emulator_unfinished()):
                return
            self.advance()

    def _is_emulator_unfinished(self) -> bool:
        """Its last rounds mend rare places that would hold a chain, which the curve hides."""
        if not self.training or self.best != TRAJECTORIES:
            return False
        return self.training.rounds <= _LONGEST_ROUND and self.sample_calls[self.best] > _FLUENT

    def recent(self, most: int = _MAX_FITTED) -> tuple[Array, Array]:
        """States spread over the later half of burn-in, chain after chain, and their values."""
        points, values = self._window()
        rows = np.linspace(0, values.size - 1, min(most, values.size)).astype(int)
        return points.reshape(-1, self._dim)[rows], values.ravel()[rows]

    def _window(self) -> tuple[Array, Array]:
        spent = np.cumsum([trace.calls for trace in self.traces])
        traces = self.traces[int(np.searchsorted(spent, spent[-1] / 2)) :]
        return np.hstack([t.points for t in traces]), np.hstack([t.values for t in traces])

    def _has_arrived(self) -> bool:
        if len(self.traces) < 2:
            return False
        early, late = (part.ravel() for part in np.array_split(self._window()[1], 2, axis=1))
        return bool(late.mean() - early.mean() <= 0.5 * min(late.std(), self._dim**0.5) + 1e-9)

    def _is_hopeless(self) -> bool:
        """Whether chains that disagree should be left to the caller's diagnostics."""
        return bool(self.traces) and self.stage_calls > 5000 + 1000 * self._dim

    def _n_eff(self, points: Array, values: Array) -> float:
        columns = np.moveaxis(self._columns(points, values), 2, 0)
        return float(np.min([np.nan_to_num(estimate(column).n_eff) for column in columns]))

    def _columns(self, points: Array, values: Array) -> Array:
        """What must mix: every coordinate, and the log-density unless it is constant."""
        z = self.reference.mapped(points)[0]
        return np.dstack([z, values]) if np.ptp(values) > 1e-9 else z

    def _candidates(self) -> list[str]:
        known = self.sample_calls
        least = min(known.values(), default=0.0)
        # Ellipses get better with the fit, and an emulator with training, so both are tried again.
        names = [ELLIPSES, *([TRAJECTORIES] if self.training else [])]
        sweeps_may_win = (
            "axis-slices" not in self.without
            and least > self.step_calls[AXES]
            and known.get(AXES, 0) < _OUTCLASSED * least
        )
        if sweeps_may_win and not (self.training and known.get(TRAJECTORIES, 0) <= least):
            names.insert(0, AXES)
        else:
            known.pop(AXES, None)
        return names

    def _stage(self) -> None:
        names, best = self._candidates(), self.best if self.sample_calls else ELLIPSES
        gap = max(self.sample_calls.get(best, 0.0) / 8, self.stage_calls / 400)
        gap = min(gap, self.stage_calls / 48)
        for name in names:
            share = 1.0 if name in (best, TRAJECTORIES) else 0.1 if self.training else 0.25
            steps = max(1, round(gap / self.step_calls[name]))
            records = round(share * self.stage_calls / (steps * self.step_calls[name]))
            self._try(name, max(records, 3), steps)
        self.stage_calls *= _GROWTH
        self._refit()

    def _try(self, name: str, records: int, steps: int) -> None:
        start = self.density, self.points, self.values, records, steps, self.generator
        if name == TRAJECTORIES:
            assert self.training
            trace = self.last_trajectories = self.training.follow(*start)
        else:
            widths = self.widths if name == AXES else None
            trace = Slices(self.reference, widths, doubling=not self._has_arrived()).move(*start)
        columns = self._columns(
            np.hstack([self.points[:, None], trace.points]),
            np.hstack([self.values[:, None], trace.values]),
        )
        jumps = (np.diff(columns, axis=1) ** 2).mean(axis=(0, 1))
        memory = 1 - np.min(jumps / np.maximum(2 * columns.var(axis=(0, 1)), 1e-300))
        memory = float(np.clip(memory, 0.0, 1 - 1e-6))
        record_calls = max(trace.calls / trace.values.size, 0.5 * steps)
        self.step_calls[name] = record_calls / steps
        self.sample_calls[name] = record_calls * (1 + memory) / (1 - memory)
        if name == AXES:  # two uniform points of a slice lie a third of its length apart
            strides = np.abs(np.diff(columns[..., : self._dim], axis=1)).mean(axis=(0, 1))
            self.widths = np.where(strides > 0, 4 * strides / steps**0.5, self.widths)
        self.traces.append(trace)
        self.points, self.values = trace.points[:, -1], trace.values[:, -1]

    def _refit(self) -> None:
        (states, values), before = self.recent(), self.reference
        prior, rows = self.density.prior, np.column_stack([states, values])
        self.warm_up.fit_affine(states, values - log_prior(prior, states), self.mode, prior)
        self.warm_up.fit_maps(rows, rows[:0], self.density.at)
        new, old = (fit.mapped(states)[0].std(axis=0) for fit in (self.reference, before))
        self.widths = self.widths * np.divide(new, old, out=np.ones(self._dim), where=old > 0)

    def _train_emulator(self) -> None:
        if self.training is None:
            has_outputs = self.density.misfit is not None and "trajectories" not in self.without
            if not has_outputs or self.sample_calls[self.best] < _WORTH_EMULATING:
                return
            states = self.recent(max(400, 8 * self._dim))[0]
            if not (emulator := new_emulator(self.density, states, self.generator)):
                return
            self.training = EmulatorTraining.of(emulator, states, self.generator)
            self.stage_calls = 3 * _first_calls(self._dim)
        training = self.training
        # The exact chains wait until the emulator is worth measuring.
        while True:
            calls = 12 * _first_calls(self._dim) * 1.5 ** min(training.rounds, _LONGEST_ROUND)
            training.advance(self.density, int(calls), self.generator)
            if training.rounds >= _FIRST_ROUNDS:
                break


def _first_calls(dim: int) -> float:
    return 40.0 + 2 * dim


def find_starts(
    density: Density, mode: Frame, count: int, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Scattered points, drawn toward the centre where the frame is too wide, and their values."""
    dim = len(mode.centre)
    peak = density.at(mode.centre)
    points, values = np.tile(mode.centre, (count, 1)), np.full(count, peak)
    waiting = np.arange(count)
    for attempt in range(24):
        scale = 0.4**attempt if peak > -math.inf else 1.0
        tried = mode.centre + scale * mode.colour(generator.standard_normal((len(waiting), dim)))
        seen = density(tried)
        good = seen > peak - dim - 5
        points[waiting[good]], values[waiting[good]] = tried[good], seen[good]
        if not len(waiting := waiting[~good]):
            break
    if not np.isfinite(values).any():
        raise SamplingError("no start was found at which the log-likelihood is finite")
    best = values.argmax()
    points[waiting], values[waiting] = points[best], values[best]
    return points, values
