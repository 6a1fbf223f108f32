"""Read what formats 1 and 2 kept elsewhere, or in another form. The names here are theirs."""

import functools
import json
import re
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from daslice.kernels.arrays import Array, Arrays
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.surrogates.density import log_prior
from daslice.kernels.target.forward import ForwardModel
from daslice.kernels.target.frame import Frame
from daslice.kernels.target.noise import GaussianNoise
from daslice.workflows.inference.checkpoint import RowDraws
from daslice.workflows.inference.journal import Place
from daslice.workflows.inference.space import Space
from daslice.workflows.inference.summary import Summary
from daslice.workflows.store.cell_files import unpack

EARLIER = "earlier.npz"  # format 2's draws from before its state began
_COUNTS = "calls", "waves", "climbs", "given_up", "low_peaks", "unusable_starts", "is_linear"
_ROUTES = {"EmulatorFit": "emulator", "TransportMixture": "maps", "NetworkFit": "network"}
_WARNED = 0.008  # missed mass, of which format 2's chains warned
_DOUBT = (
    "The search is unfinished: it met the heaviest optima too rarely, so a mode may be missing."
)


def summary_of_format_2(content: bytes, space: Space) -> Summary:
    """From its state.npz, which stored Python objects by the names of their classes and fields."""
    state = _objects(unpack(content))
    search, cheap = state.search, state.cheap_search
    optima = [
        Optimum(
            Frame(one.frame.centre, one.frame.factor, one.frame.inverse),
            one.value,
            one.climbs,
            is_kept=bool(cheap) and any(one is mode for mode in state.modes),
        )
        for one in search.optima
    ]
    tops = max((one.value for one in optima), default=None)
    facts = {name: getattr(search, name) for name in _COUNTS} | {
        "highest": tops if search.pending else search.highest,
        "plateau": search.posterior.plateau,
        "has_looked_outward": state.has_looked_outward or bool(cheap),
        "side_climbs": state.side_climbs,
        "on_approximation": bool(cheap),
        "doubt": _DOUBT if cheap and state.plan.search != "local" and _is_unsure(cheap) else "",
        "route": _route(state.learner),
    }
    return Summary(optima, facts, _draws(state, space))


def earlier_draws(folder: Path) -> tuple[Array, Array | None] | None:
    """Their rows, and their log-likelihoods unless they come from format 1."""
    if not (folder / EARLIER).exists():
        return None
    arrays = unpack((folder / EARLIER).read_bytes())
    return arrays["rows"], arrays.get("values")


def ending_of(draws: xr.Dataset) -> dict[str, Any] | None:
    """The manifest's `ending`, from the words of the stored warnings."""
    text = draws.attrs["warnings"]
    if "the run has not finished" in text or "the run was interrupted" in text:
        return None
    budget = re.search(r"max_evals = ([\d,]+) ran out", text)
    return {
        "max_evals": int(budget[1].replace(",", "")) if budget else None,
        "is_stuck": "mix too slowly" in text,
    }


def residuals_to_outputs(forward: ForwardModel | None) -> Callable[[Place], Place | None]:
    """Format 1 kept whitened residuals. They give the outputs if the noise is independent."""
    data = sd = np.empty(0)
    if isinstance(forward, GaussianNoise):
        sd = forward.noise(None)
        if np.allclose(forward.whitened(forward.data + sd, None), 1):
            data = forward.data

    def outputs(read: Callable[[int, int], Array], start: int, size: int) -> Array:
        return data + sd * read(start, size)

    def converted(place: Place) -> Place | None:
        if place.size != len(data):
            return None
        return place._replace(read=functools.partial(outputs, place.read))

    return converted


def _objects(arrays: Arrays) -> Any:
    """The state, with a namespace for each object, and its class's name as `kind`."""
    objects: dict[int, Any] = {}

    def value(node: Any) -> Any:
        match node:
            case {"array": [kind, first, shape, order]}:
                numbers = arrays[kind][first : first + int(np.prod(shape))]
                return numbers.copy().reshape(shape, order=order)
            case {"list": items} | {"tuple": items}:
                return list(map(value, items))
            case {"same": number}:
                return objects.get(number)
            case {"class": name, "fields": fields, "number": number}:
                own = {key: value(item) for key, item in fields.items()}
                objects[number] = SimpleNamespace(kind=name, **own)
                return objects[number]
        return node

    return value(json.loads(arrays["json"].tobytes()))


def _is_unsure(search: Any) -> bool:
    """Roughly as format 2 judged it, and never more leniently."""
    climbs = [one.climbs for one in search.optima]
    return search.climbs < 6 or (len(climbs) > 1 and min(climbs) < 3)


def _route(learner: Any) -> str | None:
    if learner is None or learner.kind != "Training":
        return {"LevelTraining": "coarse", "SliceWarmUp": "exact"}.get(learner and learner.kind)
    best = max(learner.candidates, key=lambda one: one.efficiencies[-1:])
    return _ROUTES[best.proposal.fit.kind]


def _draws(state: Any, space: Space) -> RowDraws | None:
    audit = getattr(state.chains, "audit", None)
    if not state.draws or (audit and (audit.missed > _WARNED or audit.is_unmeasured)):
        return None
    draws = np.concatenate(state.draws, axis=1)  # each point is followed by its log-posterior
    points, shape = draws[..., :-1].reshape(-1, space.dim), draws.shape[:2]
    cuts = state.search.posterior.circles.cuts
    space.cut_circles(cuts)
    rows = space.rows(points).reshape(*shape, -1)
    space.cut_circles(np.zeros_like(cuts))
    return RowDraws(rows, draws[..., -1] - log_prior(space.prior, points).reshape(shape))
