"""One self-contained page with the results of a study or an inference."""

import base64
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from daslice.figures import posterior, posterior_traces
from daslice.figures.corner import corner
from daslice.figures.draws import variables
from daslice.figures.optima import best_point, optima_table
from daslice.figures.style import encode
from daslice.figures.tables import Table

_NOT_PROVENANCE = ("name", "concerns", "statistics")


def render_report(
    cube: xr.Dataset,
    pictures: dict[str, bytes],
    table: Table,
    best: list[str],
    concerns: list[str],
    failures: Sequence[tuple[object, str]],
) -> str:
    return _render(
        "report.html",
        pictures,
        name=cube.attrs["name"],
        done=(int(cube["done"].sum()), cube["done"].size) if "done" in cube else None,
        table=table,
        best=best,
        concerns=concerns,
        failures=failures,
        provenance=_provenance(cube),
    )


def render_inference_report(
    result: xr.Dataset,
    table: xr.Dataset,
    warnings: Sequence[str],
    extra_pictures: Mapping[str, bytes] | None = None,
) -> str:
    """`table` is what `daslice.estimate` returns. `extra_pictures` are PNGs by their titles."""
    groups = list(variables(result).values())
    figures = {
        "Posterior": corner(groups, note=posterior.surrogate_note(result)),
        "Traces": posterior_traces.draw(result, table),
    }
    pictures = {title: encode(figure, "png", dpi=150) for title, figure in figures.items()}
    return _render(
        "inference.html",
        {**pictures, **(extra_pictures or {})},
        name=result.attrs.get("name") or "Posterior",
        facts=posterior.facts(result),
        table=posterior.posterior_table(result, table),
        optima=optima_table(result),
        best_point=best_point(result),
        concerns=warnings,
        provenance={
            str(key).replace("_", " "): value
            for key, value in sorted(result.attrs.items())
            if key not in ("name", "method", "optima", "best_point")
        },
    )


def _render(template: str, pictures: Mapping[str, bytes], **values: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    page = jinja2.Environment(loader=loader, autoescape=True).get_template(template)
    encoded = {name: base64.b64encode(png).decode() for name, png in pictures.items()}
    return page.render(pictures=encoded, **values)


def _provenance(cube: xr.Dataset) -> dict[str, str]:
    facts = {key: value for key, value in cube.attrs.items() if key not in _NOT_PROVENANCE}
    if "cpu_model" in cube:
        facts["processors"] = "; ".join(sorted(set(cube["cpu_model"].values.flat) - {""}))
    for key in facts.keys() & {"study", "methods", "over", "model_sha256", "versions"}:
        entries = json.loads(facts[key]).items()
        facts[key] = "\n".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in entries)
    return {
        key.replace("_", " "): str(value) for key, value in sorted(facts.items()) if value != ""
    }
