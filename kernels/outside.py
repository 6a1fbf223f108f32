"""Chains of a user's own samplers, with their calls counted as the built-in samplers' are."""

import hashlib
import json
import math
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from daslice.kernels.arrays import Array, Arrays, as_number, real_array, show
from daslice.kernels.chain import Chain
from daslice.kernels.engine.clock import asleep_seconds
from daslice.kernels.errors import InputError, SamplingError
from daslice.kernels.kernel import Target
from daslice.kernels.target.quantities import Quantities

_REMEMBERED = 1000  # of the latest evaluations, which cost nothing if they are asked for again
_BUFFER_ROWS = 256


@dataclass(frozen=True)
class OutsideSpec:
    """All that the draws of a user's sampler depend on."""

    target: Target
    kind: Literal["step", "chain"]
    function: Callable[..., Any]
    x0: Array
    entropy: tuple[int, ...]
    burn_in: int
    quantities: Quantities

    def start(self, snapshot: Arrays | None = None) -> "StepChain | WholeChain":
        return StepChain(self, snapshot) if self.kind == "step" else WholeChain(self)


class CountedTarget:
    """The posterior as a user's sampler sees it: log_prior(x) + log_likelihood(x).

    At the exact level, `approx` is the log-likelihood itself, and the two share their calls.
    """

    def __init__(self, target: Target, dim: int) -> None:
        self._target, self._dim = target, dim
        self.counts = [0] * len(target.levels)
        self._values: OrderedDict[tuple[int, bytes], float] = OrderedDict()

    def log_prior(self, x: Any) -> float:
        """Up to a constant."""
        return float(self._target.log_prior(self._point(x)))

    def log_likelihood(self, x: Any) -> float:
        return self._value(len(self.counts) - 1, self._point(x))

    def approx(self, x: Any) -> float:
        """The cell's cheap log-likelihood."""
        return self._value(0, self._point(x))

    def _point(self, x: Any) -> Array:
        point = np.array(x, dtype=np.float64, ndmin=1)
        if point.shape != (self._dim,):
            raise ValueError(f"target takes one point of shape ({self._dim},), not {point.shape}")
        return point

    def _value(self, level: int, x: Array) -> float:
        key = level, _digest(x)
        if key in self._values:
            self._values.move_to_end(key)
            return self._values[key]
        name = "the log-likelihood" if level == len(self.counts) - 1 else "the approximation"
        self.counts[level] += 1
        try:
            value = self._target.levels[level](x.copy())
        except Exception as error:
            error.add_note(f"The model was evaluated at x = {show(x)}")
            raise
        value = float(value) if isinstance(value, float) else as_number(value, name)
        if not value < math.inf:  # a sampler's comparisons would pass over a NaN
            raise SamplingError(
                f"{name} is {value} at x = {show(x)}. It must be finite, or -inf outside the "
                "support."
            )
        self._values[key] = value
        if len(self._values) > _REMEMBERED:
            self._values.popitem(last=False)
        return value

    def known_at(self, x: Array) -> list[float]:
        """Each level's value, or NaN."""
        digest = _digest(x)
        return [self._values.get((level, digest), math.nan) for level in range(len(self.counts))]

    def know_only(self, x: Array, values: list[float]) -> None:
        digest = _digest(x)
        self._values = OrderedDict(
            ((level, digest), value) for level, value in enumerate(values) if not math.isnan(value)
        )


class _Spending:
    """The time and the calls of one part of a chain: its burn-in, or its kept draws."""

    def __init__(self, totals: Array | None = None) -> None:
        self.totals = np.zeros(5) if totals is None else totals.copy()

    @contextmanager
    def counting(self, target: CountedTarget) -> Iterator[None]:
        before = self._now(target)
        yield
        self.totals += self._now(target) - before

    @staticmethod
    def _now(target: CountedTarget) -> Array:
        *cheap, exact = target.counts
        clocks = time.thread_time(), time.perf_counter(), asleep_seconds()
        return np.array([*clocks, exact, sum(cheap)])

    def costs_after(self, burn_in: "_Spending") -> dict[str, Any]:
        cpu, wall, asleep, exact, cheap = self.totals.tolist()
        burn_in_cpu, _, _, burn_in_exact, _ = burn_in.totals.tolist()
        return {
            "cpu_time": cpu,
            "wall_time": wall,
            "exact_evals": int(exact),
            "approx_evals": int(cheap),
            "burn_in_cpu_time": burn_in_cpu,
            "burn_in_exact_evals": int(burn_in_exact),
            "waiting_share": asleep / max(wall, 1e-9),
            "doubts": [],
        }


