"""Switch off each optional mechanism of `infer` on problems where it fires, and print the cost.

python benchmarks/ablation/run.py [--mechanisms ...] [--seeds ...] [--redo]
"""

import argparse
import sys
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import get_args

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from ablation import catalogue
from costly import records
from field import report, runner
from field.methods import METHODS, Method
from field.scoring import VERDICTS

from daslice.kernels.inference.settings import Settings
from daslice.kernels.mechanisms import Mechanism

NOTHING = "nothing"
# For each mechanism, the field's methods and the problems that they run on.
CASES: dict[Mechanism, list[tuple[str, str]]] = {
    "emulator": [("outputs", "goodwin"), ("tolerance", "hymod")],
    "maps": [("infer", "arK"), ("tolerance", "gp_regr")],
    "coarse": [("outputs", "inverse")],
    "network": [("infer", "two_decays")],
    "nearby-slopes": [("outputs", "fitzhugh_adaptive"), ("outputs", "goodwin")],
    "linear-shortcut": [("outputs", "deconvolution"), ("tolerance", "linear_8")],
    "evolution": [("infer", "gw_nine"), ("infer", "rv_hd164922")],
    "outward-look": [("infer", "slip_of_units")],
    "residual-process": [("tolerance", "gp_regr")],
    "support-classifier": [("infer", "008"), ("infer", "040")],
    "extrapolation": [("outputs", "membrane")],
    "broad-bases": [("infer", "spike_on_base")],
    "ridge-following": [("infer", "two_decays"), ("infer", "rv_hd164922"), ("infer", "067")],
    "jumps": [("tolerance-local", "edge000")],
    "axis-slices": [("infer", "skewed_60")],
    "trajectories": [("outputs", "membrane")],
}
assert set(CASES) == set(get_args(Mechanism)) - {"exact"}  # the last resort is not optional
# Without these, a run would take hours to reach the usual budget.
BUDGETS = {"coarse": 7_000, "trajectories": 7_000}


def method_name(method: str, mechanism: str) -> str:
    return f"{method}-without-{mechanism}"


def register(method: str, mechanism: str) -> str:
    """The field's method with one mechanism off, and the levels' speeds fixed."""
    settings = Settings(() if mechanism == NOTHING else (mechanism,), level_speeds=(16.0,) * 3)
    budget = {"max_evals": BUDGETS[mechanism]} if mechanism in BUDGETS else {}
    run = partial(METHODS[method].run, _settings=settings, **budget)
    METHODS[method_name(method, mechanism)] = Method(run)
    return method_name(method, mechanism)


def verdicts(runs: list[records.Record]) -> str:
    found = [run["verdict"] for run in runs]
    parts = [f"{found.count(v)} {v.lower()}" for v in VERDICTS.values() if v in found]
    stated = [run for run in runs if run["stated_error"] is not None]
    if above := sum(run["true_error"] > run["stated_error"] for run in stated):
        parts.append(f"{above} above its stated error")
    return "; ".join(parts)


def print_table(folder: Path, mechanisms: list[Mechanism], seeds: list[int]) -> None:
    def stored(method: str, mechanism: str, name: str) -> list[records.Record]:
        runs = records.read(folder, method_name(method, mechanism))
        return [runs[name, seed] for seed in seeds if (name, seed) in runs]

    rows = []
    for mechanism in mechanisms:
        for method, name in CASES[mechanism]:
            on, off = (stored(method, one, name) for one in (NOTHING, mechanism))
            if on and off:
                calls = [geometric_mean(max(r["calls"], 1) for r in runs) for runs in (on, off)]
                change = (
                    f"{verdicts(on)} → {verdicts(off)}" if verdicts(on) != verdicts(off) else ""
                )
                cells = f"{calls[0]:,.0f}", f"{calls[1] / calls[0]:.2f}", change
                rows.append([mechanism, f"{name}, {method}", *cells])
    report.table(["Switched off", "Problem", "Calls with it", "Times as many", "Verdicts"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mechanisms", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[20, 21])
    runner.add_options(parser, records.FOLDER.parent / "ablation", budget=150_000)
    options = parser.parse_args()
    jobs = {
        (register(method, one), name, seed): None
        for mechanism in options.mechanisms
        for method, name in CASES[mechanism]
        for one in (NOTHING, mechanism)
        for seed in options.seeds
    }
    crashes = runner.run_all(catalogue.posterior, jobs, options)
    print_table(options.out, options.mechanisms, options.seeds)
    runner.exit_on(crashes)


if __name__ == "__main__":
    main()
