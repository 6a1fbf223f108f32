"""The stored draws of a finished run as the answer, where its state cannot be used."""

import json
from typing import Any

import xarray as xr

from daslice.kernels.diagnostics import as_a_bound
from daslice.workflows.inference.folder import Folder
from daslice.workflows.inference.result import Result, exact_dataset
from daslice.workflows.inference.sampling import LEAST_N_EFF, Sampling
from daslice.workflows.results.outputs import DATA, OUTPUTS, SD


def stored_answer(folder: Folder, sampling: Sampling, n_eff: int) -> Result | None:
    """None if this call asks for more than they give, and has the calls for it."""
    stored, ending = folder.stored_draws(), folder.ending()
    if stored is None or ending is None:
        return None
    model, state = sampling.model, sampling.state
    columns = sampling.with_quantities(folder.rows_of(stored).rows)
    if ending["max_evals"] is not None:
        is_enough = sampling.calls.budget <= ending["max_evals"]
    elif state.search.multistart.optima and not state.search.is_finished(state.goal):
        is_enough = False
    elif _is_exact(stored):
        has_n_eff = model.standing(columns).share_done(max(n_eff, LEAST_N_EFF)) >= 1
        is_enough = has_n_eff or ending["is_stuck"]
    else:
        has_outputs = model.keeps_outputs is not True or OUTPUTS in stored.coords
        is_enough = has_outputs and stored.attrs["surrogate_error"] <= (state.goal.tolerance or 0)
    if not is_enough:
        return None
    result = as_asked(folder, sampling, stored, [])
    folder.write_draws(result.draws.assign_attrs(warnings=stored.attrs["warnings"]))
    return result


def as_asked(folder: Folder, sampling: Sampling, stored: xr.Dataset, first: list[str]) -> Result:
    """With this call's quantities and outputs, and these warnings before its own."""
    model, (rows, log_likelihoods) = sampling.model, folder.rows_of(stored)
    columns = sampling.with_quantities(rows)
    if _is_exact(stored):
        draws, gaps = exact_dataset(sampling, columns, log_likelihoods)
    else:  # only the stored draws hold what an emulator gave for them
        draws, gaps = model.space.dataset(columns, model.quantities.names), []
        derived = [
            name for name in (model.derived.shapes if model.derived else ()) if name in stored
        ]
        emulated = stored[derived].assign_coords(stored.coords)
        if not model.keeps_outputs:
            emulated = emulated.drop_vars([OUTPUTS, DATA, SD], errors="ignore")
        draws = draws.merge(emulated, compat="override", join="exact")
    warnings = list(dict.fromkeys([*first, *json.loads(stored.attrs["warnings"]), *gaps]))
    attrs: dict[str, Any] = {"draws_from": "posterior"} | stored.attrs  # format 1 lacks it
    attrs |= {"total_exact_evals": folder.journal.count, "warnings": json.dumps(warnings)}
    attrs["quantity_evals"] = model.quantities.calls
    if "surrogate_error" in attrs:
        attrs["surrogate_error"] = as_a_bound(attrs["surrogate_error"])
    del attrs["format_version"]
    return Result(draws.assign_attrs(attrs), warnings)


def _is_exact(draws: xr.Dataset) -> bool:
    return bool(draws.attrs.get("draws_from", "posterior") == "posterior")
