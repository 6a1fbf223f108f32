"""When the surrogate itself is the answer: under a tolerance, or a budget too small for chains.

The exact test is then left out, and what that costs is measured.
"""

import math
from dataclasses import replace

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.inference.audit.jumps import largest_jump
from daslice.kernels.inference.audit.surrogate_error import LEAST_POINTS, CheckedSurrogate
from daslice.kernels.inference.audit.tails import Audit
from daslice.kernels.inference.learning import Learning
from daslice.kernels.inference.state import State
from daslice.kernels.surrogates.proposal import Proposal

_ENOUGH_FOR_CHAINS = 1000  # calls: with so many left, chains are about as good as any surrogate
_AIM_OF_A_BUDGET = 0.02
_MARGIN = math.log(2)  # below the chains' level. Lower ratios show in the check's own draws
_WALKERS = 8  # more find a fainter tail, and are a large share of a few hundred calls
# Of the calls that are left, at most. Each usually takes about half of that.
_JUMPS_SHARE, _AUDIT_SHARE = 0.5, 0.8
_LEAST_DRAWS, _MOST_DRAWS, _MOST_NUMBERS = 16_000, 10**6, 2**25


def is_the_last_hope(state: State) -> bool:
    """Whether the surrogate must be the answer, as the calls left cannot pay for exact chains."""
    can_be_drawn = state.learning is None or state.learning.tuner.proposal is not None
    is_short = state.oracle.calls_left < min(state.goal.n_eff, _ENOUGH_FOR_CHAINS)
    return can_be_drawn and is_short and not state.steps


def aim(state: State) -> float:
    """The error that the surrogate should get below, for its own draws' sake."""
    return state.goal.tolerance or (_AIM_OF_A_BUDGET if is_the_last_hope(state) else math.inf)


def surrogate_draws(state: State) -> int:
    """How many a result gets: so many that their own error is about half of the tolerance."""
    goal, solver = state.goal, state.oracle.solver
    wanted = max(_LEAST_DRAWS, (6 / (goal.tolerance or 1)) ** 2, goal.n_eff)
    width = state.oracle.dim + (solver.size if solver and goal.keeps_outputs else 0)
    return int(min(wanted, _MOST_DRAWS, max(_MOST_NUMBERS / width, goal.n_eff)))


def present_error(state: State) -> float:
    return state.checked.bound(surrogate_draws(state)) if state.checked else math.inf


def is_met(state: State) -> bool:
    checked = state.checked
    return bool(checked and checked.is_audited and checked.tails == "checked" and _is_within(state))


def is_audit_due(state: State) -> bool:
    return bool(state.checked and not state.checked.is_audited and _is_within(state))


def _is_within(state: State) -> bool:
    search = state.search
    has_all_modes = search.is_finished(state.goal) and not search.has_mode_beyond(state.modes)
    return has_all_modes and present_error(state) <= (state.goal.tolerance or 0)


def would_gain(state: State, learning: Learning) -> bool:
    """Whether learning on would be cheaper than chains. The error falls about as 1 / calls."""
    if is_the_last_hope(state):
        return True
    tolerance, curve = state.goal.tolerance, learning.curve
    if not tolerance or learning.tuner.proposal is None:
        return False
    if state.checked is None or len(curve.calls) < state.settings.trial_rounds:
        return True
    chains_cost = state.goal.n_eff / max(curve.efficiency, 0.1)
    still_needed = state.learning_calls * max(present_error(state) / tolerance - 1, 1.0)
    return still_needed < chains_cost


def further_draws(state: State, most: float) -> int:
    """How many more would show that the checked surrogate is good enough, or 0 if over `most`.

    A refit would throw its measurement away. The first surrogate has not seen its own tails.
    """
    checked, tolerance, unit = state.checked, state.goal.tolerance, state.settings.smallest_round
    if not (checked and tolerance and state.learning) or checked.is_audited:
        return 0
    if len(state.learning.rounds) < 2:
        return 0
    most = min(most, max(checked.count, 2 * unit))  # about what measuring a refit costs
    next_look, draws = replace(checked, look=checked.look + 1), surrogate_draws(state)
    counts = range(unit, int(most) + 1, unit)
    return next((count for count in counts if next_look.bound(draws, count) <= tolerance), 0)


def measure_further(state: State, count: int) -> None:
    assert state.checked
    proposal = state.checked.proposal
    points = proposal.draw(count, state.generator).points
    record(state, proposal, points, state.evaluations(points))
    state.learning_calls += count


def record(state: State, proposal: Proposal, points: Array, log_exact: Array) -> None:
    """Fresh draws from a proposal measure its surrogate. Too few do not displace a measured one."""
    old, parameters = state.checked, state.oracle.parameters
    if old and old.proposal is proposal:
        new = old.with_draws(points, log_exact, parameters)
        # Looks at a growing sample are so alike that only a doubling counts as another.
        is_another_look = new.count.bit_length() > old.count.bit_length()
    elif old and len(points) < LEAST_POINTS:
        return
    else:
        assert state.learning
        # With random numbers of its own, so that measuring changes no draw.
        generator = np.random.default_rng([state.goal.seed, len(state.evaluations), 1])
        unchecked = CheckedSurrogate.unchecked(
            state.learning.route, proposal, parameters, generator
        )
        new, is_another_look = unchecked.with_draws(points, log_exact, parameters), True
    if np.isinf(log_exact[proposal.undefended(points) > proposal(points) - 1]).any():
        state.jump = 1.0  # a wall, where the surrogate has mass
    if old and is_another_look and old.estimate < (state.goal.tolerance or 0):
        state.looks += 1
    state.checked = replace(new, look=state.looks + 1, jump=state.jump)


def audit_surrogate(state: State, proposal: Proposal) -> Audit:
    """The audit of the surrogate without its defences, at a lower level than chains need."""
    assert state.learning
    surrogate, oracle = proposal.undefended, state.oracle
    jump: float | None = state.jump
    if state.jump < 1 and "jumps" not in state.settings.without:
        most_calls = _JUMPS_SHARE * (oracle.calls_left - LEAST_POINTS)
        jump = largest_jump(state.evaluations, surrogate, most_calls, state.generator)
    state.jump = max(state.jump, jump or 0.0)
    most_calls = _AUDIT_SHARE * max(oracle.calls_left - LEAST_POINTS, 0)
    yardstick = state.learning.yardstick(efficiency=1.0)._replace(margin=_MARGIN)
    found = state.run_audit(surrogate, yardstick, _WALKERS, most_calls)
    return found._replace(is_cut_short=found.is_cut_short or jump is None)


def audit_checked_surrogate(state: State) -> None:
    assert state.checked
    proposal = state.checked.proposal
    note_audit(state, proposal, audit_surrogate(state, proposal), is_of_surrogate=True)


def note_audit(state: State, proposal: Proposal, found: Audit, is_of_surrogate: bool) -> None:
    checked = state.checked
    if checked is None or checked.proposal is not proposal:
        return
    if found.missed > checked.missed:  # each audit can only miss some of it
        parameters = state.oracle.parameters(found.places.points)
        checked = checked.with_missed(parameters, found.places.masses)
    if found.is_unmeasured:
        checked = replace(checked, tails="unmeasured")
    elif checked.tails == "unchecked" and not found.is_cut_short:
        checked = replace(checked, tails="checked")
    is_audited = checked.is_audited or is_of_surrogate
    state.checked = replace(checked, is_audited=is_audited, jump=state.jump)
