"""Whether an answer is right, warned of, or silently wrong."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

LEVELS = {"q05": (0.05, 400), "q50": (0.5, 1000), "q95": (0.95, 400)}  # with the promised n_eff
MOST_Z = 4.5
_TAIL_SD = math.sqrt(0.05 * 0.95)
VERDICTS = {  # by whether it is right, and whether it warned
    (True, False): "right",
    (True, True): "right, warned",
    (False, True): "wrong, warned",
    (False, False): "SILENTLY WRONG",
}


@dataclass(frozen=True)
class Posterior:
    model: Any  # has `prior` and `log_likelihood`, and may have `forward`, `data` and `sd`
    reference: Mapping[str, Any]  # as `reference_of` gives it
    labels: Mapping[str, Any] = field(default_factory=dict)  # stored with each run


@dataclass(frozen=True)
class Answer:
    draws: np.ndarray  # a row a draw, and the columns in the prior's order
    log_evidence: float = math.nan
    evidence_error: float = math.nan
    warnings: Sequence[str] = ()
    weights: np.ndarray | None = None
    stated_error: float = math.nan  # of a surrogate's draws
    labels: Mapping[str, Any] = field(default_factory=dict)  # stored with the run


def reference_of(draws: np.ndarray, log_evidence: float | None = None) -> dict[str, Any]:
    """From nearly independent draws."""
    quantiles = {key: np.quantile(draws, level, axis=0) for key, (level, _) in LEVELS.items()}
    moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
    return quantiles | moments | {"log_evidence": log_evidence, "n_eff": len(draws)}


def _angle(share: Any) -> Any:
    """Its variance is 1 / n, whatever the share."""
    return 2 * np.arcsin(np.sqrt(np.minimum(share, 1)))


def worst_z(answer: Answer, reference: Mapping[str, Any]) -> float:
    """The share of draws below each reference quantile, against both sides' Monte Carlo error."""
    if not len(answer.draws):
        return math.nan
    errors = []
    for key, (level, n) in LEVELS.items():
        shares = np.average(answer.draws < reference[key], axis=0, weights=answer.weights)
        errors.append((_angle(shares) - _angle(level)) / math.sqrt(1 / n + 1 / reference["n_eff"]))
    return float(np.abs(errors).max())


def true_error(answer: Answer, reference: Mapping[str, Any]) -> float:
    """The largest of a mean, or of the share below a 5% or 95% quantile, each in its own sd."""
    if not len(answer.draws):
        return math.nan

    def mean(values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=answer.weights)

    errors = [(mean(answer.draws) - reference["mean"]) / reference["sd"]]
    for key in ("q05", "q95"):
        errors.append((mean(answer.draws < reference[key]) - LEVELS[key][0]) / _TAIL_SD)
    return float(np.abs(errors).max())


def score(answer: Answer, reference: Mapping[str, Any]) -> dict[str, Any]:
    """The evidence counts only where both sides give one."""
    z = worst_z(answer, reference)
    miss = answer.log_evidence - (reference["log_evidence"] or math.nan)
    is_right = z < MOST_Z and not abs(miss) > max(0.2, 5 * answer.evidence_error)
    numbers = {"z": z, "evidence_miss": miss, "evidence_error": answer.evidence_error}
    numbers |= {"true_error": true_error(answer, reference), "stated_error": answer.stated_error}
    return {
        "verdict": VERDICTS[is_right, bool(answer.warnings)],
        **{key: round(float(x), 3) if math.isfinite(x) else None for key, x in numbers.items()},
        **answer.labels,
        "warnings": list(answer.warnings),
    }
