"""The outputs and derived values of a surrogate's draws, as far as fresh solves confirm them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from daslice.kernels.arrays import Array
from daslice.kernels.inference import answer
from daslice.kernels.target.names import element_names
from daslice.workflows.inference.sampling import Sampling

_ALLOWED = 0.1  # the typical error of a value in its sd, unless the draws' own is larger
_BLOCK = 256  # draws whose outputs are held at once, where they are not kept


class Emulated(NamedTuple):
    """A row for each draw, with NaN for what is withheld."""

    outputs: Array | None
    derived: Array | None
    warnings: list[str]


def emulated(sampling: Sampling, found: answer.SurrogateAnswer) -> Emulated:
    model, space, points = sampling.model, sampling.model.space, found.points
    emulator = answer.emulator_of(sampling.state) if model.keeps_outputs or model.derived else None
    if emulator is None:
        return Emulated(None, None, _without_an_emulator(sampling))

    def outputs_at(some: Array) -> Array:
        outputs = emulator.outputs(some)
        assert outputs is not None
        return outputs

    # The solves that measured the surrogate, resampled to be draws of the posterior.
    fresh = found.checked.resampled_points()
    solved, predicted = (
        sampling.calls.table.at(space.rows(fresh), model.extras_size),
        outputs_at(fresh),
    )
    allowed, warnings = max(_ALLOWED, min(found.error, 0.5)), []
    outputs = derived = None
    if model.keeps_outputs:
        outputs = outputs_at(points)
        is_wrong = _is_wrong(outputs, predicted, solved, allowed)
        outputs[:, is_wrong] = np.nan
        if is_wrong.any() and model.keeps_outputs is True:
            warnings.append(_withheld(f"{is_wrong.sum():,} of the {len(is_wrong):,} outputs"))
    if model.derived:
        blocks = np.array_split(points, -(-len(points) // _BLOCK))
        derived = np.vstack([model.derived_at(space.rows(b), outputs_at(b)) for b in blocks])
        ours, theirs = (model.derived_at(space.rows(fresh), one) for one in (predicted, solved))
        is_wrong = _is_wrong(derived, ours, theirs, allowed)
        derived[:, is_wrong] = np.nan
        if is_wrong.any():
            names = np.array(element_names(model.derived.shapes))[is_wrong]
            listed = ", ".join(names[:5]) + (" and others" if len(names) > 5 else "")
            warnings.append(_withheld(f"the derived values {listed}"))
    return Emulated(outputs, derived, warnings)


def _is_wrong(
    at_draws: Array, predicted: Array, solved: Array, allowed: float
) -> NDArray[np.bool_]:
    """For each column. A value that the solver lacks too is right as NaN."""
    if not len(solved):
        return np.ones(at_draws.shape[1], bool)
    agree = np.isclose(predicted, solved, rtol=1e-9, atol=0, equal_nan=True)
    errors = np.sqrt(np.mean(np.where(agree, 0.0, predicted - solved) ** 2, axis=0))
    sds = np.ma.masked_invalid(at_draws[:2000]).std(axis=0).filled(0.0)
    return ~(errors <= allowed * sds)


def _withheld(what: str) -> str:
    return (
        f"The emulator misses {what} at the solves that checked it, so the surrogate's draws have "
        "NaN there. Exact draws have them: give no tolerance, and enough calls."
    )


def _without_an_emulator(sampling: Sampling) -> list[str]:
    model = sampling.model
    lost = ["derived values are NaN"] if model.derived else []
    lost += ["outputs are left out"] if model.keeps_outputs is True else []
    if not lost:
        return []
    return [
        f"The model was not called at the surrogate's draws, so their {' and '.join(lost)}. Exact "
        "draws have them: give no tolerance, and enough calls."
    ]
