"""What a state has to say at the end: its draws' evidence and warnings, or a surrogate's draws."""

import math
from typing import NamedTuple

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.checks.doubts import ONE_CHAIN
from daslice.kernels.inference import routes, tolerance
from daslice.kernels.inference.audit.surrogate_error import CheckedSurrogate
from daslice.kernels.inference.evidence import UNKNOWN, Evidence
from daslice.kernels.inference.learning import examples_of
from daslice.kernels.inference.modes import Mode
from daslice.kernels.inference.state import State
from daslice.kernels.surrogates.density import log_prior
from daslice.kernels.surrogates.surrogate import Regression

_CHAINS = 4  # a surrogate's draws are independent, and are only laid out as chains
_FAIR = 0.1  # an error up to which exact draws are kept, unless a tolerance was given


class SurrogateAnswer(NamedTuple):
    """Draws from the checked surrogate."""

    checked: CheckedSurrogate
    points: Array
    chains: int
    log_likelihoods: Array  # the surrogate's
    error: float
    evidence: Evidence


def chains_evidence(state: State) -> Evidence:
    """Its error includes the mass that an audit has found missed."""
    chains = state.chains
    if not (chains and chains.steps):
        return UNKNOWN
    missed = Evidence(0.0, state.audit.missed if state.audit else 0.0)
    return chains.kernel.evidence(chains.states, chains.proposals).times(missed)


def chains_warnings(state: State) -> list[str]:
    """Signs that the kept chains miss a part of the posterior."""
    chains = state.chains
    if not (chains and chains.steps):
        return []
    of_audit = state.audit.warnings(state.oracle.prior) if state.audit else []
    return of_audit or chains.kernel.warnings(chains.states, chains.proposals)


def warnings(state: State, modes: list[Mode], of_chains: bool) -> list[str]:
    """Reasons not to trust the draws that R-hat, n_eff or the surrogate's error would not show."""
    found = state.search.warnings(state.goal, [mode.optimum for mode in modes])
    if of_chains and state.chains and state.steps:
        if state.chains.count == 1 and state.audit is None:  # then only R-hat checks the chains
            found.append(ONE_CHAIN)
        found += chains_warnings(state)
    return found


def is_surrogate_better(state: State, n_eff: float) -> bool:
    """Than unfinished chains of this effective sample size, which is 0 if they are too short."""
    if not n_eff:
        return state.checked is not None
    theirs = 2 / math.sqrt(n_eff)
    is_better = tolerance.present_error(state) < theirs
    return is_better and (theirs > _FAIR or state.goal.tolerance is not None)


def surrogate_answer(state: State) -> SurrogateAnswer:
    """The same state gives the same draws, and is left as it is."""
    checked, chains = state.checked, state.goal.chains or _CHAINS
    assert checked
    generator = np.random.default_rng([state.goal.seed, len(state.evaluations), 2])
    count = chains * math.ceil(tolerance.surrogate_draws(state) / chains)
    draws = checked.proposal.undefended.draw(count, generator)
    values = draws.values + checked.log_mean_ratio - log_prior(state.oracle.prior, draws.points)
    error = tolerance.present_error(state)
    return SurrogateAnswer(checked, draws.points, chains, values, error, checked.evidence(draws))


def emulator_of(state: State) -> Regression | None:
    """The checked surrogate if it predicts the outputs, or else an emulator fitted to give them."""
    assert state.checked
    surrogate = state.checked.proposal.fit
    if surrogate.outputs(state.checked.points[:1]) is not None:
        return surrogate
    if not routes.can_emulate(state):
        return None
    rounds = state.learning.rounds if state.learning else []
    examples = examples_of(state.evaluations, rounds, 0.0, state.settings.without)
    # Without the solves that checked the surrogate, which are to check these outputs too.
    columns = state.oracle.solver.columns if state.oracle.solver else []
    checks = {point.tobytes() for point in state.checked.points[:, columns]}
    is_other = [point.tobytes() not in checks for point in examples.all_points[:, columns]]
    examples = examples._replace(
        all_points=examples.all_points[is_other], all_values=examples.all_values[is_other]
    )
    return routes.fitted_emulator(state, examples, np.random.default_rng(state.goal.seed))
