"""Build a bundled model, on the driver or on a worker."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from daslice.kernels.arrays import Array
from daslice.kernels.chain import ChainSpec
from daslice.kernels.errors import InputError, SweepError
from daslice.kernels.inputs import suggest
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method
from daslice.kernels.outside import OutsideSpec
from daslice.kernels.target.by_name import by_name, errors_in_users_units, quantities_of
from daslice.kernels.target.gaussian import Gaussian, prior_frame
from daslice.kernels.target.parameters import Parameters, is_named
from daslice.kernels.target.terms import LogDensity, Term
from daslice.study.model.bundle import Bundle
from daslice.study.model.code import Code
from daslice.study.model.copies import Copy
from daslice.study.model.probe import Probe, probe_imports, probe_posterior, probes_differ
from daslice.study.problem import Problem
from daslice.study.spec import Variant


class Model(Code):
    """A problem, built once from a private copy of its code. Use it inside `active`."""

    def __init__(self, bundle: Bundle, scratch: str | None = None, probed: bool = True) -> None:
        self.probe: Probe = {}
        self.parameters: Parameters | None = None  # of named priors
        self._levels: dict[float, LogDensity] = {}
        super().__init__(bundle, scratch)
        with self.active():
            self.given = self.problem = self._build()
        with self.active():
            if is_named(self.given.prior):
                self.parameters = Parameters(self.given.prior)
                self.problem = self._in_coordinates(self.parameters)
        with self.active():
            self.prior = prior_frame(self.problem.prior, len(self.problem.x0))
            self.quantities = quantities_of(self.given.quantity, self.problem.x0, self.parameters)
            exact = Target((self.level(bundle.h_ref),), self.prior)
            if probed:
                self.probe = probe_posterior(exact, self.quantities, self.problem.x0)
        self.probe |= probe_imports(self._modules.values())

    def packed(self) -> "PackedModel":
        return PackedModel(self.bundle, self.probe)

    @property
    def default_clock(self) -> str:
        """CPU time would miss the work of a model that runs in another process."""
        return "wall" if getattr(self.level(self.bundle.h_ref), "external", False) else "cpu"

    def target(self, levels: list[float], method: Method | None) -> Target:
        at = self.problem.level_set_at
        level_set: Any = at(levels[0]) if at and method and method.sampler == "ideal" else None
        return Target(tuple(map(self.level, levels)), self.prior, level_set)

    def chain_spec(
        self,
        variant: Variant,
        function: Callable[..., Any] | None,
        levels: list[float],
        x0: Array,
        entropy: tuple[int, ...],
        burn_in: int,
    ) -> ChainSpec | OutsideSpec:
        """Of a built-in sampler, or of the user's `function`."""
        target = self.target(levels, variant.method)
        if variant.method:
            return ChainSpec(target, variant.method, x0, entropy, burn_in, self.quantities)
        assert function and variant.kind in ("step", "chain")
        return OutsideSpec(target, variant.kind, function, x0, entropy, burn_in, self.quantities)

    def level(self, h: float) -> LogDensity:
        """As a function of the vector that chains work with."""
        given = self.given_level(h)
        return by_name(given, self.parameters) if self.parameters else given

    def given_level(self, h: float) -> LogDensity:
        if h not in self._levels:
            density = self.given.log_likelihood_at(h)
            if not callable(density):
                raise InputError(f"log_likelihood_at({h}) must return a function, not {density!r}")
            if self.bundle.engine == "numpy" and isinstance(density, Term):
                density = density.__call__  # a plain function is evaluated from scratch
            self._levels[h] = density
        return self._levels[h]

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with super().active(), errors_in_users_units(self.parameters):
            yield

    def _in_coordinates(self, parameters: Parameters) -> Problem:
        x0 = parameters.start(self.given.x0)
        return Problem(self.level, x0, Gaussian(0, 1), source=self.given.source)

    def _build(self) -> Problem:
        if isinstance(self.value, Problem):
            return self.value
        name = self.bundle.function or getattr(self.value, "__name__", "build")
        problem = self.value(**self._arguments(name))
        if not isinstance(problem, Problem):
            raise InputError(
                f"{name}() must return a daslice.Problem, not {type(problem).__name__}"
            )
        return problem

    def _arguments(self, name: str) -> dict[str, Any]:
        bundle, signature = self.bundle, inspect.signature(self.value)
        known = signature.parameters
        arguments, supplied = dict(bundle.params), {"engine": bundle.engine, "h_ref": bundle.h_ref}
        arguments |= {key: Copy(value).value for key, value in bundle.pickled_arguments.items()}
        if bundle.data:
            path = Path(self._temporary, "data", bundle.data[0])
            path.parent.mkdir()
            path.write_bytes(bundle.data[1])
            arguments["data"] = str(path)
        takes_any = any(p.kind is p.VAR_KEYWORD for p in known.values())
        for key in arguments:
            if key not in known and not takes_any:
                hint = suggest(key, [k for k in known if k not in supplied]) if known else ""
                raise InputError(f"params.{key}: {name}() has no such parameter. {hint}")
            if key in supplied and arguments[key] != supplied[key]:
                raise InputError(f"params.{key} contradicts the study's {key}: leave it out")
        arguments |= {key: value for key, value in supplied.items() if key in known}
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(f"params: {name}(): {error}") from None
        return arguments


@dataclass(frozen=True)
class PackedModel:
    """A model on its way to another process, with the values that it had on the driver."""

    bundle: Bundle
    probe: Probe

    def unpacked(self, scratch: str | None, probed: bool) -> Model:
        model = Model(self.bundle, scratch, probed and "x0" in self.probe)
        if differences := probes_differ(self.probe, model.probe):
            raise SweepError(
                f"the driver and a worker disagree on {differences[0]}. The model must be "
                "the same wherever it is built: seed any random numbers that it draws."
            )
        return model
