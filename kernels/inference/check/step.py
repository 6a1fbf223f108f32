"""Decide whether what was learnt may be sampled with, or must go back to the fit."""

import numpy as np

from daslice.kernels.inference.check import tolerance
from daslice.kernels.inference.check.bases import find_base
from daslice.kernels.inference.check.tails import Audit, audit, too_light
from daslice.kernels.inference.fit.emulated_level import EmulatedLevelTraining
from daslice.kernels.inference.fit.levels import LevelTraining
from daslice.kernels.inference.fit.slice_warm_up import SliceWarmUp
from daslice.kernels.inference.fit.step import POOLED_CHAINS, allowance
from daslice.kernels.inference.fit.training import Training
from daslice.kernels.inference.sample.independence import IndependenceChains
from daslice.kernels.inference.state import State, Step

_CHAINS = 4
_WALKERS = 16, 96  # between these, a step of theirs costs 1% of what the draws will
_LAST_AUDIT_SHARE = 0.7  # of a small budget's rest, at most: it usually takes a third of that
_LEAST_EFFICIENCY = 0.01  # below it, slice sampling is as cheap and safer
_CALLS_TO_WARM_UP = 3000  # a dimension, about what slice sampling needs before its first draw
_MOST_FAILED_CHECKS = 6  # then the run goes on with a warning


def check(state: State) -> Step:
    learner = state.learner
    if isinstance(learner, Training) and not state.chains and (base := find_base(state, learner)):
        state.search.optima.append(base)
        state.begin_fit([*state.modes, base])
        return Step.FIT
    if state.checked and tolerance.is_audit_due(state):
        proposal = state.checked.proposal
        found = tolerance.audit_surrogate(state, proposal, state.oracle.calls_left / 2)
        tolerance.note_audit(state, proposal, found, is_of_surrogate=True)
        return state.step
    if isinstance(learner, SliceWarmUp):  # its moves are local and exact already
        state.keep(learner.kept_chains())
    elif isinstance(learner, EmulatedLevelTraining):
        if not (chains := learner.kept_chains(state.plan.chains or POOLED_CHAINS)):
            state.learner = learner.regression
            return Step.FIT
        state.keep(chains)
    elif isinstance(learner, LevelTraining):
        if not (chains := learner.kept_chains()):
            state.learner = learner if learner.speeds else None
            return Step.FIT
        state.keep(chains)
    else:
        assert learner
        return _check_tails(state, learner)
    return Step.SAMPLE


def may_learn_again(state: State, training: Training) -> bool:
    is_affordable = allowance(state) > 0.3 * training.calls + 64
    return is_affordable and training.failed_checks < _MOST_FAILED_CHECKS


def _check_tails(state: State, training: Training) -> Step:
    generator, proposal, chains = state.generator, training.best.proposal, state.chains
    can_warm_up = state.oracle.calls_left > _CALLS_TO_WARM_UP * state.oracle.dim
    if chains is None and training.best.efficiency < _LEAST_EFFICIENCY and can_warm_up:
        state.learner = state.checked = None
        return Step.FIT
    if not (isinstance(chains, IndependenceChains) and chains.proposal is proposal):
        chains = None
    if chains is None and tolerance.is_short(state):
        most = _LAST_AUDIT_SHARE * state.oracle.calls_left
        found = tolerance.audit_surrogate(state, proposal, most)
    else:
        found = _audit_for_chains(state, training, chains)
    if found.has_failed and may_learn_again(state, training):
        learn_again(state, training, has_failed=True)
        return Step.FIT
    if chains is None:
        points, values = training.starts(state.plan.chains or _CHAINS, generator)
        typical = training.typical_log_weight() - proposal.log_integral(generator)
        chains = IndependenceChains(state.posterior, proposal, found, points, values, typical)
        state.keep(chains)
    worst = max(found, chains.audit, key=lambda one: one.missed)
    is_unmeasured = found.is_unmeasured or chains.audit.is_unmeasured
    chains.audit = worst._replace(level=found.level, moves=found.moves, is_unmeasured=is_unmeasured)
    chains.audited = len(chains.log_ratios)
    return Step.SAMPLE


def _audit_for_chains(state: State, training: Training, chains: IndependenceChains | None) -> Audit:
    generator, proposal = state.generator, training.best.proposal
    log_mass = chains.evidence().log if chains else training.log_mass()
    # Mass that is missed lowers the efficiency, and must not loosen the check thereby.
    efficiency = max(chains.efficiency if chains else 0, *training.best.efficiencies[-3:], 0.01)
    usual = log_mass - proposal.log_integral(generator)
    level = too_light(usual, efficiency)
    lowest, most = training.lowest_typical(), state.oracle.calls_left / 5
    count = int(np.clip(0.01 * state.plan.n_eff / efficiency, *_WALKERS))
    found = audit(state.posterior, proposal, log_mass, level, lowest, count, most, generator)
    return training.judged(found)


def learn_again(state: State, training: Training, has_failed: bool) -> None:
    """The draws so far become training data."""
    if isinstance(state.chains, IndependenceChains) and len(drawn := state.chains.drawn()):
        training.drawn.append(drawn)
        training.calls += len(drawn)
        training.best.efficiencies.append(max(state.chains.efficiency, 0.0))
    state.keep(None)
    if has_failed:
        training.reject(training.best, state.generator)
    else:
        training.rounds_due = 1
        training.refit(state.generator)
