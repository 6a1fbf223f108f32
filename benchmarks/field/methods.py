"""The methods. To add one, write a function like `run_infer`, and list it in METHODS."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from field.posing import Meter, UnitCube
from field.scoring import Answer
from field.surrogate_peers import run_gpry, run_pyvbmc

import daslice

N_EFF = 1_000
NAUTILUS_MAX_CALLS = 1_000_000  # it is the yardstick, so the budget of `infer` does not stop it


def infer(likelihood: Any, prior: Any, **options: Any) -> Answer:
    """A refusal counts as a warning, with no draws."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        try:
            result = daslice.infer(likelihood, prior, n_eff=N_EFF, progress=False, **options)
        except daslice.DasliceError as refusal:
            return Answer(np.empty(0), warnings=[f"Refused: {refusal}"])
    texts = [str(w.message) for w in raised if issubclass(w.category, daslice.DasliceWarning)]
    if not (count := result.sizes["chain"] * result.sizes["draw"]):
        return Answer(np.empty(0), warnings=texts)
    names = prior if isinstance(prior, Mapping) else ["x"]
    draws = np.hstack([result[name].values.reshape(count, -1) for name in names])
    evidence = result.attrs["log_evidence"], result.attrs["log_evidence_error"]
    labels = {key: result.attrs[key] for key in ("route", "draws_from", "learning_exact_evals")}
    error = result.attrs.get("surrogate_error", math.nan)
    return Answer(draws, *evidence, texts, None, error, labels)


def with_outputs(model: Any, forward: Callable) -> Callable:
    nuisance = getattr(model, "nuisance", ())
    if hasattr(model, "log_likelihood_of"):
        return daslice.forward_model(forward, model.log_likelihood_of, nuisance=nuisance)
    return daslice.gaussian_noise(forward, model.data, model.sd, nuisance=nuisance)


def run_infer(model: Any, meter: Meter, seed: int, outputs: bool = False, **options: Any) -> Answer:
    """With `outputs`, it sees the solver's outputs if the model has any."""
    if outputs and hasattr(model, "forward"):
        likelihood = with_outputs(model, meter.counted(model.forward))
    else:
        likelihood = meter.counted(model.log_likelihood)
    options = {"x0": getattr(model, "x0", None), "seed": seed, "max_evals": meter.budget} | options
    return infer(likelihood, model.prior, approx=getattr(model, "approx", None), **options)


def run_from_centre(model: Any, meter: Meter, seed: int) -> Answer:
    """On the terms of PyVBMC and GPry."""
    cube = UnitCube(model.prior)
    centre = cube.named(cube.values(np.full((1, cube.dim), 0.5))[0])
    return run_infer(model, meter, seed, outputs=True, tolerance=0.05, x0=centre)


def run_nautilus(model: Any, meter: Meter, seed: int) -> Answer:
    """At its defaults, and without the exploration's points, as its manual advises."""
    import nautilus

    cube, likelihood = UnitCube(model.prior), meter.counted(model.log_likelihood)
    sampler = nautilus.Sampler(
        cube.values,
        lambda points: np.array([likelihood(cube.named(x)) for x in points]),
        cube.dim,
        periodic=np.array(cube.periodic) if cube.periodic else None,
        vectorized=True,  # or SciPy's quantile functions would count as its own CPU time
        seed=seed,
    )
    finished = sampler.run(n_eff=N_EFF, discard_exploration=True, n_like_max=NAUTILUS_MAX_CALLS)
    if not finished:
        sampler.discard_exploration = False
    draws, log_weights, _ = sampler.posterior()
    texts = [] if finished else [f"It had not finished after {meter.calls:,} calls."]
    return Answer(draws, sampler.log_z, 1 / math.sqrt(sampler.n_eff), texts, np.exp(log_weights))


class Method(NamedTuple):
    run: Callable[[Any, Meter, int], Answer]
    package: str = "daslice"
    needs: tuple[str, ...] = ()  # attributes of the model, such as "forward"


METHODS = {
    "infer": Method(run_infer),
    "outputs": Method(partial(run_infer, outputs=True), needs=("forward",)),
    "tolerance": Method(partial(run_infer, outputs=True, tolerance=0.05)),
    "tolerance-local": Method(partial(run_infer, outputs=True, tolerance=0.05, search="local")),
    "budget-500": Method(partial(run_infer, outputs=True, max_evals=500)),
    "nautilus": Method(run_nautilus, "nautilus-sampler"),
    "tolerance-from-centre": Method(run_from_centre),
    "pyvbmc": Method(run_pyvbmc, "pyvbmc"),
    "gpry": Method(run_gpry, "gpry"),
}
