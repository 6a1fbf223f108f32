"""What the commands print. Markup is off, so that users' text stays text."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import xarray as xr
from rich.console import Console

from daslice.figures import text_table
from daslice.figures.optima import best_point, optima_table
from daslice.figures.posterior import facts, posterior_table
from daslice.figures.tables import Table, best_levels, comparison_table, results_table, show_h
from daslice.workflows.results.axes import POINT, by_point

if TYPE_CHECKING:
    from daslice.study.prepared import Prepared
    from daslice.workflows.plan import Plan
    from daslice.workflows.status import Status
    from daslice.workflows.store.cell import Cell
    from daslice.workflows.store.folder import Store

_MOST_LISTED, _NARROWEST = 60, 50
_MOST_OPTIMA = 8


class Terminal:
    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet
        plain = {"markup": False, "highlight": False, "emoji": False, "force_jupyter": False}
        self._out = Console(quiet=quiet, **plain)  # type: ignore[arg-type]
        self._errors = Console(stderr=True, **plain)  # type: ignore[arg-type]

    def say(self, text: str) -> None:
        _print(self._out, text)

    def warn(self, text: str) -> None:
        _print(self._errors, f"Warning: {text}", "yellow")

    def fail(self, text: str) -> None:
        self._errors.print(text, style="red", soft_wrap=True)

    def table(self, table: Table) -> None:
        shown = text_table.lines(table, max(self._out.width, _NARROWEST))
        self._out.print("", *shown, "", sep="\n", soft_wrap=True)

    def posterior(self, result: xr.Dataset, table: xr.Dataset, warnings: Sequence[str]) -> None:
        """`table` is what `daslice.estimate` returns."""
        lines, shown = facts(result), posterior_table(result, table)
        if name := result.attrs.get("name"):
            lines[0] = f"{name}: {lines[0]}"
        self.say(_wrapped("\n".join(lines), self._out.width))
        self.table(shown._replace(rows=shown.rows[:_MOST_LISTED]))
        if (more := len(shown.rows) - _MOST_LISTED) > 0:
            worst = f"n_eff is at least {table['n_eff'].min():,.0f}"
            worst += f" and R-hat at most {table['r_hat'].max():.3f}"
            self.say(_wrapped(f"And {more:,} more. Over all, {worst}.", self._out.width))
        if optima := optima_table(result):
            self.table(optima._replace(rows=optima.rows[:_MOST_OPTIMA]))
            if (more := len(optima.rows) - _MOST_OPTIMA) > 0:
                self.say(f"The report lists {more:,} more.")
        if best := best_point(result):
            self.say(_wrapped(best, self._out.width))
        for text in warnings:
            _print(self._errors, _wrapped(f"Warning: {text}", self._errors.width), "yellow")

    def plan(self, part: "Prepared", plan: "Plan", store: "Store") -> None:
        from daslice.study.problems.logistic import WHAT_WAS_READ  # loads Numba

        resumed = sum(chain.is_begun for chain in plan.chains)
        size = plan.bytes_needed(part)
        self.say(
            f"{part.name}: {len(plan.chains):,} cells to do"
            + (f" ({resumed:,} go on from where they were)" if resumed else "")
            + f", {plan.finished:,} finished; about {size / 1e6:,.1f} MB of disk in "
            + store.location
        )
        if files := list(part.bundle.files):
            more = f" and {len(files) - 8:,} more" * (len(files) > 8)
            self.say(f"The model sees these files: {', '.join(files[:8])}{more}")
        if part.model.problem.source:
            self.say(f"Data: {plan.manifest.data_source}")
        if read := WHAT_WAS_READ.get(part.model.problem):
            self.say(read)
        if plan.longer:
            self.say(f"{plan.longer:,} finished cells have more draws than asked, and keep them.")

    def cells(self, lines: list[str]) -> None:
        for line in lines[:_MOST_LISTED]:
            self.say(f"  {line}")
        if len(lines) > _MOST_LISTED:
            self.say(f"  and {len(lines) - _MOST_LISTED:,} more")

    def results(self, cube: xr.Dataset, concerns: list[str]) -> None:
        self.table(results_table(cube))
        for line in best_levels(cube):
            self.say(line)
        for text in concerns:
            self.warn(text)

    def comparisons(self, summary: xr.Dataset) -> None:
        self.table(comparison_table(summary))

    def failures(self, failed: "list[tuple[Cell, str]]") -> None:
        by_error = itertools.groupby(sorted(failed, key=lambda pair: pair[1]), lambda pair: pair[1])
        for error, pairs in itertools.islice(by_error, 20):
            cells = [str(cell) for cell, _ in pairs]
            more = f" and {len(cells) - 5:,} more" if len(cells) > 5 else ""
            self.say(f"Failed: {'; '.join(cells[:5])}{more}\n{error}")

    def status(self, name: str, status: "Status") -> None:
        done = status.cube["done"]
        self.say(
            f"{name}: {int(done.sum()):,} of {done.size:,} cells done, {len(status.begun):,} "
            f"begun, {status.waiting:,} waiting, {len(status.failed):,} failed"
        )
        self.cells([f"{cell}: {share:.0%}" for cell, share in status.begun])
        self.cells([f"{fault}; the next run computes it anew" for fault in status.unusable])
        self.failures(status.failed)

    def prediction(self, name: str, table: xr.Dataset) -> None:
        attrs, table = table.attrs, by_point(table)
        frame = table.to_dataframe([POINT, "sampler", "h"]).reset_index()
        frame["who"] = [
            f"{label} at {point}" if point else label
            for label, point in zip(frame["sampler"], frame[POINT], strict=True)
        ]
        timed = frame[frame["recommended_h"].notna()]
        rows = [
            [
                row["who"],
                show_h(row["h"], table),
                f"{row['gain']:.2f}",
                f"{row['gain_low']:.2f} to {row['gain_high']:.2f}",
                f"{row['exact_evals_per_step']:.2f}",
                f"{1e6 * row['seconds_per_step']:,.1f}",
            ]
            for row in timed.to_dict("records")
        ]
        self.say(
            f"{name}: a pilot of {attrs['steps']:,} steps a level took {attrs['seconds']:.1f} s"
        )
        headings = ["sampler", "h", "gain", "95% interval", "exact/step", "µs/step"]
        self.table(Table(headings, rows, groups=1))
        for row in timed[timed["h"] == timed["recommended_h"]].to_dict("records"):
            advice = "no approximation: no level is clearly better"
            if row["h"] != attrs["h_ref"]:
                advice = f"h = {show_h(row['h'], table)}, for a predicted gain of {row['gain']:.2f}"
            self.say(f"Recommended for {row['who']}: {advice}.")
        if untimed := frame[frame["recommended_h"].isna()]["sampler"].unique().tolist():
            self.say(f"No pilot for {', '.join(untimed)}, which cannot be run in short turns.")


def _print(console: Console, text: str, style: str | None = None) -> None:
    """A log keeps each message on one line, where it can be searched for."""
    shown = _wrapped(text, console.width) if console.is_terminal else text
    console.print(shown, style=style, soft_wrap=True)


def _wrapped(text: str, width: int) -> str:
    """Broken at spaces only, so that a path can still be copied."""
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, text.split("\n")))
