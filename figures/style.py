"""The look that all figures share."""

import io
import textwrap
from typing import Any

import matplotlib
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#444444"
KIND_COLOURS = {"plain": GREY, "delayed": BLUE}
FULL_WIDTH = 7.2  # inches: two journal columns

SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "lines.linewidth": 1.2,
    "lines.markersize": 3,
    "text.usetex": False,  # TeX would read users' names as commands
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
_ABBREVIATIONS = {"elliptical": "ESS", "hit-and-run": "HRUSS", "polar": "GPSS"}


def panels(rows: int, columns: int, row_height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(FULL_WIDTH, rows * row_height + 0.45), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def log_y(axes: Any) -> None:
    """With plain numbers as ticks, at 1 and 3 of each decade where there is room."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def literal(text: object) -> str:
    """Users' text, kept from being read as a formula."""
    return str(text).replace("$", r"\$")


def wrapped(name: object, width: int = 18) -> str:
    """A user's name as a label of at most three short lines. Its end tells it from its like."""
    text = str(name)
    if len(text) > 3 * width - 6:
        text = f"{text[: 2 * width - 8]}…{text[1 - width :]}"
    return literal("\n".join(textwrap.wrap(text, width)))


def sampler_title(label: object) -> str:
    short = _ABBREVIATIONS.get(str(label))
    return f"{label} ({short})" if short else literal(label)


def kind_title(part: xr.Dataset) -> str:
    return "plain" if part["kind"].item() == "plain" else f"delayed, h = {part['h'].item():g}"


def footnote(figure: Figure, *sentences: str) -> None:
    """Adds to what the figure has."""
    text = " ".join(filter(None, [figure.get_supxlabel(), *map(literal, sentences)]))
    figure.supxlabel(text, fontsize=6.5, color=GREY, wrap=True)


def data_note(cube: xr.Dataset) -> str:
    return f"Data: {cube.attrs['data_source']}." if cube.attrs["data_source"] else ""


def encode(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context(SETTINGS):
        undated = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=undated)
    figure.set_layout_engine("none")  # laying out takes longer than drawing, and is done
    return buffer.getvalue()
