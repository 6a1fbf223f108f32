"""Reasons not to trust a cube, in words."""

import json

import numpy as np
import xarray as xr

from daslice.kernels.checks import doubts
from daslice.kernels.diagnostics import MAX_R_HAT, MIN_N_EFF
from daslice.kernels.errors import option
from daslice.study.problems import stand_in
from daslice.workflows.results.axes import POINT, by_point, has_quantity
from daslice.workflows.results.baseline import at_baseline

_MAX_STANDARD_ERRORS = 5
_MOSTLY = 0.5
_MOST_POINTS = 5  # that a sentence names
_HEAVIEST_LOAD = 30  # processes a processor


def concerns(cube: xr.Dataset) -> list[str]:
    machines, cube = unlike_machines(cube), by_point(cube)
    done = cube["done"]
    finished = done.any("seed") & has_quantity(cube)
    pooled_n_eff = cube["n_eff"].sum("seed")
    count = done.sum("seed")
    mean, variance = cube["mean"].sum("seed") / count, (cube["mcse"] ** 2).sum("seed") / count**2
    gap = abs(mean - at_baseline(cube, mean)) / np.sqrt(variance + at_baseline(cube, variance))
    findings = {
        f"The chains have not mixed (R-hat above {MAX_R_HAT})": cube["r_hat"] > MAX_R_HAT,
        f"n_eff is below {MIN_N_EFF} over all seeds, too few to trust the mean or the efficiency": (
            finished & (pooled_n_eff < MIN_N_EFF)
        ),
        "The quantity never changed in a chain, so it has no n_eff": (
            done & cube["n_eff"].isnull() & has_quantity(cube)
        ),
        f"The mean is over {_MAX_STANDARD_ERRORS} standard errors from the plain sampler's": (
            gap > _MAX_STANDARD_ERRORS
        ),
    }
    texts = [f"{text}: {_where(mask, cube)}." for text, mask in findings.items() if mask.any()]
    texts += _doubts(cube)
    if done.size == done.sizes[POINT] and done.any():
        texts.append(doubts.ONE_CHAIN)
    errors = json.loads(cube.attrs.get("statistics", "{}"))
    texts += [f"The statistic {name} is NaN for {text}" for name, text in errors.items() if text]
    if cube.attrs["clock"] == "cpu" and (share := _waiting_share(cube)) > _MOSTLY:
        texts.append(
            f"The chains spent {share:.0%} of their time waiting, and the efficiency counts only "
            'CPU time. If the model runs in another process, set clock = "wall".'
        )
    if (source := cube.attrs["data_source"]).startswith(stand_in.SOURCE):
        texts.append(f"The data are a {source}. Pass the real file with {option('data')}.")
    return [*machines, *texts]


def _doubts(cube: xr.Dataset) -> list[str]:
    """What the chains noticed. An older summary has none of it."""
    if "doubts" not in cube:
        return []
    lines = [text.splitlines() for text in cube["doubts"].values.flat]
    kinds = [set(map(doubts.kind_of, cell)) for cell in lines]
    masks = {
        doubt: cube["done"].copy(
            data=np.reshape([doubts.kind_of(doubt) in cell for cell in kinds], cube["done"].shape)
        )
        for doubt in doubts.distinct(line for cell in lines for line in cell)
    }
    return [f"{text} Seen in: {_where(mask, cube)}." for text, mask in masks.items()]


def _waiting_share(cube: xr.Dataset) -> float:
    cpu, wall = float(cube["cpu_time"].sum()), float(cube["wall_time"].sum())
    if wall < 1 or cpu > (1 - _MOSTLY) * wall:
        return 0.0
    if "waiting_share" in cube and cube["waiting_share"].notnull().any():
        return float(cube["waiting_share"].weighted(cube["wall_time"].fillna(0)).mean())
    # Unmeasured, waiting looks like a busy machine, unless it is more than any load explains.
    return 1 - cpu / wall if cpu < wall / _HEAVIEST_LOAD else 0.0


def unlike_machines(cube: xr.Dataset) -> list[str]:
    cube = by_point(cube)
    names, codes = np.unique(cube["cpu_model"].values.astype(str).ravel(), return_inverse=True)
    machine = cube["draws"].copy(data=codes.reshape(cube["done"].shape).astype(float))
    mixed = cube["done"].copy(data=(np.char.find(names, " + ") >= 0)[machine.values.astype(int)])
    plain = at_baseline(cube, machine.where(cube["done"]))
    unlike = cube["done"] & plain.notnull() & ((machine != plain) | mixed)
    if not unlike.any():
        return []
    return [
        f"The relative efficiency compares unlike machines ({'; '.join(filter(None, names))}): "
        f"{_where(unlike, cube)}. Use n_eff_per_exact_eval, which no machine affects."
    ]


def _where(mask: xr.DataArray, cube: xr.Dataset) -> str:
    if "quantity" in mask.dims:
        by_place: dict[str, list[str]] = {}
        for name in mask["quantity"].values:
            by_place.setdefault(_where(mask.sel(quantity=name), cube), []).append(name)
        return "; ".join(
            f"{', '.join(names)} in {place}" for place, names in by_place.items() if place
        )
    mask = mask.any(set(mask.dims) - {POINT, "sampler", "h"})
    indices = np.flatnonzero(mask.any(["sampler", "h"]).values)
    places = []
    for index in indices[:_MOST_POINTS]:
        own = mask.isel({POINT: index})
        cells, point = _samplers_and_levels(own, cube.attrs["h_ref"]), own[POINT].item()
        places.append(f"({point}) {cells}" if point else cells)
    if len(indices) > _MOST_POINTS:
        places.append(f"and at {len(indices) - _MOST_POINTS:,} more points")
    return "; ".join(places)


def _samplers_and_levels(mask: xr.DataArray, h_ref: float) -> str:
    places = []
    for label in mask["sampler"].values:
        found = mask["h"].values[mask.sel(sampler=label).values]
        levels = [f"{h:g}" for h in found if h != h_ref]
        parts = ["plain"] if h_ref in found else []
        if levels:
            parts.append(f"at h = {', '.join(levels[:12])}{', ...' * (len(levels) > 12)}")
        if parts:
            places.append(f"{label} {' and '.join(parts)}")
    return "; ".join(places)
