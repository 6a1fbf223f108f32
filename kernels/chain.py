"""One chain: burn-in, then the kept draws, in pieces that can stop and resume at any step."""

import math
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array, Arrays
from daslice.kernels.checks.watch import Watch
from daslice.kernels.engine.clock import asleep_seconds
from daslice.kernels.engine.walker import Walker
from daslice.kernels.faults import CollapseError
from daslice.kernels.kernel import Target
from daslice.kernels.learning.adaptation import Adaptation
from daslice.kernels.method import Method
from daslice.kernels.target.quantities import Quantities
from daslice.kernels.target.taps import taps_of

OPENING_STEPS = 10_000
_BUFFER_ROWS = 256
_SECONDS_A_RUN = 0.05  # between looks at the deadline, and chances for Ctrl-C


@dataclass(frozen=True)
class ChainSpec:
    """All that a chain's draws depend on."""

    target: Target
    method: Method
    x0: Array
    entropy: tuple[int, ...]
    burn_in: int
    quantities: Quantities

    def __post_init__(self) -> None:
        # Here, because whoever runs the chain may wrap its levels, which hides their form.
        if self.method.learns_correction and len(taps := taps_of(self.target.levels)) > 1:
            object.__setattr__(self, "target", replace(self.target, levels=taps, taps=taps))

    def start(self, snapshot: Arrays | None = None) -> "Chain":
        return Chain(self, snapshot)


