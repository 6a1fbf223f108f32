"""Learn in the way that promises the fewest exact evaluations, or else in the next best."""

import math

import numpy as np

from daslice.kernels.inference.check import tolerance
from daslice.kernels.inference.fit import costs, emulated_level
from daslice.kernels.inference.fit.candidates import first_fits
from daslice.kernels.inference.fit.emulated_level import EmulatedLevelTraining
from daslice.kernels.inference.fit.levels import LevelTraining
from daslice.kernels.inference.fit.multifidelity import Multifidelity
from daslice.kernels.inference.fit.slice_warm_up import SliceWarmUp
from daslice.kernels.inference.fit.training import GOOD_ENOUGH, SMALLEST_ROUND, Training
from daslice.kernels.inference.search.climb import Start
from daslice.kernels.inference.state import FEW_DIMENSIONS, Learner, State, Step

REGRESSION, LEVELS, SLICES = "regression", "levels", "slices"
POOLED_CHAINS = 8
_MOST_POOLS = 16
_SHARE = 0.35  # of max_evals, for learning: the rest must pay for the search and the draws
# For the audit and the last check, where no chains can be paid for. More measure the error more
# sharply, and leave less to make it small.
_LAST_CHECK_SHARE, _LAST_CHECK = 0.3, 250
_EASY = 0.4  # an efficiency at which a regression beats subchains on a user's approximation
_MOST_SURPRISES = 2  # that are climbed from; later ones are left to the regression
_TIMED = 7  # exact evaluations for a typical time, even if the first ones were cold
SPEEDS = "speeds of the approximations"


def fit(state: State) -> Step:
    """One round of learning."""
    if state.learner is None:
        state.learner = _next_learner(state)
        return Step.FIT
    learner, oracle = state.learner, state.oracle
    if isinstance(learner, SliceWarmUp):
        return Step.CHECK if learner.advance(oracle.calls_left) else Step.FIT
    if isinstance(learner, EmulatedLevelTraining):
        return Step.CHECK if learner.advance(state.plan.n_eff) else Step.FIT
    if isinstance(learner, LevelTraining):
        is_ready = learner.advance()
        state.learner = learner if learner.speeds else None
        return Step.CHECK if is_ready else Step.FIT
    has_probed = len(learner.progress) > 1  # the first surrogate has not seen its own tails
    if state.checked and has_probed and (count := tolerance.further_draws(state, allowance(state))):
        proposal = state.checked.proposal
        points = proposal.draw(count, state.generator).points
        tolerance.record(state, proposal, points, state.posterior(points))
        learner.calls += count
        return Step.FIT
    is_short = tolerance.is_short(state)
    learner.good_enough = min(GOOD_ENOUGH, (state.plan.tolerance or (0.02 if is_short else 1)) / 2)
    latest, surprise = learner.advance(state.plan.n_eff, allowance(state), state.generator)
    tolerance.record(state, *latest)
    if surprise and state.side_climbs < _MOST_SURPRISES and not state.cheap_search:
        point = state.posterior.circles.unrolled(surprise[0][None])
        value = surprise[1] + float(state.search.landscape.log_prior(point)[0])
        state.search.pending.append(Start(point[0], value))
    if allowance(state) > learner.calls and emulated_level.would_pay(learner):
        state.learner, state.checked = EmulatedLevelTraining.after(learner, state.generator), None
        return Step.FIT
    if learner.wants_network(state.plan.n_eff) and allowance(state) > learner.calls:
        learner.add_network(state.generator)
    if not learner.is_finished(state.plan.n_eff, allowance(state)):
        return Step.FIT
    if allowance(state) >= SMALLEST_ROUND and tolerance.is_worth_learning(state, learner):
        return Step.FIT
    return Step.CHECK


def allowance(state: State) -> float:
    """The exact evaluations that a regression may still learn from."""
    assert isinstance(state.learner, Training)
    budget, left = state.oracle.budget, state.oracle.calls_left
    if tolerance.is_short(state) and not state.draws:
        return left - min(_LAST_CHECK_SHARE * budget, _LAST_CHECK)
    return min(_SHARE * budget - state.learner.calls, left / 2)


def _next_learner(state: State) -> Learner:
    oracle, frames, generator = state.oracle, state.frames, state.generator
    multifidelity = None
    if not state.ways:
        state.ways = [REGRESSION] * bool(first_fits(state.posterior, frames))
        if state.cheap_search and oracle.dim <= FEW_DIMENSIONS:
            multifidelity = _learn_on_approximation(state)
        if oracle.levels:
            is_first = state.cheap_search is not None and multifidelity is None
            state.ways.insert(0 if is_first else len(state.ways), LEVELS)
        state.ways.append(SLICES)
    way, chains = state.ways.pop(0), state.plan.chains or POOLED_CHAINS
    if way == REGRESSION:
        return Training.around(state.posterior, frames, multifidelity, generator)
    frames, n_eff = frames[:_MOST_POOLS], state.plan.n_eff
    if way == SLICES:
        return SliceWarmUp.around(state.posterior, frames, chains, n_eff, generator)
    if SPEEDS not in state.choices:
        nearby = 0.01 * frames[0].colour(generator.standard_normal((_TIMED, oracle.dim)))
        state.posterior.evaluate(frames[0].centre + nearby, are_differences=True)
        state.choices[SPEEDS] = costs.speeds(oracle, frames[0].centre)
    speeds = {index: speed for index, speed in enumerate(state.choices[SPEEDS]) if speed >= 1}
    return LevelTraining(
        state.posterior, list(oracle.levels), speeds, frames, chains, n_eff, generator
    )


def _learn_on_approximation(state: State) -> Multifidelity | None:
    """None if its posterior is hard to fit, for then subchains on it serve better."""
    assert state.cheap_search
    cheap = state.cheap_search.posterior
    frames = [cheap.circles.cut_open_frame(one.frame) for one in state.cheap_search.modes]
    training = Training.around(cheap, frames, None, state.generator)
    most = 2 * state.plan.n_eff / _EASY
    while not training.is_finished(state.plan.n_eff, most - training.calls):
        training.advance(state.plan.n_eff, math.inf, state.generator)
    if training.best.efficiency < _EASY:
        return None
    points, values = cheap.seen()
    inside = np.isfinite(values)
    return Multifidelity(cheap, points[inside], values[inside], frames[0], np.empty(0))
