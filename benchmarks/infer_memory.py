"""The CPU time and peak memory of `infer` itself, on likelihoods that cost microseconds.

Needs DASLICE_POSTERIORDB. Each run is a process of its own, imports included.
"""

import os
import subprocess
import sys
from pathlib import Path

RUN = """
import sys, daslice
from posteriors import posterior
p = posterior(sys.argv[1])
daslice.infer(p.log_density, x0=p.x0, n_eff=int(sys.argv[2]), seed=0, progress=False)
"""

print("| Posterior | n_eff | CPU seconds | Peak MB |\n| --- | ---: | ---: | ---: |")
for name in ("gp_regr", "lotka_volterra", "eight_schools"):
    for n_eff in (1000, 10_000):
        command = [sys.executable, "-c", RUN, name, str(n_eff)]
        child = subprocess.Popen(command, cwd=Path(__file__).with_name("costly"))
        _, status, usage = os.wait4(child.pid, 0)
        assert status == 0
        seconds = usage.ru_utime + usage.ru_stime
        print(f"| {name} | {n_eff:,} | {seconds:.0f} | {usage.ru_maxrss / 1024:.0f} |", flush=True)
