"""Reasons not to trust what `infer` returns, in the user's names and units."""

import numpy as np
from scipy import special

from daslice.kernels.arrays import Array
from daslice.kernels.checks.rounding import grid_doubt, rounding_doubt
from daslice.kernels.inference.answer import SurrogateAnswer
from daslice.kernels.inference.search.multistart import FLOOR
from daslice.kernels.inference.standing import LEAST_STEPS
from daslice.kernels.target.failures import ADVICE, bordering
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.space import Space

_MEASURABLE = 0.5  # of a surrogate's error. Beyond, a few fresh points carry all the weight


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
    labels = [*model.space.labels, *model.quantity_names]
    (bulk, a), (tail, b), (r_hat, c) = reached
    return [
        f"Do not trust this result: {shortfall}. n_eff of {labels[a]} is {bulk:,.0f}, of the "
        f"{n_eff:,} asked for; in the tails of {labels[b]} it is {tail:,.0f}; and R-hat of "
        f"{labels[c]} is {r_hat:.3f}."
    ]


def on_surrogate(
    shortfall: str, answer: SurrogateAnswer, model: InferredModel, is_emulated: bool
) -> list[str]:
    texts = []
    if shortfall:
        is_sure = answer.checked.tails == "checked"
        caveat = " Its tails could not be checked, so the error may be larger." * (not is_sure)
        if answer.error > _MEASURABLE:
            caveat = " An error so large cannot be measured: it may be far larger. Do not use them."
        texts.append(
            f"These draws are from a surrogate, not the exact posterior, because {shortfall}. By "
            f"{answer.checked.count:,} exact calls, a mean or a tail probability may be off by "
            f"{answer.error:.2g} of its sd.{caveat}"
        )
    if (model.derived or model.keeps_outputs is True) and not is_emulated:
        what = " and ".join(
            ["derived values are NaN"] * bool(model.derived)
            + ["outputs are left out"] * (model.keeps_outputs is True)
        )
        texts.append(
            f"The model was not called at the surrogate's draws, so their {what}. Exact draws "
            "have them: give no tolerance, and enough calls."
        )
    return texts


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
