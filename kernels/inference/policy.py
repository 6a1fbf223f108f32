"""The whole policy of `infer`: delayed acceptance through a surrogate that is learnt on the way.

    search for the modes
    for each route, until one is good enough:
        learn its surrogate in rounds, while that pays
        audit it, and learn on if it misses mass
    run exact chains that it proposes to

The caller repeats `advance` until the chains are long enough, or a tolerance is met. Each step
makes one bounded batch of evaluations. Which one is due follows from the state alone, so a run can
be stored after any step, and go on under another goal or budget.
"""

import math
from enum import StrEnum

import numpy as np

from daslice.kernels.arrays import show
from daslice.kernels.errors import SamplingError
from daslice.kernels.inference import ratios, routes, tolerance
from daslice.kernels.inference.audit import tails
from daslice.kernels.inference.audit.bases import find_base
from daslice.kernels.inference.learning import Learning, examples_of
from daslice.kernels.inference.rounds import LearningCurve, Round
from daslice.kernels.inference.sample.kept import KeptChains
from daslice.kernels.inference.sample.kernel import Unusable
from daslice.kernels.inference.standing import next_stretch
from daslice.kernels.inference.state import State
from daslice.kernels.surrogates.surrogate import Examples, floor_below

_LEAST_JUDGED = 200  # proposals; fewer say little of the chains' efficiency
_WALKERS = 16, 96  # between these, a step of an audit costs 1% of what the draws will
_ENDLESS = 1e7  # times an optimum's size: a ridge that is as high this far out has no end


class Step(StrEnum):
    """What a run does next, as the progress line calls it."""

    SEARCH = "searching"
    FIT = "learning"
    CHECK = "checking"
    SAMPLE = "sampling"


def next_step(state: State) -> Step:
    if not state.search.is_finished(state.goal):
        return Step.SEARCH
    if state.learning is None or state.search.has_mode_beyond(state.modes):
        return Step.FIT
    if tolerance.is_audit_due(state):
        return Step.CHECK
    if state.chains is None:
        has_work = _is_worth_learning(state, state.learning) or _better_route(state)
        return Step.FIT if has_work else Step.CHECK
    is_due = state.audit and state.audit.is_due_again(state.chains.log_ratios, state.oracle.budget)
    return Step.CHECK if is_due else Step.SAMPLE


def advance(state: State) -> None:
    """Make the step that is due. After an exception the draws stand, but the rest may not."""
    step = next_step(state)
    if step == Step.SEARCH:
        state.search.advance(state.goal, state.generator)
        return
    try:
        {Step.FIT: _fit, Step.CHECK: _check, Step.SAMPLE: _sample}[step](state)
    except Unusable:
        state.learning, state.rival, state.checked = state.rival, None, None
    state.search.notice_better_point()


# Fit


def _fit(state: State) -> None:
    """Take up a route, or make one round of learning."""
    if state.search.has_mode_beyond(state.modes):
        state.begin_fit()
    learning = state.learning
    if route := _better_route(state):
        _take_route(state, route)
    elif learning and (count := tolerance.further_draws(state, _allowance(state))):
        tolerance.measure_further(state, count)
    elif learning:
        _learn(state, learning)
        _return_to_a_better_rival(state, learning)
    else:
        raise SamplingError("no chain could be started where the log-likelihood is finite")


def _learn(state: State, learning: Learning) -> None:
    """Measure the surrogate on new points, and refit it."""
    settings, evaluations, proposal = state.settings, state.evaluations, learning.tuner.proposal
    # A tolerance needs fresh draws, so given evaluations only stand in while chains would gain.
    frame = state.frames[0] if _would_chains_gain(state, learning) else None
    count, before = _round_size(state, learning), state.oracle.calls
    latest, stand_ins = learning.measure(
        evaluations, count, frame, settings.without, state.generator
    )
    if proposal and latest.is_fresh:
        tolerance.record(state, proposal, latest.points, latest.log_exact)
    if state.oracle.prior is None:
        _refuse_if_improper(state)
    learning.tuner.refit(_examples(state, learning.rounds), state.generator)
    learning.note(latest, state.oracle.calls - before + stand_ins)
    state.learning_calls += state.oracle.calls - before


def _is_worth_learning(state: State, learning: Learning) -> bool:
    if not learning.curve.calls:
        return True
    allowance = _allowance(state)
    if allowance < state.settings.smallest_round:
        return False
    if _would_chains_gain(state, learning):
        return True
    return tolerance.would_gain(state, learning) or tolerance.further_draws(state, allowance) > 0


