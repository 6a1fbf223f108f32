"""Print the stored runs on the field's problems as a Markdown table, one for each method."""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from costly import records
from field.scoring import VERDICTS

FOLDER = records.FOLDER.parent / "field"
HEAD = ["Right", "Right, but warned", "Wrong, and warned", "Silently wrong", "Median calls"]
SURROGATE_HEAD = ["Runs", "Median calls", "Errors stated", "Stated error", "True error"]
SURROGATE_HEAD += ["True below stated", "Silently 3 times above"]
PEERS = {"tolerance-from-centre": "daslice.infer", "pyvbmc": "PyVBMC", "gpry": "GPry"}
_NEAR = 0.1
Runs = dict[str, list[records.Record]]  # of one problem, by method


def table(head: list[str], rows: Iterable[list[str]]) -> None:
    for cells in (head, ["---"] + ["---:"] * (len(head) - 1), *rows):
        print("| " + " | ".join(cells) + " |")


def median_calls(runs: list[records.Record]) -> str:
    return f"{median(run['calls'] for run in runs):,.0f}"


def cells(runs: list[records.Record]) -> list[str]:
    """Those under HEAD."""
    counts = Counter(run["verdict"] for run in runs)
    return [*(str(counts[verdict]) for verdict in VERDICTS.values()), median_calls(runs)]


def own_cost(runs: list[records.Record]) -> str:
    return f"{median(run['own_cpu_seconds'] for run in runs):,.0f}"


def routes(runs: list[records.Record]) -> str:
    """That they ended on, the commonest first."""
    counts = Counter(run.get("route", "none") for run in runs)
    return ", ".join(route for route, _ in counts.most_common())


def plain_row(of: Runs) -> list[str]:
    peer = of.get("nautilus", [])
    counts = Counter(run["verdict"].lower() for run in peer)
    verdicts = "; ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
    theirs = f"{median_calls(peer)} ({verdicts})" if peer else "not run"
    return [*cells(of["infer"]), theirs, routes(of["infer"]), own_cost(of["infer"])]


def outputs_row(of: Runs) -> list[str]:
    plain = median_calls(of["infer"]) if "infer" in of else "not run"
    return [*cells(of["outputs"]), plain, routes(of["outputs"]), own_cost(of["outputs"])]


def surrogate_cells(runs: list[records.Record]) -> list[str]:
    """Those under SURROGATE_HEAD."""
    stated = [run for run in runs if run["stated_error"] is not None]
    below = sum(run["true_error"] <= run["stated_error"] for run in stated)
    silent = sum(r["true_error"] > 3 * r["stated_error"] and not r["warnings"] for r in stated)
    errors = [
        f"{median(run[key] for run in stated):.3f}" if stated else "–"
        for key in ("stated_error", "true_error")
    ]
    return [str(len(runs)), median_calls(runs), str(len(stated)), *errors, str(below), str(silent)]


def beside_peers(runs: dict[str, Runs]) -> None:
    """The median true error, calls and own CPU time of each, and how often it is near."""

    def error(some: list[records.Record]) -> float:
        return median(math.inf if run["true_error"] is None else run["true_error"] for run in some)

    def cell(some: list[records.Record]) -> str:
        answer = f"{error(some):.2f}" if error(some) < math.inf else "none"
        mark = " †" * any(run["warnings"] for run in some)
        return f"{answer}{mark} / {median_calls(some)} / {own_cost(some)}"

    shared = {name: of for name, of in runs.items() if of.keys() >= PEERS.keys()}
    rows = [[name, *(cell(of[method]) for method in PEERS)] for name, of in shared.items()]
    near = [sum(error(of[method]) <= _NEAR for of in shared.values()) for method in PEERS]
    if rows:
        print("\n`peers`\n")
        table(["Problem (d)", *PEERS.values()], [*rows, [f"Within {_NEAR}", *map(str, near)]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=FOLDER)
    folder = parser.parse_args().results
    if not (runs := records.by_posterior(folder)):
        raise SystemExit(f"No results in {folder}: use run.py first.")
    own = "Own CPU, seconds"
    layouts: dict[str, tuple[list[str], Callable[[Runs], list[str]]]] = {
        "infer": ([*HEAD, "nautilus's calls", "Route", own], plain_row),
        "outputs": ([*HEAD, "Without outputs", "Route", own], outputs_row),
    }
    for method in ("infer", "outputs", "tolerance", "tolerance-local", "budget-500"):
        head, row = layouts.get(method, (SURROGATE_HEAD, lambda of: surrogate_cells(of[method])))  # noqa: B023
        if found := {name: of for name, of in runs.items() if method in of}:
            print(f"\n`{method}`\n")
            table(["Problem (d)", *head], ([name, *row(of)] for name, of in found.items()))
    beside_peers(runs)


if __name__ == "__main__":
    main()
