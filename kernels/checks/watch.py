"""Apply the checks to one chain, at steps that do not depend on where it was interrupted."""

import json
import warnings

import numpy as np

from daslice.kernels.arrays import Array, Arrays
from daslice.kernels.checks import doubts
from daslice.kernels.checks.bounds import leave_bounds, touching
from daslice.kernels.checks.cliffs import wall
from daslice.kernels.checks.modes import still_unvisited
from daslice.kernels.checks.rounding import grid_doubt, rounding_doubt
from daslice.kernels.engine.walker import Walker
from daslice.kernels.errors import DasliceWarning

_FIRST_LOOK = 16  # steps
_VALUES_KEPT = 64
_WASTEFUL, _RUINOUS = 100, 1000  # steps out a transition


class Watch:
    def __init__(self, x0: Array, scales: Array) -> None:
        self._x0, self._scales, self._touching = x0, scales, touching(x0, scales)
        self._last_look = 2 * _FIRST_LOOK + 2 * len(x0)  # steps along the axes hide a corner
        self._noted: list[str] = []
        self._values = np.empty(0)  # the first kept log-likelihoods
        self._ends = np.outer([1, -1], np.full(len(x0), np.inf))  # of the states with those
        self.modes = np.empty((0, 3, len(x0)))  # see `left_behind`

    def doubts(self, walker: Walker) -> list[str]:
        found = [*self._noted, *walker.notes, rounding_doubt(self._values)]
        found.append(grid_doubt(*self._ends))
        found += [doubts.mode_left_behind(mode[0]) for mode in self.modes]
        if walker.steps_out > _WASTEFUL and walker.kernel.frame is None:
            found.append(doubts.narrow_width(walker.kernel.width, walker.steps_out))
        return doubts.distinct(filter(None, found))

    def may_be_cornered(self, walker: Walker, steps: int) -> bool:
        """Whether a young chain has a coordinate that has not left the start."""
        return steps <= self._last_look and self._unmoved(walker) > 0

    def steps_until_look(self, walker: Walker, steps: int, kept: int) -> int:
        """`kept` counts from the end of burn-in, and is negative before."""
        if self.may_be_cornered(walker, steps):
            return 1
        if steps < _FIRST_LOOK:
            return _FIRST_LOOK - steps
        return max(_FIRST_LOOK, 1 << max(kept, 0).bit_length()) - kept

    def look(self, walker: Walker, steps: int, kept: int) -> None:
        kernel = walker.kernel
        is_due = steps in (_FIRST_LOOK, self._last_look) and not kernel.along_axes
        if is_due and self._unmoved(walker) > 1:
            self.leave_corner(walker, least_bounds=2)
        if steps == _FIRST_LOOK and walker.steps_out > _RUINOUS and kernel.frame is None:
            # Said at once, while stopping the run still saves something.
            text = doubts.narrow_width(kernel.width, walker.steps_out)
            warnings.warn(text, DasliceWarning, stacklevel=1)
        if kept >= _FIRST_LOOK and kept.bit_count() == 1:
            self._look_for_wall(walker)

    def see_kept(self, states: Array, log_likelihoods: Array) -> None:
        if room := _VALUES_KEPT - len(self._values):
            lowest, highest = (np.vstack([end, states[:room]]) for end in self._ends)
            self._ends = np.array([lowest.min(axis=0), highest.max(axis=0)])
            self._values = np.concatenate([self._values, log_likelihoods])[:_VALUES_KEPT]
        if len(self.modes):
            self.modes = still_unvisited(self.modes, states)

    def leave_corner(self, walker: Walker, least_bounds: int) -> bool:
        with walker.clocked():
            x, bounds = leave_bounds(walker.probe_posterior, walker.x, self._scales)
        if bounds >= least_bounds:
            walker.move_to(x)
        return bounds >= least_bounds

    def snapshot(self, walker: Walker) -> Arrays:
        return {
            "noted": np.array(json.dumps([*self._noted, *walker.notes])),
            "first_values": self._values,
            "first_ends": self._ends,
            "modes_left": self.modes,
        }

    def restore(self, snapshot: Arrays) -> None:
        if "noted" in snapshot:
            self._noted = doubts.distinct(json.loads(snapshot["noted"].item()))
            self._values, self.modes = snapshot["first_values"], snapshot["modes_left"]
            self._ends = snapshot.get("first_ends", self._ends)

    def _unmoved(self, walker: Walker) -> int:
        return int((np.abs(walker.x - self._x0) <= self._touching).sum())

    def _look_for_wall(self, walker: Walker) -> None:
        if (steepest := walker.take_steepest()) is None:
            return
        level, state, beyond = steepest
        with walker.clocked():
            found = wall(
                lambda x: walker.probe(level, x),
                lambda x: walker.probe(-1, x),
                walker.kernel.target.log_prior,
                state,
                beyond,
            )
        if found:
            doubt = doubts.walled_off(walker.kernel.level_name(level), *found)
            self._noted = doubts.distinct([*self._noted, doubt])
