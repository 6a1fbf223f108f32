"""What the model's process does for one cell of a sweep, whatever its method."""

import functools
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from daslice.kernels.arrays import Arrays
from daslice.kernels.target.by_name import errors_in_users_units, in_users_units
from daslice.study.axes import Point, along
from daslice.study.model.built import Model
from daslice.study.model.bundle import Argument
from daslice.study.prepared import Prepared
from daslice.study.spec import Variant
from daslice.workflows.cluster.inside import Surroundings
from daslice.workflows.cluster.pieces import GuardedChain, Order
from daslice.workflows.cluster.segment import Errand, Piece
from daslice.workflows.store.cell import Cell


@dataclass(frozen=True)
class CellOrder:
    """All that a cell's draws depend on, beside the study's code."""

    model: Point
    sampler: str
    variant: Variant
    options: Mapping[str, Argument]  # of a user's sampler
    levels: list[float]
    entropy: tuple[int, ...]
    burn_in: int
    order: Order


class _Running(Protocol):
    def advance(self, seconds: float) -> Piece: ...


def errand_for(part: Prepared, name: str, cell: Cell, draws: int, thin: int) -> Errand:
    """`name` is the one that the study's random streams come from."""
    study, variant = part.study, part.study.variant(cell.sampler, cell.point)
    rejects = study.on_failure == "reject"
    shown = study.timeout is not None or not part.bundle.is_built_in
    order = CellOrder(
        model=along(cell.point, part.model_axes),
        sampler=cell.sampler,
        variant=variant,
        options=part.options_at(cell.sampler, cell.point),
        levels=variant.levels(cell.h, study.h_ref),
        entropy=cell.entropy(name),
        burn_in=0 if variant.kind == "chain" else study.burn_in,
        order=Order(draws, thin, rejects, shown),
    )
    imports = "daslice.workflows.inference.in_a_cell" if variant.kind == "infer" else ""
    is_named = part.facts_at(cell.point).is_named
    return Errand(pickle.dumps(order), str(cell), rejects, is_named, imports)


def with_options(function: Any, options: Mapping[str, Argument]) -> Callable[..., Any] | None:
    """A user's sampler, given the values of the axes that it takes."""
    values = {name: argument.value() for name, argument in options.items()}
    return functools.partial(function, **values) if values else function


def advance(
    here: Surroundings, order: bytes, snapshot: Arrays | None, goes_on: bool, seconds: float
) -> Piece:
    """The job. If it `goes_on`, this process has made the snapshot in the call before."""
    cell: CellOrder = pickle.loads(order)
    if not goes_on:
        here.kept.clear()
    model, function = here.subject.open(cell.model, cell.sampler)
    with errors_in_users_units(model.parameters):
        if not here.kept:
            here.kept["chain"] = _start(here, cell, model, function, snapshot)
        piece = here.kept["chain"].advance(seconds)
    if piece.is_last and model.parameters and "state" in piece.snapshot:
        found = model.parameters.doubts(piece.snapshot["state"][: model.parameters.dim])
        texts = [*piece.costs["doubts"], *found]
        piece.costs["doubts"] = [in_users_units(text, model.parameters) for text in texts]
    return piece


def translate(here: Surroundings, order: bytes, text: str) -> str:
    """The job that gives the points in a message by their parameters' names."""
    cell: CellOrder = pickle.loads(order)
    return in_users_units(text, here.subject.open(cell.model, cell.sampler)[0].parameters)


def _start(
    here: Surroundings, cell: CellOrder, model: Model, function: Any, snapshot: Arrays | None
) -> _Running:
    if cell.variant.kind == "infer":
        from daslice.workflows.inference.in_a_cell import InferenceInCell  # slow to import

        return InferenceInCell(model, cell.levels, cell.entropy, cell.order, snapshot, here)
    sampler, x0 = with_options(function, cell.options), model.problem.x0
    spec = model.chain_spec(cell.variant, sampler, cell.levels, x0, cell.entropy, cell.burn_in)
    before = None if cell.variant.kind == "chain" else snapshot  # it cannot go on from one
    return GuardedChain(spec, cell.order, before, here.status, here.journal)
