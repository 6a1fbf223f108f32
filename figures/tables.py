"""Results as text, for the terminal and the report."""

import json
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from daslice.workflows.results.axes import POINT, axes_of, by_point, has_quantity
from daslice.workflows.results.baseline import at_baseline

WHY_COSTS_DIFFER = (
    "The paper's cost model pays for every evaluation in full, at its time in NumPy. The measured "
    "times are the compiled engine's, whose evaluations are so cheap that there is less to save."
)
_MOST_SENTENCES = 24


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    groups: int = 0  # leading columns that may be shown as titles over their rows
    keys: int = 1  # the columns after those that tell which row it is


def in_paper_costs(cube: xr.Dataset) -> xr.Dataset | None:
    """The cube as if timed by the paper's cost model, which only the paper's studies have."""
    if "paper_efficiency" not in cube or cube["paper_efficiency"].isnull().all():
        return None
    return cube.assign(relative_efficiency=cube["paper_efficiency"]).assign_attrs(clock="paper")


def relative_error(cube: xr.Dataset) -> xr.DataArray:
    """The relative standard error of each cell's relative efficiency, from those of n_eff."""
    error, h_ref = cube["n_eff_error"], cube.attrs["h_ref"]
    plain = at_baseline(cube, error)
    is_yardstick = (cube["h"] == h_ref) & (cube["baseline"] == cube["sampler"])
    return ((error**2 + plain**2) ** 0.5).where(~is_yardstick, 0.0)


def pooled_gain(cube: xr.Dataset) -> xr.DataArray:
    """A ratio of sums over seeds, since a mean of noisy ratios would be too high."""
    gain = cube["relative_efficiency"]
    rate = (cube["n_eff"] / cube[f"{cube.attrs['clock']}_time"]).where(gain.notnull())
    return rate.sum("seed", min_count=1) / (rate / gain).sum("seed", min_count=1)


def pooled_gain_error(cube: xr.Dataset) -> xr.DataArray:
    """Relative. The seeds' spread also covers timing noise, but a few seeds can agree by luck."""
    logs = xr.apply_ufunc(np.log, cube["relative_efficiency"])
    seeds = logs.count("seed")
    variance = ((logs - logs.mean("seed")) ** 2).sum("seed") / (seeds - 1).clip(min=1)
    estimated = relative_error(cube).mean("seed")
    return estimated.clip(min=variance**0.5) / seeds**0.5


def pooled(cube: xr.Dataset) -> xr.Dataset:
    """Each sampler and level over its finished seeds."""
    seeds, draws = cube["done"].sum("seed"), cube["draws"].sum("seed")
    return xr.Dataset(
        {
            "seeds": seeds,
            "mean": cube["mean"].sum("seed") / seeds,
            "mcse": (cube["mcse"] ** 2).sum("seed", min_count=1) ** 0.5 / seeds,
            "n_eff": cube["n_eff"].sum("seed", min_count=1),
            "r_hat": cube["r_hat"],
            "exact": cube["exact_evals"].sum("seed") / draws,
            "microseconds": 1e6 * cube[f"{cube.attrs['clock']}_time"].sum("seed") / draws,
            "gain": pooled_gain(cube),
            "gain_error": pooled_gain_error(cube),
        }
    )


def results_table(cube: xr.Dataset) -> Table:
    """A row for each point, sampler, quantity and level."""
    groups = [*([POINT] if axes_of(cube) else []), "sampler"]
    groups += ["quantity"] if "quantity" in cube.dims else []
    cube = by_point(cube)
    order = list(dict.fromkeys([POINT, *groups, "h"]))

    def records(table: xr.Dataset) -> list[Any]:
        frame = table.assign(is_there=has_quantity(cube)).to_dataframe(order).reset_index()
        return frame[frame["is_there"]].to_dict("records")

    own = list(json.loads(cube.attrs.get("statistics", "{}")))
    means = {f"own {name}": cube[name].mean("seed") for name in own}
    rows = [
        [
            *(row[key] for key in groups),
            show_h(row["h"], cube),
            f"{row['seeds']}/{cube.sizes['seed']}",
            with_error(row["mean"], row["mcse"]),
            number(row["n_eff"], ",.0f"),
            number(row["r_hat"], ".3f"),
            number(row["exact"], ".2f"),
            number(row["microseconds"], ",.1f"),
            *(number(row[key], ".4g") for key in means),
            _gain(row),
        ]
        for row in records(pooled(cube).assign(means))
    ]
    measures = ["seeds", "mean", "total n_eff", "R-hat", "exact/step", "µs/step", *own]
    gains = ["rel. efficiency"]
    if (paper := in_paper_costs(cube)) is not None:
        gains = ["efficiency, measured", "efficiency, paper's costs"]
        modelled = records(pooled(paper))
        rows = [[*row, _gain(other)] for row, other in zip(rows, modelled, strict=True)]
    titles = ["point" if key == POINT else key for key in groups]
    table = Table([*titles, "h", *measures, *gains], rows, len(groups))
    if paper is None:
        return table
    # The second efficiency needs the room, and the figure has the times.
    return _without(table, ["µs/step", "seeds"] if cube["done"].all() else ["µs/step"])


