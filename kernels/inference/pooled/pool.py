"""Burn-in for the chains of one mode, in stages of growing length that share all they have seen.

A stage tries the moves that may be the best, measures them in evaluations, and refits. Nothing
depends on time.
"""

from dataclasses import replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.diagnostics import estimate
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.pooled.density import Density, Mover, Trace, find_starts
from daslice.kernels.inference.pooled.reference import Reference, fit_plain, fit_with_margins
from daslice.kernels.inference.pooled.scouts import Scouts, new_emulator
from daslice.kernels.inference.pooled.slices import AXES, ELLIPSES, Slices
from daslice.kernels.inference.pooled.trajectories import TRAJECTORIES, Trajectories
from daslice.kernels.target.frame import Frame

_GROWTH = 1.4
_MAX_FITTED = 2400
_CONVERGED = 8  # effective samples a chain, in the later half of burn-in
_LEARNING_SHARE = 0.4  # of the evaluations that sampling would take
_WORTH_EMULATING, _FLUENT = 60, 12  # evaluations an effective sample
_FIRST_LESSONS, _LONGEST_LESSON = 4, 6
_OUTCLASSED = 3.0
_MOST_LINGERING = 4.0  # one long stay in burn-in must not lengthen every subchain
# The sd of a change in the log-density. A polynomial's mild slope can move the bulk far.
_MUCH_THE_SAME, _THE_SAME = 2.5, 0.5


