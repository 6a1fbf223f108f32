"""Search on the cheapest level that can be believed, and let the exact one say what matters."""

import math
from contextlib import suppress

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.search import MAX_MODES, NEGLIGIBLE, Search
from daslice.kernels.inference.surface import Surface, cheap_surface
from daslice.kernels.target.frame import Frame

FEW_DIMENSIONS = 12  # up to here, a climb on the exact level is cheap
_CHECKED_HOLES = 8


class Modes:
    def __init__(
        self, oracle: Oracle, starts: Array, generator: np.random.Generator, most_calls: float
    ) -> None:
        """`starts` are the user's, a row each. With `most_calls` 0, there is only a first climb."""
        self._oracle, self._starts, self._generator = oracle, starts, generator
        self.surface = Surface(oracle.evaluate, oracle.prior)
        self.cheap: Search | None = None
        self._exact: Search | None = None
        usual = 3000 * math.sqrt(oracle.dim) if most_calls else 0
        oracle.announce("searching")
        if oracle.levels:
            cheap = self._new_search(cheap_surface(oracle.levels[-1], oracle.prior))
            with suppress(SamplingError):  # a poor approximation may be improper
                cheap.run(starts, usual)
            if cheap.modes and self._believes(cheap):
                self.cheap = cheap
        if self.cheap is None:
            self._exact = self._new_search(self.surface)
            self._exact.run(starts, min(usual, most_calls))
            if not self._exact.modes:
                raise SamplingError(
                    f"the log-likelihood is -inf, a constant floor, or fails, at all "
                    f"{self._exact.calls:,} points tried. Give an x0 in the posterior's bulk."
                )
        self.ran_out = bool(self._exact and self._exact.ran_out and most_calls < usual)

    @property
    def frames(self) -> list[Frame]:
        """Heaviest first."""
        if self.cheap is None or self._oracle.dim <= FEW_DIMENSIONS:
            return [mode.frame for mode in self.on_exact().modes[:MAX_MODES]]
        # The approximation's error may be what makes a mode look negligible.
        known, heavy = self.cheap.known, self.cheap.modes
        masses = self._values + [mode.frame.log_volume() for mode in known]
        others = [
            mode
            for mode, mass in zip(known, masses, strict=True)
            if mass > masses.max() - NEGLIGIBLE and not any(mode is one for one in heavy)
        ]
        return [mode.frame for mode in [*heavy, *others][:MAX_MODES]]

    def doubts(self) -> list[str]:
        search = self.cheap or self.on_exact()
        found = []
        if len(search.modes) > MAX_MODES:
            found.append(
                f"The posterior has over {MAX_MODES} separate modes, and only that many are "
                "learnt. Others may be missing. Remove any symmetry from the model."
            )
        elif self.ran_out:
            found.append("max_evals cut the search short, so a mode may be missing.")
        elif search.ran_out and len(search.modes) > 1:
            found.append(
                "The search was still finding modes when it ended, so more may be missing."
            )
        if self.cheap is None and search.unusable_starts:
            found.append("The log-likelihood is -inf at a start in x0, so it was not used.")
        return found

    def on_exact(self) -> Search:
        """A search on the exact level, if need be from where the cheap one ended."""
        if self._exact is None:
            assert self.cheap
            self._exact, known = self._new_search(self.surface), self.cheap.known
            finite = np.flatnonzero(self._values > -np.inf)
            tops = [(known[k].frame.centre, self._values[k]) for k in finite]
            measures = self._oracle.dim > FEW_DIMENSIONS or len(tops) > 1
            self._exact.climb(tops, [known[k].frame for k in finite], measures)
            if len(self._starts) > 1:
                given = zip(self._starts, self.surface(self._starts), strict=True)
                self._exact.climb([(x, value) for x, value in given if value > -np.inf])
        return self._exact

    def _believes(self, cheap: Search) -> bool:
        """Not if the two levels' supports differ, for a mode could hide in the difference."""
        self._values = self.surface(np.array([mode.frame.centre for mode in cheap.known]))
        holes = cheap.holes if self._oracle.dim <= FEW_DIMENSIONS else cheap.unusable_starts
        if not self._values.max() > -np.inf:
            return False
        return not holes or not (self.surface(np.array(holes[:_CHECKED_HOLES])) > -np.inf).any()

    def _new_search(self, surface: Surface) -> Search:
        prior = self._oracle.prior
        reach = prior.scales() if prior else np.maximum(np.abs(self._starts).max(axis=0), 1.0)
        return Search(surface, self._oracle.each, self._generator, reach)
