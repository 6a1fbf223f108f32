"""Print the stored results as Markdown tables, and draw error against calls."""

import argparse
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median

import numpy as np
import records
from figure import draw
from records import LABELS, N_EFF, Record, Runs

EARLY = "nautilus, cut short"
PEERS = ("nautilus", EARLY, "pocomc", "emcee", "zeus")


def cut_short(run: Record) -> Record:
    """nautilus explores on beyond the n_eff asked for. This is where it first had that many."""
    calls, n_eff, _ = np.array(run["curve"]).reshape(-1, 3).T
    if not (enough := np.flatnonzero(n_eff >= N_EFF)).size:
        return run
    pair = slice(max(0, enough[0] - 1), enough[0] + 1)
    return run | {
        "finished": True,
        "calls": np.interp(N_EFF, n_eff[pair], calls[pair]),
        "n_eff": N_EFF,
    }


def cost(runs: list[Record]) -> float:
    """The median of the calls. A run that stops itself short of n_eff is charged pro rata."""
    return median(
        run["calls"] * max(1, N_EFF / (run["n_eff"] or N_EFF)) if run["finished"] else math.inf
        for run in runs
    )


def rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}"


def calls_cell(runs: list[Record]) -> str:
    if not any(run["calls"] for run in runs):
        return "not run"
    seeds = f" ({len(runs)})" if len(runs) < 5 else ""
    if math.isinf(cost(runs)):
        spent = median(run["calls"] for run in runs if not run["finished"])
        return f"not reached in {rounded(spent)}{seeds}"
    missed = sum(not run["finished"] for run in runs)
    return rounded(cost(runs)) + seeds + (f", {missed} not reached" if missed else "")


def medians(layout: str, *keys: str) -> Callable[[list[Record]], str]:
    def cell(runs: list[Record]) -> str:
        if not (scored := [run for run in runs if run.get(keys[0]) is not None]):
            return "–"
        text = layout.format(*(median(run[key] for run in scored) for key in keys))
        return text + ("" if math.isfinite(cost(scored)) else " †")

    return cell


def table(title: str, head: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    head = ["Posterior (d)", *head]
    print(f"\n{title}\n")
    for cells in (head, ["---"] + ["---:"] * (len(head) - 1), *rows):
        print("| " + " | ".join(cells) + " |")


def by_method(title: str, runs: Runs, methods: Iterable[str], cell: Callable) -> None:
    methods = [method for method in methods if any(method in row for row in runs.values())]
    rows = [
        [name, *(cell(row[method]) if method in row else "–" for method in methods)]
        for name, row in runs.items()
    ]
    table(title, (LABELS.get(method, method) for method in methods), rows)


def infer_table(runs: Runs) -> None:
    rows, costs, gains, long_costs = [], [], [], []
    for name, row in runs.items():
        if not (ours := row.get("infer")):
            continue
        costs.append(cost(ours))
        peers = [row[method] for method in PEERS if method in row]
        best = min(map(cost, peers), default=math.inf)
        undecided = any(math.isinf(cost(p)) and median(r["calls"] for r in p) < best for p in peers)
        gain = best / costs[-1]
        gains += [gain] if math.isfinite(gain) else []
        long, per_sample = row.get("infer-10000", []), "–"
        if long:
            long_costs.append(median(run["calls"] / run["n_eff"] for run in long))
            per_sample = f"{long_costs[-1]:.2f}" + (f" ({len(long)})" if len(long) < 5 else "")
        both = ours + long
        warned = f"{sum(bool(run['warnings']) for run in both)} of {len(both)}"
        worst = f"{max(run['z'] for run in both):.1f}"
        fewer = f"{gain:.1f}×" + " ‡" * undecided if math.isfinite(gain) else "–"
        rows.append([name, fewer, per_sample, worst, warned])
    if rows:
        head = ["Fewer calls than the best exact peer", "Calls an effective sample at 10,000"]
        head += [
            "Worst Monte Carlo errors",
            "Runs that warned",
        ]
        table("`daslice.infer`, asked for an n_eff of 1,000 and of 10,000.", head, rows)
        cost_, gain, per_sample = (median(x or [math.nan]) for x in (costs, gains, long_costs))
        print(f"\nMedians over posteriors: {cost_:,.0f} calls, {gain:.1f}× fewer than the best")
        print(f"exact peer, and {per_sample:.2f} calls an effective sample at 10,000.")
        print("‡ marks where a capped peer had made fewer calls than the best that finished.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=records.FOLDER)
    folder = parser.parse_args().results
    if not (runs := records.by_posterior(folder)):
        raise SystemExit(f"No results in {folder}: use run.py first.")
    for row in runs.values():
        if "nautilus" in row:
            row[EARLY] = [cut_short(run) for run in row["nautilus"]]
    print("Medians over five seeds, or over the number in brackets. † marks a capped run's answer.")
    title = "Calls for an n_eff of 1,000; for PyVBMC, until it stops."
    by_method(title, runs, ("infer", "adapt", *PEERS, "pyvbmc"), calls_cell)
    by_method("The n_eff really reached.", runs, list(LABELS)[:-1], medians("{:,.0f}", "n_eff"))
    title = "Worst error of a mean / of a 5% or 95% quantile, in sd (and in Monte Carlo errors)."
    by_method(
        title, runs, LABELS, medians("{:.2f} / {:.2f} ({:.1f})", "mean_error", "tail_error", "z")
    )
    infer_table(runs)
    draw(runs, folder / "error_against_calls.png")


if __name__ == "__main__":
    main()
