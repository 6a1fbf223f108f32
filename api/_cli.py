"""The command line. Each command imports what it needs, so that --help is quick."""

import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from daslice.kernels.errors import ON_COMMAND_LINE, DasliceError, InputError

app = typer.Typer(
    help="Delayed-acceptance slice sampling: infer a posterior, or sweep over approximations.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Study = Annotated[
    str,
    typer.Argument(
        help="bimodal, inverse, logistic, paper (those three), beyond, membrane, or a file"
    ),
]
Folder = Annotated[str, typer.Argument(help="a study's folder or URL, or a folder of studies")]
Figures = Annotated[bool, typer.Option("--figures/--no-figures", help="draw the figures")]
Scale = Annotated[str, typer.Option(metavar="quick|paper", help="paper applies the [paper] table")]
Data = Annotated[Path | None, typer.Option(help="the data file, passed to the model as `data`")]
Engine = Annotated[
    str, typer.Option(metavar="compiled|numpy", help="numpy evaluates each point from scratch")
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", "--scheduler-file", help="a Dask address or scheduler file"),
]
Wait = Annotated[float, typer.Option(help="seconds to go on without any worker")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="override a key with a TOML value; repeatable"),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"daslice {sys.modules['daslice'].__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version)] = False,
) -> None:
    """Options of the program itself."""


@app.command()
def run(
    study: Study,
    out: Annotated[str, typer.Option(help="a folder or URL; results go to OUT/<name>")] = "results",
    scale: Scale = "quick",
    data: Data = None,
    engine: Engine = "compiled",
    workers: Annotated[int | None, typer.Option(help="local processes; one a core")] = None,
    scheduler: Scheduler = None,
    wait: Wait = 60.0,
    overrides: Overrides = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="list the cells to do")] = False,
    figures: Figures = True,
) -> None:
    """Run what is missing of a study, then draw its figures and write its report."""
    from daslice._run import run_parts
    from daslice._terminal import Terminal
    from daslice.study.prepared import Prepared
    from daslice.workflows.cluster.where import Where
    from daslice.workflows.results.concerns import concerns
    from daslice.workflows.status import failed_cells
    from daslice.workflows.studies import Out, plan_study

    terminal, where, failed = Terminal(), Where(workers, scheduler, None, wait), []
    sets = [*(overrides or []), *([] if figures else ["figures=false"])]
    parts = _prepare(study, scale, data, engine, sets, Out(out))
    if dry_run:
        for part in parts:
            store = Out(out).store(part.name)
            with store.opened():
                plan = plan_study(part, store)
            terminal.plan(part, plan, store)
            terminal.cells([str(chain.cell) for chain in plan.chains])
        return

    def show(part: Prepared, cube: Any) -> None:
        failures = failed_cells(cube, part.study)
        terminal.results(cube, concerns(cube))
        terminal.failures(failures)
        terminal.say(f"Report: {out.rstrip('/')}/{part.name}/report.html\n")
        failed.extend(failures)

    try:
        run_parts(parts, Out(out), where, terminal, show)
    except KeyboardInterrupt:
        terminal.fail("\nInterrupted. Run the same command to resume from the last checkpoints.")
        raise typer.Exit(130) from None
    if failed:
        terminal.fail(f"Cells failed: {len(failed):,}. The same command retries them.")
        raise typer.Exit(1)


@app.command()
def infer(
    study: Study,
    out: Annotated[str, typer.Option(help="results go to OUT/<name>/posterior")] = "results",
    n_eff: Annotated[int, typer.Option(help="effective samples of every parameter")] = 1000,
    max_evals: Annotated[int | None, typer.Option(help="the most exact evaluations")] = None,
    chains: int | None = None,
    seed: int | None = None,
    search: Annotated[
        str, typer.Option(help="auto, local, or the calls to spend on optima")
    ] = "auto",
    tolerance: Annotated[
        float | None, typer.Option(help="stop once a surrogate's error is below this, in sd")
    ] = None,
    scale: Scale = "quick",
    data: Data = None,
    engine: Engine = "compiled",
    workers: Annotated[int | None, typer.Option(help="local processes; by default none")] = None,
    scheduler: Scheduler = None,
    wait: Wait = 60.0,
    overrides: Overrides = None,
) -> None:
    """Find the posterior of a study's model, with its h as approximations."""
    from daslice._infer_study import infer_study
    from daslice._prepare import check_engine
    from daslice.study.study_file import parse_overrides, read_studies
    from daslice.workflows.cluster.where import Where

    check_engine(engine)
    # A study that is never swept need name no sampler.
    keys = parse_overrides(overrides or []) | {"samplers": ["elliptical"]}
    files, where = read_studies(study, scale, data, keys), Where(workers, scheduler, None, wait)
    goal: dict[str, object] = {
        "seed": seed,
        "n_eff": n_eff,
        "chains": chains,
        "max_evals": max_evals,
        "tolerance": tolerance,
    }
    goal["search"] = int(search) if search.isdecimal() else search
    try:
        infer_study(files, engine, out, where, goal)
    except KeyboardInterrupt:
        print("\nInterrupted. The same command goes on from what is stored.", file=sys.stderr)
        raise typer.Exit(130) from None