def _would_chains_gain(state: State, learning: Learning) -> bool:
    if learning.curve.spent > state.settings.most_learning * state.oracle.dim:
        return False
    return learning.rounds_due > 0 or learning.curve.is_worth_learning(
        state.goal.n_eff, learning.tuner.is_settled
    )


def _allowance(state: State) -> float:
    """The exact evaluations that learning may still take."""
    settings, budget, left = state.settings, state.oracle.budget, state.oracle.calls_left
    if tolerance.is_the_last_hope(state):
        return left - min(settings.last_check_share * budget, settings.most_last_check)
    return min(settings.learning_share * budget - state.learning_calls, left / 2)


def _round_size(state: State, learning: Learning) -> int:
    """Rounds grow, until learning has cost as much as the draws will."""
    settings, curve, unit = state.settings, learning.curve, state.settings.smallest_round
    first = routes.BY_NAME[learning.route].first_round(state.oracle.dim, len(state.modes))
    draws_cost = state.goal.n_eff / max(curve.efficiency, 0.01)
    size = max(first, settings.round_growth * min(curve.spent, draws_cost))
    size = min(unit * math.ceil(size / unit), settings.largest_round)
    allowance = _allowance(state)
    return int(max(allowance, unit)) if allowance < size + unit else size


def _examples(state: State, rounds: list[Round]) -> Examples:
    good_enough = min(state.settings.good_enough, tolerance.aim(state) / 2)
    return examples_of(state.evaluations, rounds, good_enough, state.settings.without)


def _refuse_if_improper(state: State) -> None:
    points, values = state.evaluations.posterior()
    high = points[values > floor_below(values.max(), state.oracle.dim)]
    sizes = np.max([np.abs(frame.centre) + frame.scales() for frame in state.frames], axis=0)
    distances = np.abs(high / sizes).max(axis=1)
    if distances.max(initial=0) > _ENDLESS:
        raise SamplingError(
            f"the log-likelihood is as high at x = {show(high[distances.argmax()])} as at its "
            "optimum, so under a flat prior the posterior is improper. Give a prior."
        )


# The choice of a route


def _better_route(state: State) -> routes.Route | None:
    """The route to take up now: the first one, or the next where the present one falls short."""
    learning, settings = state.learning, state.settings
    if learning is None:
        return routes.first_route(state)
    route, curve = routes.BY_NAME[learning.route], learning.curve
    if learning.rounds_due > 0 or _allowance(state) < state.learning_calls / 2:
        return None
    following = routes.next_route(state, settings.lost)
    if following and learning.failed_audits >= settings.audits_a_route:
        return following
    seen = max(curve.efficiencies[-2:], default=1.0)
    is_lost = seen < settings.lost and curve.spent > route.patience * state.oracle.dim
    if seen < route.good and (is_lost or not _would_chains_gain(state, learning)):
        return routes.next_route(state, seen)
    return None


def _take_route(state: State, route: routes.Route) -> None:
    """The route that is left stays as the rival, if it is the best that has passed its audits."""
    left, before = state.learning, state.oracle.calls
    if left and left.failed_audits < state.settings.audits_a_route:
        rivals = filter(None, [state.rival, left])
        state.rival = max(rivals, key=lambda one: one.curve.efficiency)
    rounds = list(left.rounds) if left and left.tuner.proposal else []
    state.tried_routes.append(route.name)
    state.learning = Learning(route.name, route.begin(state, _examples(state, rounds)), rounds)
    if left:
        state.learning.rounds_due = state.settings.trial_rounds
    state.learning_calls += state.oracle.calls - before


def _return_to_a_better_rival(state: State, learning: Learning) -> None:
    """Once a later route has had its trial, or the calls for learning have run out."""
    rival, settings = state.rival, state.settings
    if rival is None or (learning.rounds_due > 0 and _is_worth_learning(state, learning)):
        return
    if rival.curve.efficiency > max(settings.head_start * learning.curve.efficiency, settings.lost):
        state.learning, state.rival, state.checked = rival, None, None
        rival.rounds_due = 1  # to learn from the other's evaluations


# Check


