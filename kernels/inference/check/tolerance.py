"""When the surrogate itself is the answer: under a tolerance, or a budget too small for chains."""

import math
from dataclasses import replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.check.surrogate_error import CheckedSurrogate
from daslice.kernels.inference.check.tails import Audit, audit, too_light
from daslice.kernels.inference.fit.training import SMALLEST_ROUND, Training
from daslice.kernels.inference.state import State, Step
from daslice.kernels.surrogates.proposal import Proposal

_ENOUGH_FOR_CHAINS = 1000  # calls: with so many left, chains are about as good as any surrogate
_MARGIN = math.log(2)  # below the chains' level. Lower ratios show in the check's own draws
_WALKERS = 8  # more find a fainter tail, and are a large share of a few hundred calls
_LEAST_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 16_000, 10**6, 2**25


def is_short(state: State) -> bool:
    """Whether the calls that are left cannot pay for exact chains."""
    return state.oracle.calls_left < min(state.plan.n_eff, _ENOUGH_FOR_CHAINS)


def surrogate_draws(state: State) -> int:
    """How many a result gets: so many that their own error is about half of the tolerance."""
    plan, solver = state.plan, state.oracle.solver
    wanted = max(_LEAST_DRAWS, (6 / (plan.tolerance or 1)) ** 2, plan.n_eff)
    width = state.oracle.dim + (solver.size if solver and plan.keeps_outputs else 0)
    return int(min(wanted, _MOST_DRAWS, max(_MOST_NUMBERS / width, plan.n_eff)))


def present_error(state: State) -> float:
    return state.checked.bound(surrogate_draws(state)) if state.checked else math.inf


def is_met(state: State) -> bool:
    checked = state.checked
    return bool(checked and checked.is_audited and checked.tails == "checked" and _is_within(state))


def is_audit_due(state: State) -> bool:
    return bool(state.checked and not state.checked.is_audited and _is_within(state))


def _is_within(state: State) -> bool:
    return state.step != Step.SEARCH and present_error(state) <= (state.plan.tolerance or 0)


def is_worth_learning(state: State, training: Training) -> bool:
    """Whether to go on for the surrogate's sake. Its error falls about as one over the calls."""
    if is_short(state):
        return True
    if not (tolerance := state.plan.tolerance):
        return False
    chains_cost = state.plan.n_eff / max(training.best.efficiency, 0.1)
    still_needed = training.calls * max(present_error(state) / tolerance - 1, 0.3)
    return len(training.progress) < 4 or max(still_needed, training.calls) < chains_cost


def further_draws(state: State, most: float) -> int:
    """How many more would show that the present surrogate is good enough, or 0 if over `most`.

    A refit would throw its check away.
    """
    checked, tolerance = state.checked, state.plan.tolerance
    if not (checked and tolerance) or checked.is_audited:
        return 0
    most = min(most, max(len(checked.rows), 2 * SMALLEST_ROUND))  # about what a refit's check costs
    counts = range(SMALLEST_ROUND, int(most) + 1, SMALLEST_ROUND)
    next_look, draws = replace(checked, look=checked.look + 1), surrogate_draws(state)
    return next((count for count in counts if next_look.bound(draws, count) <= tolerance), 0)


def record(state: State, proposal: Proposal, points: Array, values: Array) -> None:
    """Fresh draws from a proposal, and their log-posterior, check its surrogate."""
    old, parameters = state.checked, state.oracle.parameters
    is_same = old is not None and old.proposal is proposal
    new = (old if old and is_same else _unchecked(state, proposal)).with_draws(
        points, values, parameters
    )
    if old and old.estimate < (state.plan.tolerance or 0):
        # Looks at a growing sample are so alike that only a doubling counts as another.
        doubles = len(new.rows).bit_length() > len(old.rows).bit_length()
        state.looks += not is_same or doubles
    state.checked = replace(new, look=state.looks + 1)


def audit_surrogate(state: State, proposal: Proposal, most_calls: float) -> Audit:
    """The check of the tails, against the surrogate and at a lower level than chains need."""
    training, surrogate, generator = state.learner, proposal.undefended, state.generator
    assert isinstance(training, Training)
    log_mass = training.log_mass()
    usual = log_mass - surrogate.log_integral(generator)
    level, lowest = too_light(usual, 1.0), training.lowest_typical()
    found = audit(
        state.posterior,
        surrogate,
        log_mass,
        level,
        lowest,
        _WALKERS,
        most_calls,
        generator,
        _MARGIN,
    )
    return training.judged(found)


def note_audit(state: State, proposal: Proposal, found: Audit, is_of_surrogate: bool) -> None:
    checked = state.checked
    if checked is None or checked.proposal is not proposal:
        return
    if found.missed > checked.missed:  # each audit can only miss some of it
        parameters = state.oracle.parameters(np.ascontiguousarray(found.places[:, :-1]))
        checked = checked.with_missed(parameters, found.places[:, -1])
    if found.is_unmeasured:
        checked = replace(checked, tails="unmeasured")
    elif checked.tails == "unchecked" and not found.is_cut_short:
        checked = replace(checked, tails="checked")
    state.checked = replace(checked, is_audited=checked.is_audited or is_of_surrogate)


def _unchecked(state: State, proposal: Proposal) -> CheckedSurrogate:
    """With random numbers of its own, so that measuring changes no draw."""
    seed = [state.plan.seed, len(state.posterior.table), 1]
    return CheckedSurrogate.unchecked(proposal, state.oracle.parameters, seed)
