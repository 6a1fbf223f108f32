"""Choose a cheap level, learn on it, correct it, and freeze the kernel of its subchains."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference.evidence import log_prior
from daslice.kernels.inference.kept import KeptChains
from daslice.kernels.inference.oracle import Evaluations, Oracle
from daslice.kernels.inference.pooled import costs, guard
from daslice.kernels.inference.pooled.corrected import (
    Corrected,
    Pairs,
    correct,
    evaluate_level,
    extrapolate,
    spread,
)
from daslice.kernels.inference.pooled.density import Density, exact_density
from daslice.kernels.inference.pooled.pool import Pool
from daslice.kernels.inference.pooled.slices import AXES, ELLIPSES
from daslice.kernels.inference.pooled.subchains import Delayed, Subchains
from daslice.kernels.inference.pooled.sweep import Sweep, new_pools
from daslice.kernels.target.frame import Frame

_FIRST_PAIRS, _ROUNDS = 48, 5
_GOOD_ERROR, _PROMISING_ERROR, _MAX_ERROR = 0.35, 2.5, 1.6  # sd of log(exact / cheap)
_CORRECTING_SHARE = 0.2  # of the exact evaluations that sampling would take
_SETTLING_MOVES, _MAX_SETTLING = 3, 30


class Choice(NamedTuple):
    level: int
    fit: Corrected
    error: float
    speed: float
    coarser: int | None = None  # the level that it is extrapolated from


class PoorLevel(Exception):
    """The chains cannot move on a cheap level: it may be improper, or noisy."""


@contextmanager
def _on_a_cheap_level() -> Iterator[None]:
    try:
        yield
    except SamplingError as error:
        raise PoorLevel from error


class Ladder:
    def __init__(
        self, oracle: Oracle, speeds: dict[int, float], n_eff: int, generator: np.random.Generator
    ) -> None:
        self._oracle, self._speeds, self._n_eff, self._generator = oracle, speeds, n_eff, generator
        finest = max(speeds)  # uncorrected, a coarser one may lead far astray
        self._choice = Choice(finest, Corrected(oracle.levels[finest]), math.inf, speeds[finest])
        self._pools: list[Pool] = []
        self._batches: list[tuple[Array, Evaluations]] = []

    @property
    def index(self) -> int:
        return self._choice.level

    @property
    def _error(self) -> float:
        return self._choice.error

    def learn(self, modes: Sequence[Frame], chains: int) -> bool:
        """Alternate between the cheap chains and batches of exact evaluations at their states."""
        self._run_chains(modes, chains, thoroughly=False)
        count, errors = _FIRST_PAIRS, []
        for _ in range(_ROUNDS):
            was_thorough, index = self._error < _PROMISING_ERROR, self.index
            fresh = self._evaluate_batch(count)
            self._correct(keep_earlier=fresh < _PROMISING_ERROR)
            errors.append(self._error)
            pairs = sum(len(points) for points, _ in self._batches)
            affordable = _CORRECTING_SHARE * self._n_eff * costs.exact_a_sample(self._error) - pairs
            enough = self._error < _GOOD_ERROR or affordable < _FIRST_PAIRS
            if was_thorough and index == self.index and enough and fresh < 1.5 * self._error + 0.2:
                break
            if len(errors) > 2 and self._error >= max(_PROMISING_ERROR, 0.7 * errors[-2]):
                return False
            self._run_chains(modes, chains, thoroughly=self._error < _PROMISING_ERROR)
            # A linear correction needs three points a coordinate.
            wanted = max(2 * count, 4 * self._oracle.dim)
            count = _FIRST_PAIRS if enough else int(min(wanted, affordable, 400))
        if self._error >= _MAX_ERROR:
            return False
        self._run_chains(modes, chains, thoroughly=True)
        return True

    def freeze(self, count: int, seed: np.random.SeedSequence) -> KeptChains | None:
        pools, generator, exact = self._pools, self._generator, exact_density(self._oracle)
        cheap, (points, evaluations) = pools[0].density, self._batches[-1]
        ratios = self._ratios(cheap, points, evaluations)
        offset = float(np.median(ratios[np.isfinite(ratios)]))
        patch, covered = guard.find_holes(pools, exact, offset, generator)
        # A sweep of the axes is not reversible.
        moves = [ELLIPSES if pool.best == AXES else pool.best for pool in pools]
        needs = [pool.slowest_calls(move) for pool, move in zip(pools, moves, strict=True)]
        calls = [costs.best_subchain(self._choice.speed, self._error, n)[0] for n in needs]
        length, alone = calls[0] / needs[0], pools[0].sample_calls[pools[0].best]
        if (1 + covered * calls[0]) * costs.exact_a_sample(self._error, length) > 1.5 * alone + 2:
            return None
        cheap = guard.with_tails(patch.over(cheap) if patch else cheap, pools, generator)
        kernel = Delayed(cheap, exact, Sweep(pools, moves, calls))
        chains = kernel.sweep.starts(pools, count)
        chains = chains._replace(values=cheap.rows(chains.points).values)
        present, moved = exact.rows(chains.points).values - chains.values, np.zeros(count)
        for _ in range(_MAX_SETTLING):
            proposals, proposed, taken = kernel.step(chains, present, generator)
            chains, present = chains.where(taken, proposals), np.where(taken, proposed, present)
            moved += taken
            if moved.min() >= _SETTLING_MOVES and np.isfinite(present).all():
                break
        if not np.isfinite(present).all():
            return None
        outside = float(np.mean(~(ratios > offset - 6)))
        unseen = math.inf if patch else outside ** (1 + min(length, 1.0))
        return Subchains(self._method(kernel, bool(patch)), kernel, (chains, present), seed, unseen)

    def _run_chains(self, modes: Sequence[Frame], chains: int, thoroughly: bool) -> None:
        with _on_a_cheap_level():
            if not self._pools:
                density = self._choice.fit.density(self._oracle.prior)
                self._pools = new_pools(density, modes, chains, self._generator)
            for pool in self._pools:
                if thoroughly:
                    pool.learn(self._n_eff // len(modes))
                    pool.finish_lessons()
                else:
                    pool.arrive()

    def _evaluate_batch(self, count: int) -> float:
        """Returns the error of the present correction at these points, which it has not seen."""
        each = max(count // len(self._pools), 16)
        with _on_a_cheap_level():
            points = np.vstack([pool.spread_out(each) for pool in self._pools])
        self._batches.append((points, self._oracle.evaluate(points)))
        return spread(self._ratios(self._pools[0].density, *self._batches[-1]))

    def _ratios(self, cheap: Density, points: Array, exact: Evaluations) -> Array:
        with np.errstate(invalid="ignore"):
            return exact.values + log_prior(cheap.prior, points) - cheap.rows(points).values

    def _correct(self, keep_earlier: bool) -> None:
        """Fit every level, and move the chains to the one that promises the least cost."""
        batches = self._batches if keep_earlier else self._batches[-2:]
        points, values = (
            np.vstack([b[0] for b in batches]),
            np.hstack([b[1].values for b in batches]),
        )
        parts = [b[1].residuals for b in batches if b[1].residuals is not None]
        exact = Evaluations(values, np.vstack(parts) if len(parts) == len(batches) else None)
        frame = Frame.diagonal(points.mean(axis=0), np.maximum(points.std(axis=0), 1e-150))
        if len(self._pools) == 1:
            frame = self._pools[0].plain.frame
        needs = min(self._pools[0].sample_calls[self._pools[0].best], 200.0)

        def price(choice: Choice) -> tuple[float, float]:
            cost = costs.best_subchain(choice.speed, choice.error, needs)[1]
            cost *= (0.8 if choice.level == self.index else 1) * (
                1 if choice.coarser is None else 1.1
            )
            return cost if choice.error < 10 else math.inf, choice.error

        previous, self._choice = self.index, min(self._choices(points, exact, frame), key=price)
        with _on_a_cheap_level():
            for pool in self._pools:
                pool.switch_to(self._choice.fit.density(self._oracle.prior), previous == self.index)

    def _choices(self, points: Array, exact: Evaluations, frame: Frame) -> Iterator[Choice]:
        """Each level alone, and with the help of the one before it."""
        levels, coarser = self._oracle.levels, None
        for index, speed in sorted(self._speeds.items()):
            pairs = Pairs(points, evaluate_level(levels[index], points), exact)
            yield (alone := Choice(index, *correct(levels[index], pairs, frame), speed))
            if coarser is not None and levels[index].residuals and alone.error > _GOOD_ERROR / 2:
                together = 1 / (1 / speed + 1 / self._speeds[coarser])
                yield Choice(
                    index, *extrapolate(levels[index], levels[coarser], pairs), together, coarser
                )
            coarser = index

    def _method(self, kernel: Delayed, patched: bool) -> str:
        levels = len(self._oracle.levels)
        name = "the approximation" if levels == 1 else f"approximation {self.index}"
        coarser, how = self._choice.coarser, self._choice.fit.description
        how += "" if coarser is None else f" and on those of approximation {coarser}"
        others = [str(index) for index in range(levels) if index not in (self.index, coarser)]
        return (
            f"Delayed acceptance through {name}, {how} (the sd of its log-error "
            f"is {self._error:.2g}), with subchains of {kernel.sweep.description}."
            + (" Where it fails, the exact level stands in." if patched else "")
            + (f" Left out, as not paying: approximation {', '.join(others)}." if others else "")
        )
