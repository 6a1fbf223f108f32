"""`daslice.estimate`, and the warnings that follow from it."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels import diagnostics
from daslice.kernels.arrays import Array
from daslice.kernels.checks import doubts
from daslice.kernels.errors import DasliceWarning, InputError
from daslice.kernels.method import Method
from daslice.kernels.target.parameters import element_names


def estimate(draws: xr.Dataset) -> xr.Dataset:
    """The mean, mcse, n_eff and r_hat of each parameter and quantity, pooled over the chains.

    Takes what `infer`, `sample` or `load_traces` returns, and uses any control variates in it.
    """
    if not isinstance(draws, xr.Dataset) or not {"chain", "draw"} <= set(draws.dims):
        raise InputError("estimate takes the dataset that infer, sample or load_traces returns")
    series: dict[str, tuple[Array, Array | None]] = {}
    for name, variable in draws.data_vars.items():
        values = variable.transpose("chain", "draw", ...).values
        if values.ndim == 2:
            control = draws.coords.get(f"{name}_control")
            matching = None if control is None else control.transpose("chain", "draw").values
            series[str(name)] = (values, matching)
        else:
            elements = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
            labels = element_names({str(name): values.shape[2:]})
            series |= {label: (one, None) for label, one in zip(labels, elements, strict=True)}
    estimates = [diagnostics.estimate(*pair) for pair in series.values()]
    columns = {key: [getattr(e, key) for e in estimates] for key in ("mean", "mcse", "n_eff")}
    columns["r_hat"] = [diagnostics.r_hat(values) for values, _ in series.values()]
    return xr.Dataset(
        {key: ("quantity", column) for key, column in columns.items()}, {"quantity": list(series)}
    )


def warn_unless_trustworthy(
    result: xr.Dataset, costs: list[dict[str, Any]], method: Method
) -> None:
    table, faults = estimate(result), []
    r_hat, n_eff = table["r_hat"].fillna(0), table["n_eff"].fillna(0)
    if r_hat.max() > diagnostics.MAX_R_HAT:
        faults.append(
            f"the chains have not mixed: R-hat of {r_hat.idxmax().item()} is "
            f"{r_hat.max().item():.3f}, above {diagnostics.MAX_R_HAT}"
        )
    if n_eff.min() < diagnostics.MIN_N_EFF:
        faults.append(
            f"n_eff of {n_eff.idxmin().item()} is {n_eff.min().item():.0f}, "
            f"below {diagnostics.MIN_N_EFF}"
        )
    texts = doubts.distinct(doubt for cost in costs for doubt in cost.get("doubts", []))
    if faults:
        texts.append(f"Do not trust this result: {'; '.join(faults)}. {_remedies(method)}")
    if len(costs) == 1:
        texts.append(doubts.ONE_CHAIN)
    for text in texts:
        warnings.warn(text, DasliceWarning, stacklevel=3)


def _remedies(method: Method) -> str:
    options = ["another sampler"]
    if not method.learns_shape:
        options += [] if method.sampler == "elliptical" else ["another width"]
        options += ["adapt=True"]
    return f"Take more draws and burn-in, or try {' or '.join(options)}."
