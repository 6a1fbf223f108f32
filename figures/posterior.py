"""What the terminal and the report say of an inference: its facts and its table."""

import math

import numpy as np
import xarray as xr

from daslice.figures.draws import finite, joined, unspaced, variables
from daslice.figures.tables import Table, number, with_error

_QUANTILES = (0.025, 0.5, 0.975)


def surrogate_note(result: xr.Dataset) -> str:
    """Empty for exact draws."""
    if result.attrs.get("draws_from") != "surrogate":
        return ""
    if not np.isfinite(result.attrs["surrogate_error"]):
        return "The draws are from a surrogate whose error cannot be measured. Do not use them."
    return (
        "The draws are from a surrogate. A mean or a tail probability may be off by up to "
        f"{result.attrs['surrogate_error']:.2g} of its sd."
    )


def facts(result: xr.Dataset) -> list[str]:
    """Sentences on the method, the cost and the evidence, from the attrs that are there."""
    attrs = result.attrs
    lines = [str(attrs["method"])] if attrs.get("method") else []
    lines += [note] if (note := surrogate_note(result)) else []
    chains, seed = result.sizes["chain"], f"; seed {attrs['seed']}" if "seed" in attrs else ""
    lines.append(f"{chains:,} chain{'s' * (chains != 1)} of {result.sizes['draw']:,} draws{seed}.")
    if "total_exact_evals" in attrs:
        shares = [
            f"{int(attrs[key]):,} {what}"
            for key, what in (("learning_exact_evals", "for learning"), ("failed_evals", "failed"))
            if key in attrs
        ]
        detail = f" ({', '.join(shares)})" if shares else ""
        lines.append(f"Exact evaluations: {int(attrs['total_exact_evals']):,} in all{detail}.")
    value, error = (attrs.get(key, math.nan) for key in ("log_evidence", "log_evidence_error"))
    if not math.isnan(value):
        known = 0 < error < math.inf
        text = with_error(value, error) if known else f"{value:.2f}, with no estimate of its error"
        lines.append(f"Log evidence: {text}.")
    elif "log_evidence" in attrs:
        lines.append("Log evidence: not estimated.")
    return lines


def posterior_table(result: xr.Dataset, estimates: xr.Dataset) -> Table:
    """`estimates` is what `daslice.estimate` returns."""
    series = {unspaced(k): values for k, values in joined(variables(result).values()).items()}
    rows = []
    for label, row in estimates.to_dataframe().iterrows():
        values = finite(series.get(unspaced(label), np.empty(0)))
        sd = float(values.std(ddof=1)) if values.size > 1 and np.ptp(values) else 0.0
        quantiles = np.quantile(values, _QUANTILES) if values.size else np.full(3, np.nan)
        # The sd of a heavy tail, or of decades, would round small quantiles to 0.
        spreads = np.full(3, min(sd, np.diff(quantiles).min()) or sd)
        if (values > 0).all():
            spreads = np.minimum(sd, quantiles)
        rows.append(
            [
                str(label),
                _rounded(row["mean"], sd),
                _rounded(sd if values.size else math.nan, sd),
                *map(_rounded, quantiles, spreads),
                number(row["n_eff"], ",.0f"),
                number(row["r_hat"], ".3f"),
            ]
        )
    return Table(["parameter", "mean", "sd", "2.5%", "median", "97.5%", "n_eff", "R-hat"], rows)


def _rounded(value: float, spread: float) -> str:
    """To the third digit of the spread."""
    if not (math.isfinite(value) and 0 < spread < math.inf):
        return number(value, ".6g")
    last = math.floor(math.log10(spread)) - 2
    first = math.floor(math.log10(abs(value))) if value else last
    if -6 <= last <= 3 and first < 9:
        return f"{value:z.{max(-last, 0)}f}"
    return f"{value:#.{min(max(first - last + 1, 2), 17)}g}"