@app.command()
def figures(folder: Folder) -> None:
    """Redraw the figures and the report from what is stored."""
    from daslice._publish import redraw

    for study in _studies(folder):
        print(*redraw(study), sep="\n")


@app.command()
def status(folder: Folder) -> None:
    """Show what is done, begun, failed or damaged, and the results so far."""
    from daslice._terminal import Terminal
    from daslice.workflows.results.concerns import concerns
    from daslice.workflows.results.reader import Results
    from daslice.workflows.status import read_status

    terminal = Terminal()
    for results in map(Results, _studies(folder)):
        if not results.has_cells and "done" not in (summary := results.cube()):
            terminal.comparisons(summary)
            continue
        found = read_status(results)
        terminal.status(Path(results.location).name, found)
        terminal.results(found.cube, concerns(found.cube))


@app.command()
def merge(
    folders: Annotated[list[str], typer.Argument(help="the folders or URLs of the studies")],
    out: Annotated[str, typer.Option(help="the merged study's own folder or URL")],
    figures: Figures = True,
) -> None:
    """Join studies of one model into one."""
    from daslice._merge import merge_studies
    from daslice._terminal import Terminal

    Terminal().results(*merge_studies(folders, out, figures, None))


@app.command()
def tune(
    study: Study,
    steps: Annotated[int | None, typer.Option(help="for each level; 2% of the draws")] = None,
    seed: int = 0,
    scale: Scale = "quick",
    data: Data = None,
    engine: Engine = "compiled",
    overrides: Overrides = None,
) -> None:
    """Recommend a level, or no approximation, from a short pilot."""
    from daslice._terminal import Terminal
    from daslice._tune import tune_part

    for part in _prepare(study, scale, data, engine, overrides):
        Terminal().prediction(part.name, tune_part(part, steps, seed))


@app.command()
def init(folder: Annotated[Path, typer.Argument(help="where to write")] = Path()) -> None:
    """Write a small working model.py and study.toml to start from."""
    from daslice.study.study_file import PRESETS
    from daslice.workflows.store.folder import write_file

    names = ("model.py", "study.toml")
    if taken := [str(folder / name) for name in names if (folder / name).exists()]:
        raise InputError(f"{' and '.join(taken)} would be overwritten: choose another folder")
    for name in names:
        write_file(folder / name, (PRESETS / "template" / name).read_bytes())
    print(
        f"Wrote model.py and study.toml in {folder.absolute()}. Try there: daslice infer study.toml"
    )


@app.command()
def export(
    folder: Annotated[str, typer.Argument(help="the results: a folder or an fsspec URL")],
    file: Annotated[Path, typer.Argument(help="a .csv or .nc file to write")],
    kind: Annotated[
        str | None, typer.Option("--format", metavar="csv|netcdf", help="default: by FILE's ending")
    ] = None,
) -> None:
    """Write a study's cube, or an inference's draws, as CSV or netCDF."""
    from daslice import _export, load

    _export.export(load(folder), file, kind)
    print(file)


def _prepare(
    study: str, scale: str, data: Path | None, engine: str, sets: list[str] | None, out: Any = None
) -> Any:
    from daslice._prepare import prepare
    from daslice.study.study_file import parse_overrides

    return prepare(study, None, scale, data, engine, parse_overrides(sets or []), out)


def _studies(folder: str) -> list[str]:
    from daslice.workflows.results.reader import study_folders
    from daslice.workflows.store.remote import local_path

    path = local_path(folder)
    found = [folder] if path is None else list(map(str, study_folders(path)))
    if not found:
        raise InputError(f"{folder} holds no results. `daslice run` writes them to results/<name>.")
    return found


def main() -> None:
    # Batch systems end a job with SIGTERM, and shells start background jobs deaf to SIGINT.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    ON_COMMAND_LINE.set(True)
    try:
        app(prog_name="daslice")
    except DasliceError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
