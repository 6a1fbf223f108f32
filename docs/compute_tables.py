"""Compute the marked parts of reproduction.md and options-measured.md from docs/results.

Also draws the spread over shuffles. With --check, only tell whether the pages are up to date.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

import shuffle_spread
import xarray as xr

import daslice
from daslice.figures.tables import (
    Table,
    comparison_table,
    pooled,
    relative_error,
    show_h,
    with_error,
)

DOCS = Path(__file__).parent
YES, PARTLY, NO = "reproduced", "partly", "**not reproduced**"


def load(name: str) -> xr.Dataset:
    return daslice.load(DOCS / "results" / name)


def gain(summary: xr.Dataset, h: float) -> str:
    cell = summary.sel(h=h)
    return with_error(cell["gain"].item(), (cell["gain"] * cell["gain_error"]).item())


def sides(summary: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The levels that gain, and those that lose, by over two standard errors."""
    margin = 2 * summary["gain"] * summary["gain_error"]
    return summary["gain"] - margin > 1, summary["gain"] + margin < 1


def judge(holds: xr.DataArray) -> str:
    return YES if holds.all() else PARTLY if holds.any() else NO


def bimodal_claims() -> Iterator[list[str]]:
    cube = load("bimodal").sel(h=1.0, seed=0)
    for sampler, name, claimed in (
        ("ideal", "slice sampling", 2.2912),
        ("metropolis", "Metropolis", 31.1482),
    ):
        cell = cube.sel(sampler=sampler)
        value = cell["asymptotic_variance"].item()
        error = value * cell["n_eff_error"].item()
        agrees = abs(value - claimed) < 2 * 2**0.5 * error  # the paper's estimate is as noisy
        claim = f"Bimodal: DA {name} has asymptotic variance {claimed}"
        yield [claim, with_error(value, error), YES if agrees else NO]
    rate = cube["move_rate"].sel(sampler="metropolis").item()
    yield [
        "Bimodal: DA Metropolis accepts about 30%",
        f"{rate:.1%}, with step 3",
        YES if abs(rate - 0.3) < 0.03 else NO,
    ]


def inverse_claims(name: str, engine: str) -> Iterator[list[str]]:
    cube = load(name)
    summary, h_ref = pooled(cube).sel(sampler="elliptical"), cube.attrs["h_ref"]
    delayed, (gains, losses) = summary.drop_sel(h=h_ref), sides(summary)
    times, prefix = summary["microseconds"], f"Inverse, {engine}:"
    fastest = times.idxmin().item()
    ours = (
        f"at {show_h(fastest, cube)}: {times.min():.1f} µs a step; "
        f"{times.sel(h=2**-8):.1f} at 2^-8, {times.sel(h=h_ref):.1f} plain"
    )
    yield [f"{prefix} time is least at h = 2^-8", ours, YES if fastest == 2**-8 else NO]

    ratio = delayed["n_eff"] / summary["n_eff"].sel(h=h_ref).item()
    noise = relative_error(cube).sel(sampler="elliptical").mean("seed")
    error = ratio * noise / cube.sizes["seed"] ** 0.5
    ours = ", ".join(
        f"{with_error(ratio.sel(h=h).item(), error.sel(h=h).item())} at {show_h(h, cube)}"
        for h in (2**-2, 2**-4, 2**-10)
    )
    approaches = abs(ratio[0] - 1) < 2 * error[0] and ratio[-1] < ratio[0]
    yield [
        f"{prefix} n_eff approaches the plain sampler's",
        f"ratio {ours}",
        YES if approaches else NO,
    ]

    best = delayed["gain"].idxmax().item()
    reaches = (delayed["gain"] * (1 + 2 * delayed["gain_error"])).sel(h=best) >= 1.75
    ours = f"{gain(summary, best)} at {show_h(best, cube)}"
    yield [f"{prefix} the gain reaches 1.75", ours, YES if reaches else NO]
    for claim, holds, levels in (
        ("a gain for h ≤ 2^-6", gains, [2.0**-k for k in range(10, 5, -1)]),
        ("a loss for h ≥ 2^-5", losses, [2.0**-k for k in range(5, 1, -1)]),
    ):
        ours = ", ".join(f"{gain(summary, h)} at {show_h(h, cube)}" for h in levels)
        yield [f"{prefix} {claim}", ours, judge(holds.sel(h=levels))]


def logistic_claims() -> Iterator[list[str]]:
    cube = load("logistic")
    for sampler in cube["sampler"].values:
        summary, prefix = pooled(cube).sel(sampler=sampler), f"Logistic, {sampler}:"
        delayed = summary.drop_sel(h=0.0)
        times, n_eff = delayed["microseconds"], delayed["n_eff"]
        falls = times.diff("h") < 0
        ours = (
            f"from {times[0]:,.0f} to {times[-1]:,.0f} µs a step; "
            f"it falls at {falls.sum():d} of {falls.size} steps in h"
        )
        yield [f"{prefix} time falls as h grows", ours, judge(falls)]
        error = n_eff * cube["n_eff_error"].sel(sampler=sampler).mean("seed").drop_sel(h=0.0)
        trend = xr.corr(n_eff, delayed["h"]).item()
        ends = [with_error(n_eff[k].item(), error[k].item()) for k in (0, -1)]
        ours = f"from {ends[0]} to {ends[1]}; correlation with h {trend:.2f}"
        yield [
            f"{prefix} n_eff falls as h grows, with fluctuations",
            ours,
            YES if trend < -0.8 else NO,
        ]
        for model, ours, gains in shuffle_spread.claims(sampler):
            claim = f"Logistic, {sampler}, {model}: a gain at h = 0.75"
            yield [claim, ours, judge(xr.DataArray(gains))]


def claims() -> Table:
    rows = [
        *bimodal_claims(),
        *inverse_claims("inverse-numpy", "NumPy"),
        *inverse_claims("inverse", "compiled"),
        *logistic_claims(),
    ]
    return Table(["The paper", "daslice", "Verdict"], rows)


def markdown(table: Table) -> str:
    rows = [table.headings, ["---"] * len(table.headings), *table.rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def comparisons() -> Table:
    summary = load("beyond")
    # Without an approximation, the other methods repeat one of these.
    distinct = summary["sampler"].isin(["hit-and-run", "elliptical", "adaptive", "adaptive-polar"])
    return comparison_table(summary.isel(row=(distinct | summary["delayed"]).values))


def shuffles() -> str:
    parts = [shuffle_spread.verdict(), markdown(shuffle_spread.table()), shuffle_spread.notes()]
    return "\n".join(parts)


stale, checking = False, "--check" in sys.argv
for page, blocks in {
    "reproduction.md": [markdown(claims()), shuffles()],
    "options-measured.md": [markdown(comparisons())],
}.items():
    old = (DOCS / page).read_text("utf-8")
    pieces = re.split(r"(?s)(?<=<!-- computed -->\n)(.*?)(?=<!-- end -->)", old)
    pieces[1::2] = [f"\n{block}\n" for block in blocks]
    stale |= (new := "".join(pieces)) != old
    if not checking:
        (DOCS / page).write_text(new, "utf-8")
if not checking:
    shuffle_spread.draw()
sys.exit(stale and checking)
