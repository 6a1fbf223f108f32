"""The optional mechanisms of `infer`, by the names under which the ablation switches them off.

`benchmarks/ablation/run.py` measures each. One that does not pay should be deleted.
"""

from typing import Literal

Mechanism = Literal[
    # The routes
    "emulator",
    "maps",
    "coarse",
    "network",
    "exact",
    # The search
    "nearby-slopes",
    "linear-shortcut",
    "hops",
    "evolution",
    "outward-look",
    # The surrogates
    "residual-process",
    "support-classifier",
    "trust-region",
    "probes",
    "driven-terms",
    "flattened-copy",
    "extrapolation",
    # The check
    "broad-bases",
    "ridge-following",
    "jumps",
    # The kernels
    "local-moves",
    "axis-slices",
    "trajectories",
]
SwitchedOff = tuple[Mechanism, ...]
