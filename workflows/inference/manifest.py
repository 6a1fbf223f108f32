"""inference.json: what a folder's evaluations are of, and how far the run has got."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from daslice.kernels.errors import SweepError, option
from daslice.kernels.inference.settings import Goal
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.verification import agree
from daslice.workflows.results.reader import DRAWS
from daslice.workflows.store.folder import Store, check_format

FORMAT_VERSION = 3
MANIFEST, JOURNAL = "inference.json", "evaluations.bin"


class DamagedManifest(SweepError):
    """The journal beside it may still be whole."""


def new_manifest(model: InferredModel, goal: Goal, timeout: float | None) -> dict[str, Any]:
    space = model.space
    return {
        "format_version": FORMAT_VERSION,
        "plan": asdict(goal),
        "parameters": space.labels,
        "prior": space.signature(),
        "starts": space.rows(space.starts()).ravel().tolist(),
        "model": model.identity(),
        "approximations": model.approx_identity() if len(model.keys) > 1 else None,
        "rejects": model.rejects_failures,
        "timeout": timeout,
        "ended_in_failure": False,
        "draws_stand": False,
        "renewals": 0,
        "ending": None,
    }


def read_manifest(store: Store) -> dict[str, Any] | None:
    path = store.path / MANIFEST
    if not path.exists():
        if any((store.path / name).exists() for name in ("study.json", JOURNAL, DRAWS)):
            raise SweepError(f"{store.path} holds other results. Choose another {option('out')}.")
        return None
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedManifest(
            f"{path} is damaged ({error!r}). Restore it from a copy, or choose another "
            f"{option('out')} and give this folder as known=, which uses its evaluations."
        ) from None
    check_format(version, store.path, FORMAT_VERSION)
    return manifest


def differences(old: dict[str, Any], new: dict[str, Any], is_seeded: bool) -> list[str]:
    if old["parameters"] != new["parameters"]:
        return [f"the parameters: were {', '.join(old['parameters'][:20])}"]
    changes, dim = changed_priors(old["prior"], new["prior"]), len(old["parameters"])
    if not changes and not all(
        agree(old["starts"][k::dim], new["starts"][k::dim], old["prior"][label])
        for k, label in enumerate(old["parameters"])
    ):
        changes.append("x0")
    if is_seeded and old["plan"]["seed"] != new["plan"]["seed"]:
        changes.append(f"seed: was {old['plan']['seed']}, is {new['plan']['seed']}")
    was, asked = old["plan"]["chains"], new["plan"]["chains"]
    if was and asked and was != asked:
        changes.append(f"chains: was {was}, is {asked}")
    return changes[:20]


def changed_priors(old: dict[str, list[float]], new: dict[str, list[float]]) -> list[str]:
    """Given two signatures of the same parameters."""
    changed = [label for label, values in old.items() if not agree(values, new[label], values)]
    return [f"the prior of {label}" for label in changed]


def refusal(path: Path, changes: list[str]) -> SweepError:
    return SweepError(
        f"{path} holds evaluations of a different model or run. What differs:\n"
        + "".join(f"  - {change}\n" for change in changes)
        + f"Nothing was changed. Undo that to go on here, or choose another {option('out')}. If "
        "the log-likelihood is the same, known= this folder lets a new run use its evaluations."
    )