def _without(table: Table, headings: list[str]) -> Table:
    kept = [k for k, heading in enumerate(table.headings) if heading not in headings]
    rows = [[row[k] for k in kept] for row in table.rows]
    return table._replace(headings=[table.headings[k] for k in kept], rows=rows)


def _gain(row: dict[str, float]) -> str:
    return with_error(row["gain"], row["gain"] * row["gain_error"])


def first_quantity(cube: xr.Dataset) -> str:
    return str(cube["quantity"].values[0]) if "quantity" in cube.dims else "f"


def best_levels(cube: xr.Dataset) -> list[str]:
    """One sentence for each sampler and cost model, judged by the first quantity."""
    if (paper := in_paper_costs(cube)) is None:
        return _best_levels(cube, "")
    measured = _best_levels(cube, " and the measured time")
    return [*_best_levels(paper, " and the paper's cost model"), *measured, WHY_COSTS_DIFFER]


def _best_levels(cube: xr.Dataset, costs: str) -> list[str]:
    summary = pooled(by_point(cube).isel(quantity=0, missing_dims="ignore"))
    frame = summary.to_dataframe([POINT, "sampler", "h"]).reset_index().dropna(subset="gain")
    quantity, lines = first_quantity(cube), []
    compared = [
        group for group in frame.groupby([POINT, "sampler"], sort=False) if len(group[1]) > 1
    ]
    for (point, label), levels in compared[:_MOST_SENTENCES]:
        best = levels.loc[levels["gain"].idxmax()]
        h, gain, error = best["h"], best["gain"], best["gain_error"]
        lead = f"Best h for {label}{f' at {point}' if point else ''}, judged by {quantity}{costs}:"
        if h == cube.attrs["h_ref"]:
            lines.append(f"{lead} none, no approximation pays.")
        else:
            doubt = "" if gain * (1 - 2 * error) > 1 else " That is within the noise."
            lines.append(
                f"{lead} {show_h(h, cube)}, {with_error(gain, gain * error)} times as "
                f"efficient as plain {best['baseline']}.{doubt}"
            )
    if len(compared) > _MOST_SENTENCES:
        lines.append(f"The table has the other {len(compared) - _MOST_SENTENCES:,}.")
    return lines


def comparison_table(summary: xr.Dataset) -> Table:
    def both(row: dict[str, float], key: str) -> str:
        values = (row[key], row[f"{key}_with_burn_in"])
        return "{} ({})".format(*(number(v, ",.0f" if v >= 100 else ".3g") for v in values))

    rows = [
        [
            row["part"],
            row["sampler"],
            f"{row['h']:g}" if row["delayed"] else "plain",
            *(both(row, key) for key in ("gain", "state_gain", "exact_evals_per_n_eff")),
            number(row["r_hat"], ".3f"),
            number(row["z"], "+.1f"),
            *([both(row, "squared_error_gain"), number(row["coverage"], ".0%")] if many else "--"),
        ]
        for row in summary.to_dataframe().to_dict("records")
        for many in [row["part"].endswith("-seeds")]
    ]
    gains = ["gain, f (with burn-in)", "gain, worst x", "exact/n_eff"]
    headings = ["part", "method", "h", *gains, "R-hat", "z", "error gain", "coverage"]
    return Table(headings, rows, groups=1, keys=2)


def show_h(h: float, cube: xr.Dataset) -> str:
    if h == cube.attrs["h_ref"]:
        return "plain"
    levels = cube["h"].values
    dyadic = len(levels) > 4 and (levels > 0).all() and (np.log2(levels) % 1 == 0).all()
    return f"2^{math.log2(h):.0f}" if dyadic else f"{h:.12g}"


def with_error(value: float, error: float) -> str:
    """As many digits as the error warrants."""
    if not (np.isfinite(value) and 0 < error < math.inf):
        return number(value, ".4g")
    digits = 1 - math.floor(math.log10(error))
    if digits > 6 or digits < -4:
        power = math.floor(math.log10(max(abs(value), error)))
        places = max(digits + power, 0)
        return f"({value / 10**power:.{places}f} ± {error / 10**power:.{places}f})e{power}"
    return f"{value:.{max(digits, 0)}f} ± {error:.{max(digits, 0)}f}"


def number(value: float, pattern: str) -> str:
    return "-" if np.isnan(value) else format(value, pattern)
