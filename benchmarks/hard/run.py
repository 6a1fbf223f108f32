"""Score generated hard posteriors, and print the rate of silent errors by kind."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from costly import records
from field import report, runner
from field.scoring import VERDICTS, Posterior
from hard import edges, generator


def posterior(name: str) -> Posterior:
    return (edges if name.startswith("edge") else generator).posterior(name)


def is_silent(run: records.Record) -> bool:
    return run["verdict"] == VERDICTS[False, False]


def print_rates(runs: list[records.Record]) -> None:
    kinds = *generator.KINDS, *edges.KINDS
    groups = {kind: [run for run in runs if kind in run["kinds"]] for kind in kinds} | {"all": runs}
    rows = [
        [kind, str(len(some)), *report.cells(some), f"{sum(map(is_silent, some)) / len(some):.1%}"]
        for kind, some in groups.items()
        if some
    ]
    report.table(["Kind", "Runs", *report.HEAD, "Rate of silent errors"], rows)
    print("\nSilently wrong:", ", ".join(r["posterior"] for r in runs if is_silent(r)) or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first posterior")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--numbers", nargs="+", type=int, help="these posteriors instead")
    parser.add_argument("--edges", action="store_true", help="with a wall or a jump near the bulk")
    parser.add_argument("--seed", type=int, default=0, help="the method's seed")
    runner.add_options(parser, report.FOLDER / "hard", budget=60_000)
    options = parser.parse_args()
    numbers = options.numbers or range(options.first, options.first + options.count)
    family = "edge" if options.edges else ""
    keys = [(f"{family}{number:03}", options.seed) for number in numbers]
    jobs = [(method, *key) for key in keys for method in options.methods]
    crashes = runner.run_all(posterior, jobs, options)
    for method in options.methods:
        stored = records.read(options.out, method)
        runs = [stored[key] for key in keys if key in stored]
        print(f"\n`{method}` on {len(runs)} of {len(keys)} posteriors\n")
        print_rates(runs)
        if any(run.get("stated_error") for run in runs):
            print()
            report.table(report.SURROGATE_HEAD, [report.surrogate_cells(runs)])
    runner.exit_on(crashes)


if __name__ == "__main__":
    main()
