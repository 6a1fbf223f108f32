"""The summary of a group of studies: each method of each part beside its plain baseline."""

import json

import numpy as np
import xarray as xr

from daslice.workflows.results.baseline import at_baseline
from daslice.workflows.results.concerns import concerns
from daslice.workflows.store.folder import FORMAT_VERSION

MODEL = "comparisons"
_LONG_NAMES = {
    "gain": "n_eff of f a second, over the baseline's",
    "gain_with_burn_in": "the same, with the time of burn-in",
    "gain_error": "standard error of the gain, relative",
    "state_gain": "smallest coordinate n_eff a second, over the baseline's",
    "state_gain_with_burn_in": "the same, with the time of burn-in",
    "exact_evals_per_n_eff": "exact evaluations for each effective sample of the worst coordinate",
    "exact_evals_per_n_eff_with_burn_in": "the same, with the evaluations of burn-in",
    "r_hat": "split R-hat across seeds",
    "z": "standard errors between the mean over seeds and the reference",
    "coverage": "share of seeds whose 95% interval covers the reference",
    "squared_error_gain": "the baseline's squared error at equal time, over this method's",
    "squared_error_gain_with_burn_in": "the same, with the time of burn-in",
}


def compare(name: str, parts: dict[str, xr.Dataset], references: dict[str, float]) -> xr.Dataset:
    """One row for each part, method and level. `references` has the true means."""
    rows = []
    for part, cube in parts.items():
        table = _measures(cube, references[part]).stack(row=("sampler", "h")).reset_index("row")
        table = table.assign_coords(delayed=table["h"] != cube.attrs["h_ref"])
        rows.append(table.assign_coords(part=("row", np.full(table.sizes["row"], part, object))))
    summary = xr.concat(rows, "row")
    for key in ("sampler", "baseline"):
        summary[key] = summary[key].astype(str).astype(object)
    for key, long_name in _LONG_NAMES.items():
        summary[key].attrs = {"long_name": long_name, "units": "1"}
    sources = {cube.attrs["data_source"] for cube in parts.values()} - {""}
    found = [f"{part}: {text}" for part, cube in parts.items() for text in concerns(cube)]
    return summary.assign_attrs(
        format_version=FORMAT_VERSION,
        name=name,
        model=MODEL,
        data_source="; ".join(sorted(sources)),
        concerns=json.dumps(found),
    )


def _measures(cube: xr.Dataset, truth: float) -> xr.Dataset:
    def average(values: xr.DataArray) -> xr.DataArray:
        return values.sum("seed") / values.count("seed")

    def over_baseline(values: xr.DataArray) -> xr.DataArray:
        return values / at_baseline(cube, values)

    errors, seeds = cube["mean"] - truth, cube["done"].sum("seed")
    n_eff, worst = average(cube["n_eff"]), average(cube["min_state_n_eff"])
    noise = average(cube["n_eff_error"] ** 2) / seeds
    measures = {
        "gain_error": (noise + at_baseline(cube, noise)) ** 0.5,
        "r_hat": cube["r_hat"],
        "z": average(errors) / (average(cube["mcse"] ** 2) / seeds) ** 0.5,
        "coverage": average((abs(errors) < 1.96 * cube["mcse"]).where(errors.notnull())),
    }
    for suffix, share in (("", 0), ("_with_burn_in", 1)):
        seconds = average(cube["cpu_time"] + share * cube["burn_in_cpu_time"])
        evaluations = average(cube["exact_evals"] + share * cube["burn_in_exact_evals"])
        measures[f"gain{suffix}"] = over_baseline(n_eff / seconds)
        measures[f"state_gain{suffix}"] = over_baseline(worst / seconds)
        measures[f"exact_evals_per_n_eff{suffix}"] = evaluations / worst
        # The baseline's squared error, had it drawn for what is left of this method's time.
        left = seconds - share * at_baseline(cube, average(cube["burn_in_cpu_time"]))
        theirs = at_baseline(cube, average(errors**2) * average(cube["cpu_time"])) / left
        measures[f"squared_error_gain{suffix}"] = theirs.where(left > 0) / average(errors**2)
    return xr.Dataset(measures)
