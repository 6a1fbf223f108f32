"""study.json: what a folder's results were computed from, and the grid that they lie on."""

import hashlib
import json
import platform
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from importlib.metadata import version
from typing import Any

from daslice.kernels.errors import SweepError, option
from daslice.study.axes import Label, Point, along, point_key
from daslice.study.model.probe import probes_differ
from daslice.study.prepared import Prepared
from daslice.study.spec import Study
from daslice.workflows.store.cell import Cell, Grid
from daslice.workflows.store.folder import FORMAT_VERSION, Store, check_format

Record = dict[str, Any]  # JSON

_PACKAGES = ("daslice", "numpy", "scipy", "numba", "dask", "distributed", "xarray", "zarr")
_MARKED_NUMBERS = 8  # of each part of a probe


@dataclass(frozen=True)
class Manifest:
    name: str
    study: Record  # the keys of the last run
    grid: Grid  # of all runs
    asked: Grid  # by the last run
    identity: Record  # what all cells depend on
    methods: dict[str, Record]  # what each sampler's cells depend on
    values: dict[str, Any]  # what each label of an axis stands for, by its `label_key`
    model_axes: list[str]  # those that are arguments of `build`
    models: dict[str, Record]  # the probe and the quantities, by the `point_key` on those axes
    baselines: dict[str, str]
    clock: str
    data_source: str
    versions: dict[str, str]
    started: str
    numpy_costs: dict[str, float] = field(default_factory=dict)  # by the repr of h
    has_unmarked_cells: bool = False  # of format 1

    def model_at(self, point: Point) -> Record | None:
        """None where a grid has grown along two axes, and no run has asked for this corner."""
        return self.models.get(point_key(along(point, self.model_axes)))

    def mark(self, cell: Cell) -> Record:
        """What a cell's record says of where it belongs."""
        model = self.model_at(cell.point) or {"probe": {}, "quantities": [], "named": False}
        values = [self.values[label_key(*pair)] for pair in cell.point]
        digest = _digest([self._digests[cell.sampler], cell.name, values])
        probe = {name: numbers[:_MARKED_NUMBERS] for name, numbers in model["probe"].items()}
        return {
            "origin": {"digest": digest, "probe": probe},
            "point": dict(cell.point),
            "quantities": model["quantities"],
            "named": model["named"],
        }

    def is_own(self, cell: Cell, origin: Record | None) -> bool:
        """Whether a cell or checkpoint with this origin was computed for this study."""
        if origin is None:
            return self.has_unmarked_cells
        own = self.mark(cell)["origin"]
        if own == origin:
            return True
        return own["digest"] == origin["digest"] and not probes_differ(
            own["probe"], origin["probe"]
        )

    @cached_property
    def _digests(self) -> dict[str, str]:
        return {label: _digest([self.identity, method]) for label, method in self.methods.items()}


def label_key(axis: str, label: Label) -> str:
    return point_key(((axis, label),))


def manifest_of(part: Prepared) -> Manifest:
    """As if the study were run into an empty folder."""
    study, grid, facts = part.study, Grid.of(part.study), part.models.values()
    variants = {label: study.variant(label, study.option_points[0]) for label in grid.samplers}
    clocks = {one.clock for one in facts}
    return Manifest(
        name=part.name,
        study=_keys_of(study, part),
        grid=grid,
        asked=grid,
        identity={**part.bundle.identity, "burn_in": study.burn_in, "thin": study.thin},
        methods={label: _method_of(part, label) for label in grid.samplers},
        values={
            label_key(axis, label): argument.identity
            for axis, arguments in part.arguments.items()
            for label, argument in arguments.items()
        },
        model_axes=part.model_axes,
        models={
            point_key(point): {
                "probe": one.packed.probe,
                "quantities": one.quantities,
                "named": one.is_named,
            }
            for point, one in part.models.items()
        },
        baselines={label: variant.baseline for label, variant in variants.items()},
        clock=study.clock or ("wall" if "wall" in clocks else "cpu"),
        data_source=_listed(list(dict.fromkeys(one.source for one in facts if one.source))),
        versions={"python": platform.python_version(), **{p: version(p) for p in _PACKAGES}},
        started=datetime.now(UTC).isoformat(timespec="seconds"),
    )


def _keys_of(study: Study, part: Prepared) -> Record:
    keys: Record = dict(study) | {
        # Tables keep only what they set, so that the study reads as it was meant.
        "methods": {
            label: {key: value for key, value in table if key in table.model_fields_set}
            for label, table in study.methods.items()
        },
        "over": {axis: list(values) for axis, values in study.over.items()},
        "params": dict(part.bundle.params),
    }
    if part.bundle.data:  # results get shared, and the folder says nothing about the data
        keys["params"]["data"] = part.bundle.data[0]
    return json.loads(json.dumps(keys, default=lambda item: getattr(item, "__name__", repr(item))))


def _method_of(part: Prepared, label: str) -> Record:
    variant = part.study.variant(label, part.study.option_points[0])
    options: Record = asdict(variant.method) if variant.method else {"sampler": variant.kind}
    options["coarser"] = list(variant.coarser)
    if label in part.samplers:
        options["code"] = part.samplers[label].bundle.identity["model"]
    swept = part.study.over.keys() - {"code"}
    return {key: value for key, value in options.items() if key not in swept}


def _listed(sources: list[str], most: int = 5) -> str:
    more = [f"and {len(sources) - most:,} more"] if len(sources) > most else []
    return "; ".join([*sources[:most], *more])


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def write_manifest(store: Store, manifest: Manifest) -> None:
    content = {name: getattr(manifest, name) for name in Manifest.__dataclass_fields__}
    content |= {"grid": manifest.grid._asdict(), "asked": manifest.asked._asdict()}
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1)
    store.write(store.manifest_path, text.encode())
    store.cells.mkdir(exist_ok=True)  # without it, the folder would pass for a copy of the summary


def read_manifest(store: Store) -> Manifest | None:
    try:
        content = json.loads(store.manifest_path.read_bytes())
        format_version = content.pop("format_version")
        check_format(format_version, store.location)
        if format_version == 1:
            return _from_format_1(content)
        grids = {key: Grid(**content[key]) for key in ("grid", "asked")}
        return Manifest(**content | grids)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise SweepError(
            f"{store.location}/{store.manifest_path.name} is damaged ({error!r}). Restore it from "
            f"a copy, or run into another {option('out')}. summary.zarr still opens with xarray."
        ) from None


def _from_format_1(old: Record) -> Manifest:
    """It had no further axes, and so one model."""
    model = {
        "probe": old["probe"],
        "quantities": old["quantities"],
        "named": bool(old.get("named")),
    }
    kept = "name study identity methods baselines clock data_source versions started"
    costs = zip(map(repr, old["h"]), old.get("numpy_costs", []), strict=False)
    return Manifest(
        **{key: old[key] for key in kept.split()},
        grid=Grid({}, list(old["methods"]), old["h"], old["seeds"]),
        asked=Grid.of(Study.model_validate(old["study"])),
        values={},
        model_axes=[],
        models={point_key(()): model},
        numpy_costs=dict(costs),
        has_unmarked_cells=True,
    )
