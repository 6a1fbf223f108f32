"""A state as JSON and plain arrays, so that loading one runs no code of the file's choosing.

An object is stored as its class's name and its fields. So renaming a class that is listed here,
or a field, changes the stored format, while a new field with a default does not.
"""

import dataclasses
import json
from collections import defaultdict
from typing import Any

import numpy as np

from daslice.kernels.arrays import Arrays
from daslice.kernels.inference.check import holes, surrogate_error, tails
from daslice.kernels.inference.circles import Circles
from daslice.kernels.inference.fit import (
    candidates,
    emulated_level,
    emulator_training,
    levels,
    multifidelity,
    pooled_chains,
    slice_warm_up,
    training,
)
from daslice.kernels.inference.oracle import Oracle
from daslice.kernels.inference.posterior import Posterior
from daslice.kernels.inference.sample import (
    emulated_trajectories,
    hamiltonian,
    independence,
    kept,
    local_moves,
    slice_chains,
    slices,
    subchains,
    sweep,
)
from daslice.kernels.inference.search import climb, multistart, optimum
from daslice.kernels.inference.state import Plan, State, Step
from daslice.kernels.learning import (
    correction,
    emulator,
    marginal_maps,
    network,
    output_emulator,
    output_error,
    reference,
    transport,
    warm_up,
)
from daslice.kernels.surrogates import (
    corrected_level,
    density,
    emulated_likelihood,
    emulator_fit,
    extrapolation,
    gaussian_process,
    network_fit,
    network_regression,
    proposal,
    student_mixture,
    support_classifier,
    transport_component,
    transport_mixture,
)
from daslice.kernels.target.frame import Frame

_STORED: list[type] = [
    *(State, Plan, Posterior, Circles, Frame, density.Evaluations),
    *(multistart.Search, optimum.Optimum, climb.Start),
    *(training.Training, candidates.Candidate, multifidelity.Multifidelity, proposal.Proposal),
    *(transport_mixture.TransportMixture, transport_component.TransportComponent),
    *(gaussian_process.GaussianProcess, support_classifier.SupportClassifier),
    *(network_fit.NetworkFit, network_regression.NetworkRegression, network.Network),
    *(
        emulator_fit.EmulatorFit,
        output_emulator.OutputEmulator,
        emulated_level.EmulatedLevelTraining,
    ),
    *(emulated_likelihood.EmulatedLikelihood, emulated_likelihood.EmulatedPosterior),
    *(student_mixture.StudentMixture, tails.Audit, local_moves.LocalMoves),
    *(surrogate_error.CheckedSurrogate, surrogate_error.Units),
    *(levels.LevelTraining, levels.Choice, corrected_level.CorrectedLevel, correction.Correction),
    *(output_error.OutputError, extrapolation.Extrapolation, holes.Patched, holes.WithTails),
    *(slice_warm_up.SliceWarmUp, pooled_chains.PooledChains, warm_up.WarmUp, reference.Reference),
    *(transport.TransportMap, marginal_maps.MarginalMaps),
    *(emulator_training.EmulatorTraining, emulator.Emulator, emulator.Energy),
    *(independence.IndependenceChains, subchains.Subchains, subchains.Delayed),
    *(slice_chains.SliceChains, sweep.Sweep, sweep.Chains, kept.Trace),
    *(slices.Slices, hamiltonian.Trajectories, emulated_trajectories.EmulatedTrajectories),
]
_CLASSES = {kind.__name__: kind for kind in _STORED}


def encode(state: State) -> Arrays:
    """The JSON as bytes, and all numbers of each type in one flat array."""
    outside = {id(value): name for name, value in _outside(state.oracle).items()}
    seen: dict[int, int] = {}
    flat: dict[str, list[Any]] = defaultdict(list)
    sizes: dict[str, int] = defaultdict(int)

    def tree(value: Any) -> Any:
        if id(value) in outside:
            return {"outside": outside[id(value)]}
        if isinstance(value, Step):
            return {"step": str(value)}
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray):
            # BLAS rounds by the layout, and a resumed run should give the same draws.
            kind, order = value.dtype.name, "F" if np.isfortran(value) else "C"
            flat[kind].append(value.ravel(order))  # type: ignore[arg-type]
            sizes[kind] += value.size
            return {"array": [kind, sizes[kind] - value.size, value.shape, order]}
        if type(value) in (list, tuple):
            return {type(value).__name__: list(map(tree, value))}
        if type(value) is dict:
            return {"dict": [[key, tree(item)] for key, item in value.items()]}
        if id(value) in seen:
            return {"same": seen[id(value)]}
        number = seen[id(value)] = len(seen)
        if isinstance(value, np.random.Generator):
            return {"generator": value.bit_generator.state, "number": number}
        assert _CLASSES.get(type(value).__name__) is type(value), type(value)
        names = getattr(value, "_fields", None) or [one.name for one in dataclasses.fields(value)]  # type: ignore[arg-type]
        fields = {name: tree(getattr(value, name)) for name in names}
        return {"class": type(value).__name__, "fields": fields, "number": number}

    text = json.dumps(tree(state), separators=(",", ":")).encode()
    return {
        "json": np.frombuffer(text, np.uint8),
        **{k: np.concatenate(v) for k, v in flat.items()},
    }


def decode(arrays: Arrays, oracle: Oracle) -> State:
    """Raises KeyError, TypeError or ValueError for what this version did not write."""
    outside = _outside(oracle)
    seen: dict[int, Any] = {}

    def value(node: Any) -> Any:
        match node:
            case {"outside": name}:
                return outside[name]
            case {"step": name}:
                return Step(name)
            case {"array": [kind, first, shape, order]}:
                numbers = arrays[kind][first : first + int(np.prod(shape))]
                return numbers.copy().reshape(shape, order=order)
            case {"list": items}:
                return list(map(value, items))
            case {"tuple": items}:
                return tuple(map(value, items))
            case {"dict": pairs}:
                return {key: value(item) for key, item in pairs}
            case {"same": number}:
                return seen[number]
            case {"generator": stored, "number": number}:
                seen[number] = np.random.Generator(np.random.PCG64(0))
                seen[number].bit_generator.state = stored
                return seen[number]
            case {"class": name, "fields": fields, "number": number}:
                seen[number] = _CLASSES[name](**{key: value(item) for key, item in fields.items()})
                return seen[number]
        return node

    return value(json.loads(arrays["json"].tobytes()))


def _outside(oracle: Oracle) -> dict[str, Any]:
    """What a state refers to but cannot hold: the user's functions."""
    found = {"oracle": oracle} | {f"level {k}": level for k, level in enumerate(oracle.levels)}
    return found | ({"solver": oracle.solver} if oracle.solver else {})
