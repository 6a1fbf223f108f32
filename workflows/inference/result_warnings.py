"""Reasons not to trust what `infer` returns, in the user's names and units."""

import math

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.checks.rounding import grid_doubt, rounding_doubt
from daslice.kernels.diagnostics import as_a_bound
from daslice.kernels.inference.answer import SurrogateAnswer
from daslice.kernels.inference.search.multistart import FLOOR
from daslice.kernels.inference.standing import LEAST_STEPS
from daslice.kernels.inference.state import State
from daslice.kernels.target.failures import ADVICE, bordering
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.quantities import QuantityValues
from daslice.workflows.inference.space import Space

_MOST_READ = 2**22  # numbers, of the outputs that are searched for NaN


def on_length(shortfall: str, model: InferredModel, columns: Array | None, n_eff: int) -> list[str]:
    """`shortfall` says why the run ended early, if it did."""
    if not shortfall:
        return []
    if columns is None:
        return [
            f"This is no posterior: {shortfall} before sampling began, and the result holds only "
            "the best point found. Raise max_evals."
        ]
    if columns.shape[1] < LEAST_STEPS:
        draws = columns.shape[0] * columns.shape[1]
        return [
            f"Do not trust this result: {shortfall}. Its {draws:,} draws are too few to tell "
            "n_eff or R-hat from."
        ]
    reached = model.standing(columns)
    if reached.share_done(n_eff) >= 1:
        return []
    labels = [*model.space.labels, *model.quantities.names]
    (bulk, a), (tail, b), (r_hat, c) = reached
    return [
        f"Do not trust this result: {shortfall}. n_eff of {labels[a]} is {bulk:,.0f}, of the "
        f"{n_eff:,} asked for; in the tails of {labels[b]} it is {tail:,.0f}; and R-hat of "
        f"{labels[c]} is {r_hat:.3f}."
    ]


def on_surrogate(shortfall: str, answer: SurrogateAnswer) -> list[str]:
    if not shortfall:
        return []
    text = f"These draws are from a surrogate, not the exact posterior, because {shortfall}."
    count = answer.checked.count
    if as_a_bound(answer.error) == math.inf:
        return [f"{text} Its error cannot be measured by {count:,} exact calls. Do not use them."]
    text += (
        f" By {count:,} exact calls, a mean or a tail probability may be off by "
        f"{answer.error:.2g} of its sd."
    )
    if answer.checked.tails != "checked":
        text += " Its tails could not be checked, so the error may be larger."
    return [text]


def on_quantities(quantities: QuantityValues, budget: float) -> list[str]:
    if quantities.doubt or quantities.calls <= budget:
        return [quantities.doubt] if quantities.doubt else []
    return [
        f"The quantity was called {quantities.calls:,} times, once for each draw, which max_evals "
        "does not limit. If it needs a solve, return it from the log-likelihood as a derived value."
    ]


def on_missing_outputs(state: State, draws: Array) -> list[str]:
    """Whether the solver gave NaN at the draws: for all outputs, or for some that it has elsewhere.

    A likelihood that skips gaps in the data may skip those too, and so favour failed solves.
    """
    solver = state.oracle.solver
    if solver is None or not len(draws):
        return []
    count = int(np.clip(_MOST_READ // solver.size, 20, 400))
    at_draws, elsewhere = (
        np.isnan(solver.outputs_at(points[:: -(-len(points) // count)]))
        for points in (draws, state.evaluations.seen.points)
    )
    is_gap = elsewhere.all(axis=0) & at_draws.all(axis=0)
    share = np.mean(at_draws[:, ~is_gap].any(axis=1) | at_draws.all(axis=1))
    if not share > 0:
        return []
    return [
        f"The solver's outputs have NaN at {share:.0%} of the draws, and yet the log-likelihood "
        "is finite there. If that stands for a failed solve, return -inf for it."
    ]


def on_gaps(missing: int, model: InferredModel) -> list[str]:
    if not missing or model.keeps_outputs == "unstored":
        return []
    what = "outputs" if model.forward else "derived values"
    return [f"The {what} of {missing:,} draws were not stored, and are NaN."]


def on_values(values: Array, space: Space, columns: Array, states: Array) -> list[str]:
    """`values` are log-likelihoods from the bulk."""
    rows = columns[:, :, : len(space.labels)]
    found = [rounding_doubt(values), grid_doubt(rows.min((0, 1)), rows.max((0, 1)), space.labels)]
    if len(levels := np.unique(values[values > -np.inf])) == 1 and levels[0] < FLOOR:
        found[0] = (
            f"The log-likelihood is {levels[0]:g} at every draw. Rounding may hide its changes. If "
            "it stands for -inf, these are draws of the prior: give an x0 in the posterior's bulk."
        )
    return [*filter(None, found), *(space.named.doubts(states) if space.named else [])]


def on_failures(failed: Array, model: InferredModel, states: Array) -> list[str]:
    space = model.space
    counted = f"{len(failed):,} evaluations failed and were counted as outside the support"
    if (row := failure_in_the_bulk(failed, space, states)) is not None:
        return [
            f"{counted}, and they border the posterior's bulk, as at {space.show(row)}. "
            "The draws are of the posterior without those points."
        ]
    if not len(failed) or space.prior is None or model.rejects_failures:
        return []
    squares = (space.prior.whiten(space.coordinates(failed)) ** 2).sum(axis=1)
    if len(typical := np.flatnonzero(squares < special.chdtri(space.dim, 0.05))) < 4:
        return []
    return [
        f"{counted}. They are far from the draws but typical of the prior, as at "
        f"{space.show(failed[typical[0]])}, and any mode there is missing. {ADVICE}"
    ]


def failure_in_the_bulk(rows: Array, space: Space, states: Array) -> Array | None:
    if not len(rows):
        return None
    points = np.clip(space.coordinates(rows), -1e100, 1e100)
    near = bordering(points, states)
    return None if near is None else rows[(points == near).all(axis=1).argmax()]
