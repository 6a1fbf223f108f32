"""Advance the kept chains, and watch what their proposals show."""

import numpy as np

from daslice.kernels.inference.check import tolerance
from daslice.kernels.inference.check.ratios import misses_a_tail
from daslice.kernels.inference.check.step import learn_again, may_learn_again
from daslice.kernels.inference.fit.training import Training
from daslice.kernels.inference.sample.independence import IndependenceChains
from daslice.kernels.inference.sample.stopping import next_stretch
from daslice.kernels.inference.state import State, Step

_LEAST_JUDGED = 200  # proposals; fewer say little of the efficiency
_DISAPPOINTING = 0.7  # of the efficiency that training promised


def sample(state: State) -> Step:
    """One stretch of draws."""
    chains, training = state.chains, state.learner
    assert chains
    steps = next_stretch(sum(block.shape[1] for block in state.draws), chains.count)
    steps = int(max(1, min(steps, state.oracle.calls_left / (chains.count * chains.calls_a_step))))
    if (block := chains.advance(steps, state.generator)).size:
        state.draws.append(block)
    if not (isinstance(chains, IndependenceChains) and isinstance(training, Training)):
        return Step.SAMPLE
    latest = chains.proposed[-1][-steps * chains.count :]
    tolerance.record(state, chains.proposal, np.ascontiguousarray(latest[:, :-2]), latest[:, -2])
    tolerance.note_audit(state, chains.proposal, chains.audit, is_of_surrogate=False)
    count, seen = len(chains.log_ratios), chains.efficiency
    if count >= _LEAST_JUDGED and may_learn_again(state, training):
        has_failed = chains.audit.has_failed or (
            misses_a_tail(chains.log_ratios) and chains.log_ratios.max() > chains.audit.level + 1
        )
        could_gain = training.would_gain(state.plan.n_eff, seen, 3 * count // 2)
        if has_failed or (seen < _DISAPPOINTING * training.best.efficiency and could_gain):
            learn_again(state, training, has_failed)
            return Step.FIT
    return Step.CHECK if chains.needs_audit else Step.SAMPLE
