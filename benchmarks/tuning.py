"""The level that `daslice tune` picks, judged by the stored paper-scale sweeps."""

from pathlib import Path

import daslice
from daslice.figures.tables import pooled_gain, show_h
from measuring import DATA, heading, measured, table_head

RESULTS = Path(__file__).parents[1] / "docs" / "results"

heading()
table_head()
for name, data in {"inverse": None, **({"logistic": DATA} if DATA else {})}.items():
    cube = daslice.load(RESULTS / name)
    pilot = daslice.tune(name, scale="paper", data=data)
    for sampler in cube["sampler"].values:
        gains = pooled_gain(cube).sel(sampler=sampler)
        picked, best = pilot["recommended_h"].sel(sampler=sampler).item(), gains.idxmax().item()
        share = 100 * float(gains.sel(h=picked) / gains.max())
        detail = f"picked {show_h(picked, cube)}; the sweep's best is {show_h(best, cube)}"
        measured(f"Tuned h, {name}, {sampler}: share of the best efficiency", share, "%", detail)
    seconds, swept = pilot.attrs["seconds"], float(cube["total_time"].mean("seed").sum())
    detail = f"{seconds:.0f} s against {swept:,.0f} s for one seed"
    measured(f"Cost of that pilot, {name}", 100 * seconds / swept, "%", detail)
