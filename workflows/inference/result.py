"""What `infer` returns: the draws so far as a dataset, and the reasons not to trust them."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Array
from daslice.kernels.diagnostics import as_a_bound
from daslice.kernels.inference import answer
from daslice.kernels.inference.evidence import UNKNOWN, Evidence
from daslice.kernels.inference.modes import Mode, modes_of
from daslice.kernels.surrogates.density import log_prior
from daslice.kernels.target.names import element_names
from daslice.workflows.inference.emulated import emulated
from daslice.workflows.inference.journal import Place
from daslice.workflows.inference.model import InferredModel
from daslice.workflows.inference.result_warnings import (
    on_failures,
    on_gaps,
    on_length,
    on_missing_outputs,
    on_quantities,
    on_surrogate,
    on_values,
)
from daslice.workflows.inference.sampling import LEAST_N_EFF, Sampling
from daslice.workflows.inference.space import LOG_LIKELIHOOD, Space
from daslice.workflows.results.outputs import DATA, OUTPUTS, SD, with_outputs

_MOST_OPTIMA = 50


class Result(NamedTuple):
    """What `infer` returns, and the warnings that it raises."""

    draws: xr.Dataset
    warnings: list[str]


def result_of(sampling: Sampling, n_eff: int, is_final: bool = True) -> Result:
    """One that is not final has exact draws, and leaves out the evidence and the outputs."""
    if is_final and _surrogate_answers(sampling, n_eff):
        return _of_surrogate(sampling)
    model, calls, state = sampling.model, sampling.calls, sampling.state
    space, chains, draws = model.space, state.chains if state.steps else None, sampling.row_draws()
    if draws:
        columns, log_likelihoods = sampling.columns(), draws.log_likelihoods
    else:
        rows = np.tile(_best_row(sampling), (state.goal.chains or 1, 1, 1))
        columns = model.quantities.appended_to(rows)
        log_likelihoods = np.full(rows.shape[:2], calls.ledger.best_value)
    shortfall = sampling.shortfall if is_final else "the run has not finished"
    points = sampling.points() if chains else None
    modes = modes_of(state, points, state.learning.tuner.proposal if state.learning else None)
    warnings = [
        *on_length(shortfall, model, columns if draws else None, n_eff),
        *answer.warnings(state, modes, of_chains=True),
        *calls.ledger.notes,
    ]
    method = "No sampling: the run ended before it."
    if chains and points is not None:
        in_bulk = state.evaluations.log_likelihoods_above(chains.states.log_exact.min())
        warnings += on_values(in_bulk, space, columns, points)
        warnings += on_failures(calls.failed, model, points)
        warnings += on_missing_outputs(state, points) if is_final else []
        method = f"{chains.kernel.method}.{_count_of(modes)}"
    evidence = answer.chains_evidence(state) if calls.prior and is_final else UNKNOWN
    dataset, gaps = exact_dataset(sampling, columns, log_likelihoods, is_final)
    route = state.learning.route if state.learning else "none"
    dataset.attrs.update(method=method, route=route, draws_from="posterior")
    return _with_facts(dataset, sampling, evidence, modes, [*warnings, *gaps])


def _surrogate_answers(sampling: Sampling, n_eff: int) -> bool:
    if sampling.has_met_tolerance:
        return True
    if not sampling.shortfall or sampling.earlier:
        return False
    reached = sampling.model.standing(sampling.columns()) if sampling.has_draws else None
    if reached and reached.share_done(max(n_eff, LEAST_N_EFF)) >= 1:
        return False
    return answer.is_surrogate_better(sampling.state, reached.n_eff[0] if reached else 0.0)


def _of_surrogate(sampling: Sampling) -> Result:
    model, calls, state = sampling.model, sampling.calls, sampling.state
    space, found = model.space, answer.surrogate_answer(state)
    points, proposal = found.points, found.checked.proposal
    sampling.stop_on_a_failure_near(points)
    rows = space.rows(points)
    columns = sampling.with_quantities(rows.reshape(found.chains, -1, space.row_size))
    outputs, derived, withheld = emulated(sampling, found)
    dataset = _dataset(model, columns, found.log_likelihoods, derived, outputs)
    modes = modes_of(state, points, proposal)
    lowest = float((found.log_likelihoods + log_prior(calls.prior, points)).min())
    warnings = [
        *on_surrogate(sampling.shortfall, found),
        *withheld,
        *answer.warnings(state, modes, of_chains=False),
        *calls.ledger.notes,
        *on_values(state.evaluations.log_likelihoods_above(lowest), space, columns, points),
        *on_failures(calls.failed, model, points),
        *on_missing_outputs(state, found.checked.resampled_points()),
    ]
    dataset.attrs.update(
        method=f"Independent draws from {proposal.fit.description}, checked by "
        f"{found.checked.count:,} exact calls.{_count_of(modes)}",
        route=found.checked.route,
        draws_from="surrogate",
        surrogate_error=as_a_bound(found.error),
    )
    evidence = found.evidence if calls.prior else UNKNOWN
    return _with_facts(dataset, sampling, evidence, modes, warnings)


def _best_row(sampling: Sampling) -> Array:
    return np.array(sampling.calls.ledger.best_row or np.zeros(sampling.model.space.row_size))


def _count_of(modes: list[Mode]) -> str:
    count = sum(mode.mass > 0 for mode in modes)
    return f" The draws are from {count} modes." if count > 1 else ""


def _with_facts(
    dataset: xr.Dataset,
    sampling: Sampling,
    evidence: Evidence,
    modes: list[Mode],
    warnings: list[str],
) -> Result:
    state, ledger, space = sampling.state, sampling.calls.ledger, sampling.model.space
    quantities = sampling.model.quantities
    warnings = [*warnings, *on_quantities(quantities, sampling.calls.budget)]
    draws = dataset.assign_attrs(
        seed=state.goal.seed,
        total_exact_evals=ledger.calls,
        learning_exact_evals=ledger.learning_calls if state.steps else ledger.calls,
        approx_evals=ledger.approx_evals,
        quantity_evals=quantities.calls,
        failed_evals=len(ledger.failed),
        log_evidence=float(evidence.log),
        log_evidence_error=float(evidence.error),
        best_point=json.dumps(_point(space, _best_row(sampling), ledger.best_value)),
        optima=json.dumps([_optimum(sampling, mode) for mode in modes[:_MOST_OPTIMA]]),
        choices=json.dumps(state.choices),
        warnings=json.dumps(warnings),
    )
    return Result(draws, warnings)


def exact_dataset(
    sampling: Sampling, columns: Array, log_likelihoods: Array, is_final: bool = True
) -> Result:
    """The draws with what their evaluations gave, and a warning if some of that is lost."""
    model, table = sampling.model, sampling.calls.table
    rows = columns[:, :, : model.space.row_size].reshape(-1, model.space.row_size)
    has_outputs = bool(model.keeps_outputs and model.extras_size and is_final)
    places = table.places(rows) if model.derived or has_outputs else []
    outputs = table.at(rows, model.extras_size) if model.forward and has_outputs else None
    derived = _stored_derived(model, rows, places) if model.derived else None
    dataset = _dataset(model, columns, log_likelihoods, derived, outputs)
    return Result(dataset, on_gaps(places.count(None), model))


def _dataset(
    model: InferredModel,
    columns: Array,
    log_likelihoods: Array,
    derived: Array | None,
    outputs: Array | None,
) -> xr.Dataset:
    space, names = model.space, model.quantities.names
    rows = columns[:, :, : space.row_size].reshape(-1, space.row_size)
    if model.derived:
        elements = element_names(model.derived.shapes)
        names = [*names, *elements]
        derived = np.full((len(rows), len(elements)), np.nan) if derived is None else derived
        columns = np.concatenate([columns, derived.reshape(*columns.shape[:2], -1)], axis=2)
    dataset = space.dataset(columns, names)
    if LOG_LIKELIHOOD not in dataset.variables:  # a released program may have taken the name
        values = log_likelihoods.reshape(columns.shape[:2])
        dataset = dataset.assign_coords({LOG_LIKELIHOOD: (("chain", "draw"), values)})
    if model.forward and outputs is not None and {OUTPUTS, DATA, SD}.isdisjoint(dataset.variables):
        dataset = with_outputs(dataset, model.forward, outputs, space.arguments(rows))
    return dataset


def _stored_derived(model: InferredModel, rows: Array, places: Sequence[Place | None]) -> Array:
    extras = (place.numbers() if place else None for place in places)
    if model.forward:
        return model.derived_at(rows, extras)
    missing = np.full(model.extras_size, np.nan)
    return np.array([missing if own is None else own for own in extras])


def _optimum(sampling: Sampling, mode: Mode) -> dict[str, Any]:
    landscape, space = sampling.state.search.multistart.landscape, sampling.model.space
    centre = mode.optimum.frame.centre[None]
    value = mode.optimum.value - float(landscape.log_prior(centre)[0])
    mass = None if math.isnan(mode.mass) else mode.mass
    row = space.rows(landscape.circles.cut_open(centre))[0]
    return _point(space, row, value) | {"mass": mass, "climbs": mode.optimum.climbs}


def _point(space: Space, row: Array, log_likelihood: float) -> dict[str, Any]:
    return {
        "point": dict(zip(space.labels, row.tolist(), strict=True)),
        "log_likelihood": float(log_likelihood) if math.isfinite(log_likelihood) else None,
    }
