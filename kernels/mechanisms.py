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
    "evolution",
    "outward-look",
    # The surrogates
    "residual-process",
    "support-classifier",
    "extrapolation",
    # The check
    "broad-bases",
    "ridge-following",
    "jumps",
    # The kernels
    "axis-slices",
    "trajectories",
]
SwitchedOff = tuple[Mechanism, ...]
