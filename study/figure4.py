"""What makes the built-in logistic study draw Figure 4's whole curve in a minute."""

from collections.abc import Mapping
from typing import Any

from daslice.kernels.method import MIN_ADAPTIVE_BURN_IN
from daslice.study.spec import Study

MODEL = "daslice.study.problems.logistic:build"
_ROWS_KEY, _QUICK_ROWS = "stand_in_rows", 3_294  # a sixteenth of the real file's


def at_quick_scale(
    study: Study, overrides: Mapping[str, Any], stored: Mapping[str, Any] | None
) -> Study:
    """`stored` are the params of the results that its folder holds, if it holds any.

    Calls and folders of the releases that drew only one level keep working: a short burn-in goes
    without the corrected samplers, and a folder keeps the stand-in that it was begun with.
    """
    changes: dict[str, Any] = {}
    if study.burn_in < MIN_ADAPTIVE_BURN_IN and "samplers" not in overrides:
        changes["samplers"] = [label for label in study.samplers if label not in study.methods]
    has_data = "data" in study.params or "data" in study.over
    if not has_data and (stored is None or _ROWS_KEY in stored):
        changes["params"] = {_ROWS_KEY: _QUICK_ROWS} | study.params
    return study.model_copy(update=changes)
