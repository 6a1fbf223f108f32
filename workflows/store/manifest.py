"""study.json: what a folder's results were computed from, and the grid that they lie on."""

import json
import platform
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from daslice.kernels.errors import InputError, SweepError, option
from daslice.study.model.built import Model
from daslice.study.model.probe import probes_differ
from daslice.study.spec import Study, check_grid_size
from daslice.workflows.store.folder import FORMAT_VERSION, Store

_MOST_LISTED = 20
_PACKAGES = ("daslice", "numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr")


def updated_manifest(store: Store, name: str, study: Study, model: Model) -> dict[str, Any]:
    """The manifest once this study is run in this folder. Refuses to mix unlike results."""
    bundle = model.bundle
    variants = {label: study.variant(label) for label in study.samplers}
    methods = {k: {**asdict(v.method), "coarser": list(v.coarser)} for k, v in variants.items()}
    new: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "name": name,
        "study": json.loads(json.dumps(study.model_dump(), default=repr)),
        "identity": {**bundle.identity, "burn_in": study.burn_in, "thin": study.thin},
        "probe": model.probe,
        "methods": methods,
        "baselines": {label: variant.baseline for label, variant in variants.items()},
        "h": study.levels,
        "seeds": study.seed_list,
        "quantities": model.quantities.names,
        "named": model.parameters is not None,
        "clock": study.clock or model.default_clock,
        "data_source": model.problem.source or (bundle.data[0] if bundle.data else ""),
        "versions": {"python": platform.python_version(), **{p: version(p) for p in _PACKAGES}},
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    # Tables keep only what they set, so that the study can be read back as it was meant.
    new["study"]["methods"] = {
        k: t.model_dump(exclude_unset=True) for k, t in study.methods.items()
    }
    if bundle.data:  # results get shared, and the folder says nothing about the data
        new["study"]["params"]["data"] = bundle.data[0]
    old = store.manifest()
    if old is None and (store.holds_work() or (store.path / "summary.zarr").exists()):
        raise SweepError(
            f"{store.path} holds results but no study.json, so nothing says what they were "
            f"computed from. Choose another {option('out')}."
        )
    if old is not None and store.holds_work():
        new = _grown(store, old, new)
    for label, variant in variants.items():
        if variant.baseline not in new["methods"]:
            raise InputError(
                f"methods.{label}.baseline is {variant.baseline!r}, which this study does not "
                "run: add it to samplers"
            )
    return new


def _grown(store: Store, old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    _refuse_changes(store, old, new)
    for key in ("methods", "baselines"):
        new[key] = old[key] | new[key]
    for key in ("h", "seeds"):
        new[key] = sorted({*old[key], *new[key]})
    check_grid_size(len(new["methods"]) * len(new["h"]) * len(new["seeds"]))
    return new | {key: old[key] for key in ("name", "probe", "started")}


def write_manifest(store: Store, manifest: dict[str, Any]) -> None:
    store.write(store.manifest_path, json.dumps(manifest, indent=1).encode())
    store.cells.mkdir(exist_ok=True)  # without it, the folder would pass for a copy of the summary


def _refuse_changes(store: Store, old: dict[str, Any], new: dict[str, Any]) -> None:
    changes = _differences(old["identity"], new["identity"], "")
    for label in old["methods"].keys() & new["methods"].keys():
        changes += _differences(old["methods"][label], new["methods"][label], f"{label}: ")
    if not changes:
        changes = [f"the model's {text}" for text in probes_differ(old["probe"], new["probe"])]
        changes += _differences(old["quantities"], new["quantities"], "the quantities")
    if changes:
        raise SweepError(
            f"{store.path} holds results of a different study. What differs:\n"
            + "".join(f"  - {change}\n" for change in changes[:_MOST_LISTED])
            + f"  - and {len(changes) - _MOST_LISTED:,} more\n" * (len(changes) > _MOST_LISTED)
            + "Nothing was changed. Undo that to go on here, or choose another "
            + f"{option('out')} to keep both."
        )


def _differences(old: Any, new: Any, key: str) -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        prefix = key + (" " if key == "model" else "." if key and key[-1] != " " else "")
        return [
            change
            for name in old | new
            for change in _differences(old.get(name), new.get(name), prefix + name)
        ]
    if old == new or repr(old) == repr(new):  # NaN is not equal to itself
        return []
    return [f"{key}: was {_brief(old)}, is now {_brief(new)}"]


def _brief(value: Any) -> str:
    if isinstance(value, str) and len(value) == 64 and value.isalnum():
        return f"SHA-256 {value[:10]}"
    text = "not given" if value is None else repr(value)
    return text if len(text) < 100 else f"{text[:100]}..."