class Pool:
    def __init__(
        self, density: Density, mode: Frame, chains: int, generator: np.random.Generator
    ) -> None:
        self.density, self._mode, self._generator = density, mode, generator
        self.points, self.values = find_starts(density, mode, chains, generator)
        if not np.isfinite(self.values).all():
            raise SamplingError("no start was found at which the log-likelihood is finite")
        self._dim = dim = len(mode.centre)
        self.plain = self.reference = Reference(mode, 4.0 + dim)
        self._widths = 3 * mode.scales()
        # For each kind of move, the evaluations of a step, and those of an effective sample.
        self.step_calls = {ELLIPSES: 3.0, AXES: 6.0 * dim, TRAJECTORIES: 1.0}
        self.sample_calls: dict[str, float] = {}
        self._traces: list[Trace] = []
        self._costs: list[float] = []
        self._stage_calls = self._first_calls = 40.0 + 2 * dim  # of one chain
        self._scouts: Scouts | None = None
        self._last_flown: Trace | None = None
        self._spent: set[bytes] = set()

    @property
    def best(self) -> str:
        return min(self.sample_calls, key=self.sample_calls.__getitem__)

    def mover(self, name: str) -> Mover:
        """An exact move, which later learning does not change."""
        if name != TRAJECTORIES:
            return Slices(self.reference, self._widths if name == AXES else None)
        assert self._scouts
        return self._scouts.trajectories(self.density)

    def slowest_calls(self, name: str) -> float:
        """Evaluations an effective sample, allowing for what one lag does not show.

        Trajectories forget the bulk at once, but linger in its tails.
        """
        if name != TRAJECTORIES:
            return self.sample_calls[name]
        assert self._last_flown
        points, values, calls = self._last_flown
        n_eff = max(self._n_eff(points, values), len(points))
        at_one_lag = self.sample_calls[name]
        return float(np.clip(calls / n_eff, at_one_lag, _MOST_LINGERING * at_one_lag))

    def switch_to(self, density: Density, same_outputs: bool) -> None:
        """Go on with another density. The states so far still count if it is much the same."""
        values = density.rows(self.points).values
        if not np.isfinite(values).any():
            self.points, values = find_starts(
                density, self.plain.frame, len(values), self._generator
            )
        if not np.isfinite(values).any():
            raise SamplingError("no start was found at which the log-likelihood is finite")
        sources = np.where(np.isfinite(values), np.arange(len(values)), values.argmax())
        states, before = self.recent(200)
        with np.errstate(invalid="ignore"):
            changes = density.rows(states).values - before
        self.density, self.points, self.values = density, self.points[sources], values[sources]
        tolerated = _MUCH_THE_SAME if density.misfit else _THE_SAME
        if np.isfinite(changes).all() and changes.std() < tolerated:
            self._traces = [t._replace(values=t.values + changes.mean()) for t in self._traces]
        else:
            self._costs = []
            self._traces, self._stage_calls = [], max(self._stage_calls / 2, self._first_calls)
        if not (same_outputs and density.misfit):
            self._scouts = None
            self.sample_calls.pop(TRAJECTORIES, None)

    def arrive(self) -> None:
        """Go on until the log-density has stopped rising."""
        while not (self._has_arrived() or self._is_hopeless()):
            self._stage()

    def learn(self, n_eff: int) -> None:
        """Go on until the chains agree, and more learning would not pay for `n_eff` samples."""
        self.arrive()
        costs = self._costs
        while not self._is_hopeless():
            costs.append(self.sample_calls[self.best])
            spent = sum(trace.calls for trace in self._traces)
            improving = len(costs) < 3 or costs[-1] < 0.8 * costs[-3]
            pays = improving and spent < _LEARNING_SHARE * n_eff * costs[-1]
            if not pays and self._n_eff(*self._window()) >= _CONVERGED * len(self.points):
                return
            if self._scouts is None or self._scouts.lessons <= _LONGEST_LESSON or pays:
                self._teach()
            self._stage()

    def finish_lessons(self) -> None:
        """For a level whose evaluations are cheap.

        The last lessons mend rare places that would hold a chain, so burn-in hides their worth.
        """
        if not self._scouts or self.best != TRAJECTORIES:
            return
        if self._scouts.lessons <= _LONGEST_LESSON and self.sample_calls[self.best] > _FLUENT:
            while self._scouts.lessons <= _LONGEST_LESSON:
                self._teach()
            self._stage()

    def recent(self, most: int = _MAX_FITTED) -> tuple[Array, Array]:
        """States spread over the later half of burn-in, chain after chain, and their values."""
        points, values = self._window()
        rows = np.linspace(0, values.size - 1, min(most, values.size)).astype(int)
        return points.reshape(-1, self._dim)[rows], values.ravel()[rows]

    def spread_out(self, count: int) -> Array:
        """Up to `count` recent states, in their chains' order. None is ever given out twice."""
        states = self._unspent()
        if len(states) < 2 * count and not self._is_hopeless():
            self._stage()
            states = self._unspent()
        if not len(states):
            raise SamplingError("the chains do not move")
        states = states[np.linspace(0, len(states) - 1, min(count, len(states))).astype(int)]
        self._spent.update(state.tobytes() for state in states)
        return states

    def _unspent(self) -> Array:
        distinct = {state.tobytes(): state for state in self.recent()[0]}
        return np.array([state for key, state in distinct.items() if key not in self._spent])

    def _window(self) -> tuple[Array, Array]:
        spent = np.cumsum([trace.calls for trace in self._traces])
        traces = self._traces[int(np.searchsorted(spent, spent[-1] / 2)) :]
        return np.hstack([t.points for t in traces]), np.hstack([t.values for t in traces])

    def _has_arrived(self) -> bool:
        if len(self._traces) < 2:
            return False
        early, late = (part.ravel() for part in np.array_split(self._window()[1], 2, axis=1))
        return bool(late.mean() - early.mean() <= 0.5 * min(late.std(), self._dim**0.5) + 1e-9)

    def _is_hopeless(self) -> bool:
        """Whether chains that disagree should be left to the caller's diagnostics."""
        return bool(self._traces) and self._stage_calls > 5000 + 1000 * self._dim

    def _n_eff(self, points: Array, values: Array) -> float:
        columns = np.moveaxis(self._columns(points, values), 2, 0)
        return float(np.min([np.nan_to_num(estimate(column).n_eff) for column in columns]))

    def _columns(self, points: Array, values: Array) -> Array:
        """What must mix: every coordinate, and the log-density unless it is constant."""
        z = self.reference.straighten(points)[0]
        return np.dstack([z, values]) if np.ptp(values) > 1e-9 else z

    def _candidates(self) -> list[str]:
        known = self.sample_calls
        least = min(known.values(), default=0.0)
        # Ellipses get better with the fit, and an emulator with training, so both are tried again.
        names = [ELLIPSES, *([TRAJECTORIES] if self._scouts else [])]
        sweeps_may_win = least > self.step_calls[AXES] and known.get(AXES, 0) < _OUTCLASSED * least
        if sweeps_may_win and not (self._scouts and known.get(TRAJECTORIES, 0) <= least):
            names.insert(0, AXES)
        else:
            known.pop(AXES, None)
        return names

    def _stage(self) -> None:
        names, best = self._candidates(), self.best if self.sample_calls else ELLIPSES
        gap = max(self.sample_calls.get(best, 0.0) / 8, self._stage_calls / 400)
        gap = min(gap, self._stage_calls / 48)
        for name in names:
            share = 1.0 if name in (best, TRAJECTORIES) else 0.1 if self._scouts else 0.25
            steps = max(1, round(gap / self.step_calls[name]))
            records = round(share * self._stage_calls / (steps * self.step_calls[name]))
            self._try(name, max(records, 3), steps)
        self._stage_calls *= _GROWTH
        self._refit()

    def _try(self, name: str, records: int, steps: int) -> None:
        mover = self.mover(name)
        if isinstance(mover, Trajectories):
            assert self._scouts
            mover.pupil = self._scouts.emulator
        elif isinstance(mover, Slices) and not self._has_arrived():
            mover = replace(mover, doubling=True)
        trace = mover.move(self.density, self.points, self.values, records, steps, self._generator)
        if isinstance(mover, Trajectories) and self._scouts:
            self._scouts.leap, self._last_flown = mover.leap, trace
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
            self._widths = np.where(strides > 0, 4 * strides / steps**0.5, self._widths)
        self._traces.append(trace)
        self.points, self.values = trace.points[:, -1], trace.values[:, -1]

    def _refit(self) -> None:
        (states, values), before = self.recent(), self.reference
        self.plain = fit_plain(states, values, self._mode, self.density.prior)
        self.reference = fit_with_margins(states, values, self._mode, self.plain)
        new, old = (fit.straighten(states)[0].std(axis=0) for fit in (self.reference, before))
        self._widths = self._widths * np.divide(new, old, out=np.ones(self._dim), where=old > 0)

    def _teach(self) -> None:
        if self._scouts is None:
            if not self.density.misfit or self.sample_calls[self.best] < _WORTH_EMULATING:
                return
            states = self.recent(max(400, 8 * self._dim))[0]
            if not (emulator := new_emulator(self.density, states, self._generator)):
                return
            self._scouts = Scouts(emulator, states, self._generator)
            self._stage_calls = 3 * self._first_calls
        scouts = self._scouts
        # The exact chains wait until the emulator is worth measuring.
        while True:
            calls = 12 * self._first_calls * 1.5 ** min(scouts.lessons, _LONGEST_LESSON)
            scouts.teach(self.density, int(calls))
            if scouts.lessons >= _FIRST_LESSONS:
                break
