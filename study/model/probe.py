"""A few numbers that change when a built model does, even through a file that is not tracked."""

import inspect
import sys
import zlib
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

import numpy as np

from daslice.kernels import faults
from daslice.kernels.arrays import Array, as_number
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method
from daslice.kernels.target.quantities import Quantities
from daslice.study.model.closures import is_own_file

Probe = dict[str, list[float]]


def probe_posterior(target: Target, quantities: Quantities, x0: Array) -> Probe:
    """Also refuses a start outside the support. `target` has the exact level alone."""
    exact, prior = target.levels[0], target.prior
    value = as_number(exact(x0.copy()), "the log-likelihood")
    kernel = Method("hit-and-run").kernel(target)
    if not value < np.inf:
        raise faults.not_a_number(kernel, 1, x0, value)
    faults.check_start(kernel, x0, [0.0, value])
    parts = [prior.centre, prior.scales()] if prior else []
    probe = {
        "x0": [len(x0), float(np.linalg.norm(x0))],
        "prior": [float(np.linalg.norm(part)) for part in parts],
        "log-likelihood at x0": [value],
    }
    # A start such as 0 hides the data from many models.
    scales = prior.scales() if prior else np.where(x0 != 0, abs(x0), 1.0)
    near = x0 + 1e-3 * scales * (1.5 + np.cos(np.arange(len(x0))))
    try:
        value = as_number(exact(near.copy()), "the log-likelihood")
        first, again = quantities(np.array([near, near]), slice(None))
    except Exception:  # outside the model's domain, where no chain need go
        return probe
    if np.isfinite(value):
        probe["log-likelihood near x0"] = [value]
    if np.allclose(first, again, rtol=1e-12, atol=0):  # a quantity may be random
        probe["quantities near x0"] = first.tolist()
    return probe


def probe_imports(modules: Iterable[ModuleType]) -> Probe:
    """A checksum for each of the user's other modules that these refer to, such as a lab's own."""
    pending = list(modules)
    probe: Probe = {}
    seen = {module.__name__ for module in pending}
    while pending:
        for value in list(vars(pending.pop()).values()):
            is_code = inspect.isfunction(value) or inspect.isclass(value)
            module = sys.modules.get(value.__module__) if is_code else value
            if not inspect.ismodule(module) or module.__name__ in seen:
                continue
            seen.add(module.__name__)
            if is_own_file(module.__name__, file := vars(module).get("__file__")):
                checksum = zlib.crc32(Path(str(file)).read_bytes()) % 10**6
                probe[f"checksum of the module {module.__name__}"] = [checksum]
                pending.append(module)
    return probe


def probes_differ(one: Probe, other: Probe) -> list[str]:
    """What both have, and differs by more than the rounding of different machines."""
    return [
        f"{name} ({one[name]} and {other[name]})"
        for name in one
        if name in other
        and (
            len(one[name]) != len(other[name])
            or not np.allclose(one[name], other[name], rtol=1e-8, atol=1e-10)
        )
    ]