def _check(state: State) -> None:
    """Audit the surrogate. Then start the chains, or else learn again."""
    learning, generator = state.learning, state.generator
    assert learning
    found = None
    if learning.tuner.proposal:
        if state.chains is None and _has_found_a_base(state, learning):
            return state.begin_fit()
        if tolerance.is_audit_due(state):
            return tolerance.audit_checked_surrogate(state)
        found = _audit(state, learning)
        if found.has_failed and _may_learn_again(state, learning):
            return _learn_again(state, learning, has_failed=True)
    if state.chains is None:
        kernel, starts = learning.tuner.frozen(learning.rounds, state.goal.chains, generator)
        state.keep(KeptChains.starting(state.evaluations, kernel, starts, generator))
    if found and state.chains:
        state.audit = found.after(state.audit, len(state.chains.log_ratios), state.oracle.budget)
    return None


def _has_found_a_base(state: State, learning: Learning) -> bool:
    """A broad base under a narrow peak becomes a mode of its own."""
    if "broad-bases" in state.settings.without:
        return False
    base = find_base(state.search.multistart, state.modes, learning.rounds, learning.log_mass)
    if base:
        state.search.multistart.optima.append(base)
    return base is not None


def _audit(state: State, learning: Learning) -> tails.Audit:
    proposal, chains = learning.tuner.proposal, state.chains
    assert proposal
    if chains is None and tolerance.is_the_last_hope(state):
        return tolerance.audit_surrogate(state, proposal)
    # Mass that is missed lowers the efficiency, and must not loosen the check thereby.
    efficiency = max(*learning.curve.efficiencies[-3:], chains.efficiency if chains else 0, 0.01)
    yardstick = learning.yardstick(efficiency)
    if chains and chains.steps:
        log_mass = chains.kernel.evidence(chains.states, chains.proposals).log
        yardstick = yardstick._replace(log_mass=log_mass)
    walkers = int(np.clip(0.01 * state.goal.n_eff / efficiency, *_WALKERS))
    return state.run_audit(proposal, yardstick, walkers, state.oracle.calls_left / 5)


def _may_learn_again(state: State, learning: Learning) -> bool:
    is_affordable = _allowance(state) > 0.3 * state.learning_calls + 64
    return is_affordable and state.failed_audits < state.settings.most_failed_audits


def _learn_again(state: State, learning: Learning, has_failed: bool) -> None:
    """The chains are dropped, and their proposals count as a round."""
    if state.chains and state.chains.steps:
        latest = _as_a_round(state.chains, learning, 0)
        learning.rounds.append(latest)
        learning.note(latest, len(latest.points))
        state.learning_calls += len(latest.points)
    state.keep(None)
    learning.failed_audits += has_failed
    state.failed_audits += has_failed
    learning.rounds_due = 2 if has_failed else 1
    learning.tuner.refit(_examples(state, learning.rounds), state.generator)


# Sample


def _sample(state: State) -> None:
    """One stretch of draws. Independent proposals also measure the surrogate, and may fail it."""
    chains, learning, audit = state.chains, state.learning, state.audit
    assert chains and learning
    affordable = state.oracle.calls_left / (chains.count * chains.kernel.calls_a_step)
    first = chains.steps
    chains.advance(int(max(1, min(next_stretch(first, chains.count), affordable))), state.generator)
    if learning.tuner.proposal is None or audit is None:
        return
    latest = _as_a_round(chains, learning, first)
    tolerance.record(state, learning.tuner.proposal, latest.points, latest.log_exact)
    tolerance.note_audit(state, learning.tuner.proposal, audit, is_of_surrogate=False)
    log_ratios = chains.log_ratios
    if len(log_ratios) < _LEAST_JUDGED or not _may_learn_again(state, learning):
        return
    has_failed = audit.has_failed or (
        ratios.misses_a_tail(log_ratios) and log_ratios.max() > audit.level + 1
    )
    # To learn again would waste these proposals, and half as many again.
    as_found = LearningCurve([learning.curve.spent + 3 * len(log_ratios) // 2], [chains.efficiency])
    disappoints = as_found.efficiency < state.settings.disappointing * learning.curve.efficiency
    if has_failed or (disappoints and as_found.is_worth_learning(state.goal.n_eff)):
        _learn_again(state, learning, has_failed)


def _as_a_round(chains: KeptChains, learning: Learning, first_step: int) -> Round:
    proposals = chains.proposals.at(slice(first_step, None))
    points = proposals.points.reshape(-1, proposals.points.shape[2])
    log_proposal = proposals.log_surrogate.ravel() - learning.tuner.log_integral
    return Round(points, proposals.log_exact.ravel(), log_proposal)