class Chain:
    def __init__(self, spec: ChainSpec, snapshot: Arrays | None = None) -> None:
        spec.method.check(spec.target, len(spec.x0), spec.burn_in)
        self._spec, self._dim = spec, len(spec.x0)
        self._adaptation = Adaptation(spec.target, spec.method, spec.burn_in, self._dim)
        prior = spec.target.prior
        scales = prior.scales() if prior else np.full(self._dim, float(spec.method.width))
        self._watch, self._run_length = Watch(spec.x0, scales), 1
        self._waiting = np.zeros(2)  # seconds asleep, and in all
        if snapshot is None:
            self._stage = self._stage_steps = 0
            self._burn_in_cost = np.zeros(2)  # CPU seconds and exact evaluations
            self._enter_stage()
            self._walker.start(spec.x0)
            self._adaptation.observe_start(spec.x0, self._walker.log_likelihood)
        else:
            self._stage, self._stage_steps = snapshot["position"].tolist()
            self._burn_in_cost = snapshot["burn_in_cost"].copy()
            self._waiting += snapshot.get("waiting", 0.0)
            self._adaptation.restore(snapshot)
            self._watch.restore(snapshot)
            self._enter_stage()
            self._walker.restore(snapshot)

    @property
    def x(self) -> Array:
        return self._walker.x

    @property
    def steps(self) -> int:
        """Steps made, burn-in included."""
        return sum(self._adaptation.lengths[: self._stage]) + self._stage_steps

    def costs(self) -> dict[str, Any]:
        """Totals over the kept draws, what burn-in cost, and reasons to doubt the draws."""
        evaluations = self._walker.evaluations
        return {
            "cpu_time": self._walker.cpu_time,
            "wall_time": self._walker.wall_time,
            "exact_evals": evaluations[-1],
            "approx_evals": sum(evaluations[:-1]),
            "level_evals": evaluations,
            "burn_in_cpu_time": float(self._burn_in_cost[0]),
            "burn_in_exact_evals": int(self._burn_in_cost[1]) + 1,  # with the last stage's start
            "waiting_share": float(self._waiting[0] / max(self._waiting[1], 1e-9)),
            "doubts": self._watch.doubts(self._walker),
        }

    def snapshot(self) -> Arrays:
        return {
            "position": np.array([self._stage, self._stage_steps]),
            "burn_in_cost": self._burn_in_cost.copy(),
            "waiting": self._waiting.copy(),
            **self._adaptation.snapshot(),
            **self._watch.snapshot(self._walker),
            **self._walker.snapshot(),
        }

    def advance(self, draws: int, thin: int = 1, seconds: float = math.inf) -> Arrays:
        """Go on toward `draws` kept draws for about `seconds`, and return the new trace.

        Its keys, where there is anything to give: "f", a column a quantity; "control", their
        control variates; "x", the states whose index is a multiple of `thin`; and in one
        dimension "opening", the loop's rows for the first steps of burn-in.
        """
        began, asleep = time.perf_counter(), asleep_seconds()
        trace: dict[str, list[Array]] = defaultdict(list)
        lengths = [*self._adaptation.lengths, draws]
        while self.steps < self._spec.burn_in + draws:
            if self._stage_steps == lengths[self._stage]:
                self._next_stage()
                continue
            first, rows = self._stage_steps, self._run(lengths[self._stage] - self._stage_steps)
            if self._stage == len(lengths) - 1:
                self._keep(trace, first, rows, thin)
            else:
                self._adaptation.observe(self._stage, first, self._rows[rows])
                if self._dim == 1 and not self._spec.method.adapt and first < OPENING_STEPS:
                    trace["opening"].append(self._rows[rows][: OPENING_STEPS - first].copy())
            self._watch.look(self._walker, self.steps, self.steps - self._spec.burn_in)
            if time.perf_counter() - began >= seconds:
                break
        self._waiting += (asleep_seconds() - asleep, time.perf_counter() - began)
        return {name: np.concatenate(parts) for name, parts in trace.items()}

    def _run(self, most: int) -> slice:
        # A step's place in the buffer depends on its index alone, so f rounds the same way
        # wherever the chain was interrupted.
        start, walker, made = self._stage_steps % len(self._rows), self._walker, self.steps
        most = min(most, self._watch.steps_until_look(walker, made, made - self._spec.burn_in))
        rows = slice(start, min(start + min(most, self._run_length), len(self._rows)))
        before, may_be_cornered = walker.wall_time, self._watch.may_be_cornered(walker, made)
        try:
            walker.run(self._rows[rows], self._cheap_draws[rows])
        except CollapseError:
            if not (may_be_cornered and self._watch.leave_corner(walker, least_bounds=1)):
                raise
            walker.run(self._rows[rows], self._cheap_draws[rows])
        steps = rows.stop - rows.start
        affordable = _SECONDS_A_RUN * steps / max(walker.wall_time - before, 1e-9)
        self._run_length = max(1, min(4 * self._run_length, _BUFFER_ROWS, int(affordable)))
        self._stage_steps += steps
        return rows

    def _keep(self, trace: dict[str, list[Array]], first: int, rows: slice, thin: int) -> None:
        states, quantities = self._rows[:, : self._dim], self._spec.quantities
        self._watch.see_kept(states[rows], self._rows[rows, self._exact_column])
        trace["f"].append(quantities(states, rows))
        trace["x"].append(states[rows][-first % thin :: thin].copy())
        if self._walker.kernel.random_length:
            size = self._cheap_draws.shape[1]
            wanted = slice(rows.start * size, rows.stop * size)
            with self._walker.clocked():  # unlike f itself, this is a cost of the method
                cheap = quantities(self._cheap_draws.reshape(-1, self._dim), wanted)
            cheap = cheap.reshape(-1, size, cheap.shape[1])
            # The proposal is a uniform pick among the subchain's states, so this has mean 0.
            trace["control"].append(cheap[:, 0] - cheap[:, 1:].mean(axis=1))

    def _next_stage(self) -> None:
        x, learning_began = self.x, time.thread_time()
        self._adaptation.learn(self._stage, self._probe)
        if (modes := self._adaptation.modes_left(self._stage, self._probe)) is not None:
            self._watch.modes = modes
        spent = self._walker.cpu_time + time.thread_time() - learning_began
        self._burn_in_cost += (spent, self._walker.evaluations[-1] + 1)
        self._stage, self._stage_steps = self._stage + 1, 0
        self._enter_stage()
        self._walker.start(x)

    def _probe(self, level: int, x: Array) -> float:
        self._burn_in_cost[1] += level in (-1, len(self._spec.target.levels) - 1)
        return self._spec.target.probe(level, x)

    def _enter_stage(self) -> None:
        kernel = self._adaptation.kernel(self._stage)
        seed = np.random.SeedSequence(self._spec.entropy, spawn_key=(self._stage,))
        self._walker = Walker(kernel, self._dim, seed)
        self._exact_column = self._dim + len(kernel.target.levels)
        cheap = kernel.subchain + 1 if kernel.random_length else 0
        rows = int(np.clip(8 * _BUFFER_ROWS // max(cheap, 1), 1, _BUFFER_ROWS))
        self._rows = np.zeros((rows, self._walker.row_size))
        self._cheap_draws = np.zeros((rows, cheap, self._dim))
        self._rows[:, : self._dim] = self._cheap_draws[:] = self._spec.x0


def join(pieces: list[Arrays]) -> Arrays:
    """Put consecutive parts of a trace together."""
    names = dict.fromkeys(name for piece in pieces for name in piece)
    return {name: np.concatenate([p[name] for p in pieces if name in p]) for name in names}
