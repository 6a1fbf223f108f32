"""One self-contained page with a study's results."""

import base64
import json
from collections.abc import Sequence
from pathlib import Path

import jinja2
import xarray as xr

from daslice.figures.tables import Table


def render_report(
    cube: xr.Dataset,
    pictures: dict[str, bytes],
    table: Table,
    best: list[str],
    concerns: list[str],
    failures: Sequence[tuple[object, str]],
) -> str:
    source = Path(__file__).with_name("report.html").read_text("utf-8")
    return jinja2.Template(source, autoescape=True).render(
        name=cube.attrs["name"],
        done=(int(cube["done"].sum()), cube["done"].size) if "done" in cube else None,
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        table=table,
        best=best,
        concerns=concerns,
        failures=failures,
        provenance=_provenance(cube),
    )


def _provenance(cube: xr.Dataset) -> dict[str, str]:
    facts = {key: value for key, value in cube.attrs.items() if key not in ("name", "concerns")}
    if "cpu_model" in cube:
        facts["processors"] = "; ".join(sorted(set(cube["cpu_model"].values.flat) - {""}))
    for key in facts.keys() & {"study", "methods", "model_sha256", "versions"}:
        entries = json.loads(facts[key]).items()
        facts[key] = "\n".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in entries)
    return {
        key.replace("_", " "): str(value) for key, value in sorted(facts.items()) if value != ""
    }
