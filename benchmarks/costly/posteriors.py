"""The benchmark's posteriors, built on first use by `posterior(name)`.

All but `logistic` take their data and reference draws from posteriordb (Magnusson et al., 2025),
a checkout of which DASLICE_POSTERIORDB names.
"""

import inspect
import json
import math
import os
import zipfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import logistic
import models
import numpy as np
from models import Array, Model

SOURCES = {
    "gp_regr": "gp_pois_regr-gp_regr",
    "kilpisjarvi": "kilpisjarvi_mod-kilpisjarvi",
    "arma11": "arma-arma11",
    "arK": "arK-arK",
    "lotka_volterra": "hudson_lynx_hare-lotka_volterra",
    "eight_schools": "eight_schools-eight_schools_noncentered",
    "gp_pois_regr": "gp_pois_regr-gp_pois_regr",
}
NAMES = (*SOURCES, "logistic")


@dataclass(frozen=True)
class Posterior:
    model: Model
    names: list[str]
    reference_chains: Array  # (chain, draw, name)

    @property
    def x0(self) -> Array:
        """A cold start."""
        return self.model.x0.copy()

    @property
    def dim(self) -> int:
        return len(self.model.x0)

    @property
    def reference(self) -> Array:
        """(draw, name)"""
        return self.reference_chains.reshape(-1, len(self.names))

    def constrain(self, x: Array) -> Array:
        """(..., dim) -> (..., name), the reference's parameters."""
        return self.model.constrain(np.asarray(x, float))

    def log_density(self, x: Array) -> float:
        """As in Stan, a point where the arithmetic fails is outside the support."""
        value = self.model.log_density(np.array(x, dtype=float))
        return value if value < math.inf else -math.inf


def read(path: str) -> Any:
    folder = os.environ.get("DASLICE_POSTERIORDB")
    if not folder:
        raise SystemExit("Set DASLICE_POSTERIORDB to a checkout of posteriordb.")
    with zipfile.ZipFile(Path(folder) / "posterior_database" / f"{path}.json.zip") as archive:
        return json.loads(archive.read(archive.namelist()[0]))


@cache
def posterior(name: str) -> Posterior:
    if name == "logistic":
        model, draws = logistic.logistic(), logistic.reference_draws()
        names = [f"beta[{k + 1}]" for k in range(logistic.DIM)]
    else:
        source, build = SOURCES[name], getattr(models, name)
        data = read("data/data/" + source.split("-")[0])
        values = [data[key] for key in inspect.signature(build).parameters]
        model = build(*(np.array(v, float) if isinstance(v, list) else v for v in values))
        chains = read("reference_posteriors/draws/draws/" + source)
        names = list(chains[0])
        draws = np.array([[chain[key] for key in names] for chain in chains]).transpose(0, 2, 1)
    return Posterior(model._replace(log_density=models.compiled(model.log_density)), names, draws)
