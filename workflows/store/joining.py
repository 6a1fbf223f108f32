"""Join two manifests, as a study grows or as two are merged. Unlike results are never mixed."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from daslice.kernels.errors import InputError, SweepError, option
from daslice.study.axes import check_grid_size, point_key, points_of, show_point
from daslice.study.model.probe import probes_differ
from daslice.study.prepared import Prepared
from daslice.workflows.store.folder import Store
from daslice.workflows.store.manifest import Manifest, label_key, manifest_of, read_manifest

_MOST_LISTED = 20


def updated_manifest(store: Store, part: Prepared) -> Manifest:
    """The manifest once this study is run in this folder."""
    new, old = manifest_of(part), stored_manifest(store)
    if old is not None:
        # A user's sampler that has finished no cell may be mended, and keep its name.
        finished = {name.rpartition("_h")[0] for name in store.finished()}
        mendable = {label for label in part.samplers if label not in finished}
        old = replace(old, methods=old.methods | {k: new.methods[k] for k in mendable})
        if changes := differences(old, new):
            raise SweepError(
                f"{store.location} holds results of a different study. What differs:\n"
                f"{as_a_list(changes)}Nothing was changed. Undo that to go on here, or choose "
                f"another {option('out')} to keep both."
            )
        new = joined(old, new)
    check_baselines(new, part.study.samplers)
    return new


def stored_manifest(store: Store) -> Manifest | None:
    """None unless the folder holds work that a new manifest would have to agree with."""
    old = read_manifest(store)
    if old is None and (store.holds_work() or (store.path / "summary.zarr").exists()):
        raise SweepError(
            f"{store.location} holds results but no study.json, so nothing says what they were "
            f"computed from. Choose another {option('out')}."
        )
    return old if store.holds_work() else None


def check_baselines(manifest: Manifest, labels: Collection[str]) -> None:
    for label in labels:
        if manifest.baselines[label] not in manifest.methods:
            raise InputError(
                f"methods.{label}.baseline is {manifest.baselines[label]!r}, which this study "
                "does not run: add it to samplers"
            )


def joined(old: Manifest, new: Manifest) -> Manifest:
    """Where both describe a thing, the old words stay, since its cells are marked by them."""
    grid = old.grid.joined(new.grid)
    check_grid_size(grid.size)
    sources = [*old.data_source.split("; "), *new.data_source.split("; ")]
    return replace(
        new,
        name=old.name,
        grid=grid,
        identity=old.identity,
        methods=new.methods | old.methods,
        values=new.values | old.values,
        models=new.models | old.models,
        baselines=old.baselines | new.baselines,
        data_source="; ".join(dict.fromkeys(filter(None, sources))),
        started=old.started,
        numpy_costs=new.numpy_costs | old.numpy_costs,
        has_unmarked_cells=old.has_unmarked_cells,
    )


def differences(old: Manifest, new: Manifest) -> list[str]:
    """What keeps the cells of one from standing beside those of the other."""
    if old.grid.over.keys() != new.grid.over.keys():
        return _differences(sorted(old.grid.over), sorted(new.grid.over), "the axes of over")
    changes = _differences(old.identity, new.identity, "")
    for sampler in old.methods.keys() & new.methods.keys():
        changes += _differences(old.methods[sampler], new.methods[sampler], f"{sampler}: ")
    for axis, labels in new.grid.over.items():
        for label in labels:
            key, name = label_key(axis, label), f"the value of {show_point(((axis, label),))}"
            changes += _differences(old.values.get(key, new.values[key]), new.values[key], name)
    return changes or _differences_of_models(old, new)


def as_a_list(changes: list[str]) -> str:
    more = [f"and {len(changes) - _MOST_LISTED:,} more"] if len(changes) > _MOST_LISTED else []
    return "".join(f"  - {change}\n" for change in [*changes[:_MOST_LISTED], *more])


def _differences_of_models(old: Manifest, new: Manifest) -> list[str]:
    changes = []
    for point in points_of({axis: new.grid.over[axis] for axis in new.model_axes}):
        was, now = old.models.get(point_key(point)), new.models.get(point_key(point))
        if was and now:
            found = [f"the model's {text}" for text in probes_differ(was["probe"], now["probe"])]
            found += _differences(was["quantities"], now["quantities"], "the quantities")
            changes += [f"at {show_point(point)}, {text}" if point else text for text in found]
    return changes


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
