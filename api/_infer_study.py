"""`daslice infer`: the posterior of a study's model, with its h as approximations."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from daslice._estimate import estimate
from daslice._infer import checked_plan, inference_folder
from daslice._plot import plot
from daslice._plot_fit import plot_fit
from daslice._progress import InferenceBar
from daslice._terminal import Terminal
from daslice.figures import membrane as membrane_figure
from daslice.figures.report import render_inference_report
from daslice.figures.style import encode
from daslice.kernels.errors import InputError
from daslice.kernels.target.noise import GaussianModel
from daslice.study.model.built import Model
from daslice.study.model.bundle import bundle_model
from daslice.study.problems import membrane
from daslice.study.study_file import StudyFile
from daslice.workflows.cluster.where import Where
from daslice.workflows.inference.folder import stored_labels
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.run import Execution, run_inference
from daslice.workflows.inference.space import Space
from daslice.workflows.results.outputs import OUTPUTS
from daslice.workflows.results.reader import DRAWS
from daslice.workflows.store.folder import write_file

_MOST_OUTPUTS = 5 * 10**6  # times n_eff, to hold in memory for the report's plot of the fit


def infer_study(
    files: list[StudyFile], engine: str, out: str, where: Where, goal: dict[str, Any]
) -> None:
    """`goal` holds seed, n_eff, chains, max_evals, search and tolerance."""
    if len(files) > 1:
        raise InputError("that is several studies: infer one at a time")
    name, study = files[0].name, files[0].study
    shown = inference_folder(out) / name / "posterior"
    folder = shown.expanduser().absolute()  # the model runs in a folder of its own
    built = Model(bundle_model(study, files[0].path, engine), probed=False)
    coarsest_first = sorted(study.levels, key=lambda h: -abs(h - study.h_ref))
    with built.active(), closing(InferenceBar(True)) as bar:
        model = InferredModel(
            built,
            coarsest_first,
            Space(built.given.prior, built.given.x0, stored_labels(folder)),
            built.given.quantity,
            study.on_failure == "reject",
            lambda: built.bundle.identity | {"probe": built.probe},
            lambda: built.bundle.identity | {"h": coarsest_first[:-1]},
        )
        (plan, budget), is_seeded = checked_plan(model, **goal), goal["seed"] is not None
        if (
            isinstance(model.forward, GaussianModel)
            and model.forward.size * plan.n_eff <= _MOST_OUTPUTS
        ):
            model.keeps_outputs, plan = "unstored", replace(plan, keeps_outputs=True)
        execution = Execution(where, study.timeout, study.threads, folder, is_seeded, budget)
        result, doubts = run_inference(model, plan, execution, bar)
    result.attrs["name"], table, terminal = name, estimate(result), Terminal()
    terminal.posterior(result, table, doubts)
    if study.over:
        terminal.say("The study's axes are for sweeps. This is the model under its params alone.")
    if levels := [f"{k} is h = {h:g}" for k, h in enumerate(coarsest_first[:-1])]:
        terminal.say(f"Approximation {', '.join(levels)}.")
    pictures = {}
    if OUTPUTS in result.coords and result[OUTPUTS].notnull().any():
        pictures["The fit to the data"] = encode(plot_fit(result), "png", dpi=150)
        write_file(folder / "fit.png", pictures["The fit to the data"])
    if built.bundle.module == membrane.__name__:
        figure = membrane_figure.draw(result, membrane.truth(), membrane.reference())
        pictures["The membrane"] = encode(figure, "png")
        write_file(folder / "membrane.png", pictures["The membrane"])
    write_file(folder / "corner.png", encode(plot(result), "png"))
    page = render_inference_report(result, table, doubts, pictures)
    write_file(folder / "report.html", page.encode())
    if (folder / DRAWS).exists():
        terminal.say(f"Draws: {shown / DRAWS}")
    terminal.say(f"Report: {shown / 'report.html'}")
