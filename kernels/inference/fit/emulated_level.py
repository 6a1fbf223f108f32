"""Train an emulator of the outputs as a cheap level, where no envelope can follow its posterior.

In many dimensions a thin, curved posterior defeats rejection sampling, but not subchains. Each
round solves at the states of chains on the emulator, and refits it.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.check.holes import STUDENT_SHARE, WithTails
from daslice.kernels.inference.fit import costs
from daslice.kernels.inference.fit.training import Training
from daslice.kernels.inference.sample.emulated_trajectories import EmulatedTrajectories
from daslice.kernels.inference.sample.kept import Trace
from daslice.kernels.inference.sample.slices import Slices
from daslice.kernels.inference.sample.subchains import Delayed, Subchains
from daslice.kernels.inference.sample.sweep import Chains, Sweep
from daslice.kernels.learning.reference import Reference
from daslice.kernels.learning.transport_start import frame_of
from daslice.kernels.surrogates.corrected_level import spread
from daslice.kernels.surrogates.emulated_likelihood import EmulatedLikelihood, EmulatedPosterior
from daslice.kernels.surrogates.emulator_fit import MOST_MIXED_DIMENSIONS, EmulatorFit
from daslice.kernels.surrogates.fit import depth_of_bulk
from daslice.kernels.target.frame import Frame

_MOST_POINTS = 2500  # of the emulator: more fit better, and slow down the subchains
_WALKERS, _STEPS_A_STAGE, _MOST_STAGES, _STEPS_A_STATE = 32, 24, 6, 2
_SETTLED = 0.15  # the change in the log of any scale, over a stage of the walkers
_FIRST_ROUND, _GROWTH, _LARGEST_ROUND = 6, 0.3, 800  # the first is for each dimension
_LEARNING_SHARE = 0.35  # of the solves that sampling would take
_LEAST_GAIN = 0.9  # in the error, over three rounds
_MOST_ERROR = 1.6  # the sd of log(exact / emulated), beyond which chains would stick for long
_HELD_BACK = 0.7  # of the efficiency that the emulator's error allows
_TRAJECTORIES = 3, 16  # in a subchain: between these, enough to forget its start
_ELLIPSES = 0.05  # beside them, to leave places where the force is wrong
_TAIL = 8.0  # of a Student-t that keeps the cheap level positive
_ADVICE = "Give a coarse solver as approx, or the plain log-likelihood in place of the outputs."


def would_pay(training: Training) -> bool:
    """Whether its emulator is good enough, and the envelope is what holds it back."""
    best, fit = training.best, training.best.proposal.fit
    if training.has_tried_subchains or len(training.progress) < 2 or len(training.frames) > 1:
        return False
    if not isinstance(fit, EmulatorFit) or len(training.frames[0].centre) <= MOST_MIXED_DIMENSIONS:
        return False
    error = max(one.emulator.error if one.emulator else math.inf for one in fit.regressions)
    return error < _MOST_ERROR and best.efficiency * costs.exact_a_sample(error) < _HELD_BACK


@dataclass
class EmulatedLevelTraining:
    regression: Training  # which goes on if this fails
    likelihood: EmulatedLikelihood
    frame: Frame  # of the latest states
    points: Array  # at which solves were made, and from which the walkers go on
    generator: np.random.Generator
    leap: float = 0.2
    errors: list[float] = field(default_factory=list)  # of each round, before it was learnt from
    solves: int = 0
    forgetting: float = 1.0  # of one trajectory: one minus the slowest autocorrelation

    @classmethod
    def after(cls, regression: Training, generator: np.random.Generator) -> "EmulatedLevelTraining":
        fit, regression.has_tried_subchains = regression.best.proposal.fit, True
        assert isinstance(fit, EmulatorFit)
        likelihood, points = fit.regressions[0], regression.starts(_WALKERS, generator)[0]
        new = cls(regression, likelihood, likelihood.frame, points, generator)
        new._refit()
        return new

    @property
    def _density(self) -> EmulatedPosterior:
        return EmulatedPosterior(self.likelihood, self.regression.posterior.prior)

    def advance(self, n_eff: int) -> bool:
        """One round. Says whether more would cost more solves than they save."""
        exact = self.regression.posterior
        count = min(max(_FIRST_ROUND * self.points.shape[1], _GROWTH * self.solves), _LARGEST_ROUND)
        states, emulated = self._states(min(count, exact.calls_left / 4))
        ratios = exact(states) - emulated
        self.errors.append(error := spread(ratios))
        self.solves += len(states)
        if error == math.inf:
            return True
        # Walkers that were led astray go on from the states of the others.
        sound = states[ratios >= np.quantile(ratios[np.isfinite(ratios)], 0.25)]
        self.points = self.generator.choice(sound, _WALKERS)
        self._refit()
        pays = self.solves < _LEARNING_SHARE * n_eff * (costs.exact_a_sample(error) - 1)
        is_gaining = min(self.errors[-3:]) < _LEAST_GAIN * min(self.errors[:-3], default=math.inf)
        # The first round's walkers have not yet spread beyond the envelope.
        goes_on = len(self.errors) < 2 or (pays and is_gaining)
        return not (goes_on and exact.calls_left > 4 * self.solves)

    def kept_chains(self, count: int) -> Subchains | None:
        """None if the emulator is too poor."""
        if not self.errors[-1] < _MOST_ERROR:
            return None
        exact, student = self.regression.posterior, Reference(self.frame, _TAIL)
        log_mass = np.quantile(self._density(self.points) - student.log_density(self.points), 0.1)
        cheap = WithTails(self._density, [(student, math.log(STUDENT_SHARE) + float(log_mass))])
        mover = replace(self._trajectories(), adapts=False)
        steps = round(float(np.clip(1.5 / self.forgetting, *_TRAJECTORIES)))
        sweep = Sweep([student], [(mover, steps, Slices(student), _ELLIPSES)], steps, np.ones(1))
        points = np.resize(self.points, (count, self.points.shape[1]))
        chains = Chains(points, cheap(points), np.zeros(count, np.intp))
        method = (
            "Delayed acceptance through an emulator of the solver's outputs (the sd of its "
            f"log-error is {self.errors[-1]:.2g}), with subchains of {sweep.description}"
        )
        ratios, seed = exact(points) - chains.values, int(self.generator.integers(2**63))
        kernel = Delayed(cheap, exact, sweep)
        return Subchains(method, kernel, chains, ratios, 0.0, seed, advice=_ADVICE)

    def _trajectories(self) -> EmulatedTrajectories:
        prior, x = self.regression.posterior.prior, self.points[0]
        return EmulatedTrajectories.about(self.likelihood, prior, self.frame, x, self.leap)

    def _walk(self, records: int, steps: int) -> Trace:
        mover, density, points = self._trajectories(), self._density, self.points
        trace = mover.move(density, points, density(points), records, steps, self.generator)
        self.leap, self.points = mover.leap, trace.points[:, -1]
        return trace

    def _settle(self) -> None:
        """Let the walkers spread over the emulator's posterior, and take its shape from them."""
        for _ in range(_MOST_STAGES):
            states, before = self._walk(_STEPS_A_STAGE, 1).points, self.frame.scales()
            if len(np.unique(states[..., 0])) < 4 * len(before):
                continue
            self.frame = frame_of(np.vstack(list(states)), self.frame)
            jumps = (np.diff(states, axis=1) ** 2).mean(axis=(0, 1))
            self.forgetting = float((jumps / states.var(axis=(0, 1))).min() / 2)
            if np.abs(np.log(self.frame.scales() / before)).max() < _SETTLED:
                return

    def _states(self, count: float) -> tuple[Array, Array]:
        """About so many distinct ones, and their emulated log-posterior."""
        self._settle()
        trace = self._walk(math.ceil(max(count, 1) / _WALKERS), _STEPS_A_STATE)
        states, rows = np.unique(np.vstack(list(trace.points)), axis=0, return_index=True)
        return states, trace.values.ravel()[rows]

    def _refit(self) -> None:
        points, values = self.regression.posterior.seen(with_differences=True)
        floor = values.max() - depth_of_bulk(points.shape[1])
        self.likelihood = self.likelihood.refitted(self.frame, points, values, floor, _MOST_POINTS)
