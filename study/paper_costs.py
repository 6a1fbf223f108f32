"""The paper's cost model: every evaluation is paid for in full, at what it takes in NumPy.

The compiled engine shares a likelihood's matrix product between the evaluations of a step, so it
has less to save. Its chains have the same law, though, so their counts hold for both engines.
"""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from daslice.kernels.arrays import Array
from daslice.kernels.chain import Chain, ChainSpec
from daslice.kernels.method import Method
from daslice.kernels.target.by_name import quantities_of
from daslice.study.model.built import Model
from daslice.study.prepared import Prepared

_MODELS = ("daslice.study.problems.inverse", "daslice.study.problems.logistic")
_SECONDS, _SECONDS_A_TURN, _LEAST_TURNS = 1.5, 0.005, 5


def has_paper_costs(part: Prepared) -> bool:
    """Whether this is the study of Figure 3 or 4, and its own times are not those of the paper."""
    is_papers = part.bundle.module in _MODELS and not part.study.over and part.compared_in is None
    return is_papers and part.bundle.engine == "compiled" and bool(_built_in_methods(part))


def _built_in_methods(part: Prepared) -> list[Method]:
    return list(filter(None, (part.study.variant(label).method for label in part.study.samplers)))


def numpy_costs(part: Prepared, levels: list[float]) -> list[float]:
    """CPU seconds an evaluation at each level, from short chains on the NumPy engine.

    An approximation gets all of a delayed chain's time that its exact evaluations do not explain.
    Timed alone it would seem cheaper, since a chain's levels compete for the processor's cache.
    """
    model, h_ref = Model(replace(part.bundle, engine="numpy"), probed=False), part.study.h_ref
    first = _built_in_methods(part)[0]
    method = Method(first.sampler, min(first.width, 1.0))  # without adaptation, pCN takes no more
    with model.active(), threadpool_limits(1):
        x0 = model.problem.x0
        quantities = quantities_of(None, x0, None)  # f is not timed, and can be costly
        targets = [model.target([h_ref] if h == h_ref else [h, h_ref], method) for h in levels]
        chains = [Chain(ChainSpec(target, method, x0, (0,), 0, quantities)) for target in targets]
        # Levels take turns, so that a machine whose speed drifts treats them alike.
        turns: list[list[Array]] = []
        while len(turns) < _LEAST_TURNS or sum(_spent(chain)[0] for chain in chains) < _SECONDS:
            turns.append([_take_turn(chain) for chain in chains])
    seconds, exact, approximate = np.transpose(turns)  # each on (level, turn)
    plain = levels.index(h_ref)
    exact_cost = np.median(seconds[plain] / exact[plain])
    costs = np.median((seconds - exact_cost * exact) / approximate.clip(min=1), axis=1)
    costs[plain] = exact_cost
    return costs.clip(min=0).tolist()


def _spent(chain: Chain) -> Array:
    costs = chain.costs()
    return np.array([costs["cpu_time"], costs["exact_evals"], costs["approx_evals"]])


def _take_turn(chain: Chain) -> Array:
    before = _spent(chain)
    steps = int(_SECONDS_A_TURN * chain.steps / max(before[0], 1e-6))
    chain.advance(chain.steps + max(steps, 1))
    return _spent(chain) - before
