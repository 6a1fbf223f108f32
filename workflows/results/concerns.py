"""Reasons not to trust a cube, in words."""

import numpy as np
import xarray as xr

from daslice.kernels.diagnostics import MAX_R_HAT, MIN_N_EFF
from daslice.study.problems import stand_in
from daslice.workflows.results.baseline import at_baseline

_MAX_STANDARD_ERRORS = 5


def concerns(cube: xr.Dataset) -> list[str]:
    done = cube["done"]
    finished = done.any("seed")
    pooled_n_eff = cube["n_eff"].sum("seed")
    count = done.sum("seed")
    mean, variance = cube["mean"].sum("seed") / count, (cube["mcse"] ** 2).sum("seed") / count**2
    gap = abs(mean - at_baseline(cube, mean)) / np.sqrt(variance + at_baseline(cube, variance))
    findings = {
        f"The chains have not mixed (R-hat above {MAX_R_HAT})": cube["r_hat"] > MAX_R_HAT,
        f"n_eff is below {MIN_N_EFF} over all seeds, too few to trust the mean or the efficiency": (
            finished & (pooled_n_eff < MIN_N_EFF)
        ),
        "f never changed in a chain, so it has no n_eff": (done & cube["n_eff"].isnull()),
        f"The mean is over {_MAX_STANDARD_ERRORS} standard errors from the plain sampler's": (
            gap > _MAX_STANDARD_ERRORS
        ),
    }
    texts = [f"{text}: {_where(mask)}." for text, mask in findings.items() if mask.any()]
    cpu, wall = float(cube["cpu_time"].sum()), float(cube["wall_time"].sum())
    if cube.attrs["clock"] == "cpu" and wall > 1 and cpu < wall / 3:
        texts.append(
            f"The chains used {cpu / wall:.0%} of their wall time as CPU time, which is what the "
            'efficiency counts. If the model waits for another process, set clock = "wall".'
        )
    if cube.attrs["data_source"] == stand_in.SOURCE:
        texts.append(f"The data are a {stand_in.SOURCE}. Pass the real file with --data.")
    return [*unlike_machines(cube), *texts]


def unlike_machines(cube: xr.Dataset) -> list[str]:
    names, codes = np.unique(cube["cpu_model"].values.astype(str), return_inverse=True)
    machine = cube["draws"].copy(data=codes.reshape(cube["done"].shape).astype(float))
    mixed = cube["done"].copy(data=(np.char.find(names, " + ") >= 0)[machine.values.astype(int)])
    plain = at_baseline(cube, machine.where(cube["done"]))
    unlike = cube["done"] & plain.notnull() & ((machine != plain) | mixed)
    if not unlike.any():
        return []
    return [
        f"The relative efficiency compares unlike machines ({'; '.join(filter(None, names))}): "
        f"{_where(unlike)}. Use n_eff_per_exact_eval, which no machine affects."
    ]


def _where(mask: xr.DataArray) -> str:
    mask = mask.any(set(mask.dims) - {"sampler", "h"})
    places = []
    for label in mask["sampler"].values:
        levels = [f"{h:g}" for h in mask["h"].values[mask.sel(sampler=label).values]]
        if levels:
            places.append(f"{label} at h = {', '.join(levels[:12])}{', ...' * (len(levels) > 12)}")
    return "; ".join(places)