class StepChain:
    """Repeats step(rng, x, target). Like `Chain`, it can stop and resume at any step."""

    def __init__(self, spec: OutsideSpec, snapshot: Arrays | None) -> None:
        self._spec, self._target = spec, CountedTarget(spec.target, len(spec.x0))
        self._rng = np.random.default_rng(spec.entropy)
        self._rows = np.tile(spec.x0, (_BUFFER_ROWS, 1))
        if snapshot is None:
            self.x, self.steps = spec.x0.copy(), 0
            self._burn_in, self._kept = _Spending(), _Spending()
            with self._burn_in.counting(self._target):
                self._target.approx(self.x)
                self._target.log_likelihood(self.x)
        else:
            self.x, self.steps = snapshot["state"].copy(), int(snapshot["position"])
            self._burn_in, self._kept = map(_Spending, snapshot["spent"])
            self._rng.bit_generator.state = json.loads(snapshot["generator"].item())
            self._target.know_only(self.x, snapshot["values"].tolist())

    def costs(self) -> dict[str, Any]:
        return self._kept.costs_after(self._burn_in)

    def snapshot(self) -> Arrays:
        return {
            "state": self.x.copy(),
            "position": np.array(self.steps),
            "values": np.array(self._target.known_at(self.x)),
            "generator": np.array(json.dumps(self._rng.bit_generator.state)),
            "spent": np.array([self._burn_in.totals, self._kept.totals]),
        }

    def advance(self, draws: int, thin: int = 1, seconds: float = math.inf) -> Arrays:
        """See `Chain.advance`."""
        deadline, burn_in = time.perf_counter() + seconds, self._spec.burn_in
        trace: dict[str, list[Array]] = defaultdict(list)
        while self.steps < burn_in + draws:
            if self.steps < burn_in:
                self._run(0, burn_in - self.steps, deadline, self._burn_in)
            else:
                # A draw's place in the buffer depends on its index alone, as in `Chain`.
                first = self.steps - burn_in
                rows = self._run(first % _BUFFER_ROWS, draws - first, deadline, self._kept)
                trace["f"].append(self._spec.quantities(self._rows, rows))
                trace["x"].append(self._rows[rows][-first % thin :: thin].copy())
            if time.perf_counter() >= deadline:
                break
        return {name: np.concatenate(parts) for name, parts in trace.items()}

    def _run(self, first_row: int, most: int, deadline: float, spending: _Spending) -> slice:
        """Make at least one step, and return the rows of the buffer that hold the new states."""
        with spending.counting(self._target):
            for row in range(first_row, min(first_row + most, _BUFFER_ROWS)):
                self._step()
                self._rows[row] = self.x
                if time.perf_counter() >= deadline:
                    break
        return slice(first_row, row + 1)

    def _step(self) -> None:
        returned = self._spec.function(self._rng, self.x.copy(), self._target)
        x = np.atleast_1d(_numbers(returned, "step"))
        if x.shape != self.x.shape:
            raise InputError(
                f"step must return the next state, of shape {self.x.shape}, not of shape {x.shape}"
            )
        # All else is forgotten, so that the counts do not depend on where a chain was resumed.
        self._target.know_only(x, self._target.known_at(x))
        self.x, self.steps = x, self.steps + 1


class WholeChain:
    """Calls chain(rng, x0, target, draws) once. Its own warm-up counts among its kept steps."""

    def __init__(self, spec: OutsideSpec) -> None:
        self._spec, self._target = spec, CountedTarget(spec.target, len(spec.x0))
        self._spending = _Spending()
        self.x, self.steps = spec.x0, 0

    def costs(self) -> dict[str, Any]:
        return self._spending.costs_after(_Spending())

    def snapshot(self) -> Arrays:
        return {"state": self.x.copy()}

    def advance(self, draws: int, thin: int = 1, seconds: float = math.inf) -> Arrays:
        """Make all the draws, however long that takes."""
        spec, dim = self._spec, len(self._spec.x0)
        ours, numpys = np.random.SeedSequence(spec.entropy).spawn(2)
        np.random.seed(numpys.generate_state(4))  # emcee and its like draw from the global state
        with self._spending.counting(self._target):
            returned = spec.function(
                np.random.default_rng(ours), self.x.copy(), self._target, draws
            )
        states = _numbers(returned, "chain")
        if states.ndim != 2 or states.shape[1] != dim or len(states) < draws:
            raise InputError(
                f"chain must return an array on (draw, dim), of shape ({draws}, {dim}), "
                f"not of shape {states.shape}"
            )
        states = states[-draws:]
        self.x, self.steps = states[-1], spec.burn_in + draws
        return trace_of(states, spec.quantities, thin)


AnyChain = Chain | StepChain | WholeChain


def trace_of(states: Array, quantities: Quantities, thin: int) -> Arrays:
    """The trace of a chain whose states have come all at once."""
    blocks = np.array_split(states, -(-len(states) // _BUFFER_ROWS))
    f = np.concatenate([quantities(block, slice(None)) for block in blocks])
    return {"f": f, "x": states[::thin].copy()}


def _numbers(returned: Any, kind: str) -> Array:
    if returned is None:
        raise InputError(f"{kind} returned None: it lacks a return statement")
    numbers = np.array(real_array(returned, f"what {kind} returns"))
    if not np.isfinite(numbers).all():
        raise InputError(f"{kind} returned a state with NaN or infinity in it")
    return numbers


def _digest(x: Array) -> bytes:
    return hashlib.blake2b(x.tobytes(), digest_size=16).digest()
