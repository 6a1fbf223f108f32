"""Build a bundled model, on the driver or on a worker."""

import contextlib
import importlib
import importlib.util
import inspect
import pickle
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from daslice.kernels.errors import DasliceError, InputError, SweepError
from daslice.kernels.inputs import suggest
from daslice.kernels.kernel import Target
from daslice.kernels.method import Method
from daslice.kernels.target.by_name import by_name, errors_in_users_units, quantities_of
from daslice.kernels.target.gaussian import Gaussian, prior_frame
from daslice.kernels.target.parameters import Parameters, is_named
from daslice.kernels.target.terms import LogDensity, Term
from daslice.study.model.blame import describe
from daslice.study.model.bundle import Bundle
from daslice.study.model.copies import Copy
from daslice.study.model.extensions import extensions_shared
from daslice.study.model.probe import Probe, probe_imports, probe_posterior
from daslice.study.problem import Problem


class Model:
    """A problem, built once from a private copy of its files. Use it inside `active`.

    Working from a copy on every machine means that a laptop run tests what a cluster will get,
    and that editing the files during a run changes nothing.
    """

    def __init__(self, bundle: Bundle, scratch: str | None = None, probed: bool = True) -> None:
        self.bundle = bundle
        self.probe: Probe = {}
        self.parameters: Parameters | None = None  # of named priors
        self._copy: Copy | None = None
        self._temporary = tempfile.mkdtemp(prefix="daslice-", dir=scratch)
        # A TemporaryDirectory would warn when it is collected.
        weakref.finalize(self, shutil.rmtree, self._temporary, ignore_errors=True)
        self._folder = Path(self._temporary, "model")
        self._modules: dict[str, ModuleType] = {}
        self._search_path = [str(self._folder)]
        self._levels: dict[float, LogDensity] = {}
        for name, content in bundle.files.items():
            (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / name).write_bytes(content)
            (self._folder / name).chmod(0o755 if name in bundle.executables else 0o644)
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

    @property
    def default_clock(self) -> str:
        """CPU time would miss the work of a model that runs in another process."""
        return "wall" if getattr(self.level(self.bundle.h_ref), "external", False) else "cpu"

    def target(self, levels: list[float], method: Method) -> Target:
        at = self.problem.level_set_at
        level_set: Any = at(levels[0]) if at and method.sampler == "ideal" else None
        return Target(tuple(map(self.level, levels)), self.prior, level_set)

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
        """Make the model's files importable, and report its errors with the user's lines."""
        try:
            with self.reachable(), errors_in_users_units(self.parameters):
                yield
        except DasliceError:
            raise
        except (Exception, SystemExit) as error:
            raise SweepError(self.describe(error)) from error

    def reachable(self) -> contextlib.AbstractContextManager[None]:
        if self._copy:
            return self._copy.importable()
        return self._own_imports() if self.bundle.files else contextlib.nullcontext()

    def _in_coordinates(self, parameters: Parameters) -> Problem:
        x0 = parameters.start(self.given.x0)
        return Problem(self.level, x0, Gaussian(0, 1), source=self.given.source)

    def _build(self) -> Problem:
        bundle = self.bundle
        if bundle.pickled_problem is not None:
            self._copy = Copy(bundle.pickled_problem)
            return self._copy.value
        module = self._import()
        build = getattr(module, bundle.function, None)
        if not callable(build):
            functions = [name for name, value in vars(module).items() if inspect.isfunction(value)]
            hint = suggest(bundle.function, functions)
            raise InputError(f"model: {bundle.module} has no function {bundle.function!r}. {hint}")
        problem = build(**self._arguments(inspect.signature(build)))
        if not isinstance(problem, Problem):
            raise InputError(
                f"{bundle.function}() must return a daslice.Problem, not {type(problem).__name__}"
            )
        return problem

    def _import(self) -> ModuleType:
        name, path = self.bundle.module, self._folder / f"{self.bundle.module}.py"
        spec = importlib.util.spec_from_file_location(name, path) if path.is_file() else None
        if spec is None or spec.loader is None:
            return importlib.import_module(name)
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def _arguments(self, signature: inspect.Signature) -> dict[str, Any]:
        bundle, known = self.bundle, signature.parameters
        arguments, supplied = dict(bundle.params), {"engine": bundle.engine, "h_ref": bundle.h_ref}
        if bundle.data:
            path = Path(self._temporary, "data", bundle.data[0])
            path.parent.mkdir()
            path.write_bytes(bundle.data[1])
            arguments["data"] = str(path)
        takes_any = any(p.kind is p.VAR_KEYWORD for p in known.values())
        for key in arguments:
            if key not in known and not takes_any:
                hint = suggest(key, [k for k in known if k not in supplied]) if known else ""
                raise InputError(f"params.{key}: {bundle.function}() has no such parameter. {hint}")
            if key in supplied and arguments[key] != supplied[key]:
                raise InputError(f"params.{key} contradicts the study's {key}: leave it out")
        arguments |= {key: value for key, value in supplied.items() if key in known}
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(f"params: {bundle.function}(): {error}") from None
        return arguments

    @contextlib.contextmanager
    def _own_imports(self) -> Iterator[None]:
        # Another study, or the notebook, may have modules of the same names.
        sources = [name for name in self.bundle.files if name.endswith((".py", ".so"))]
        tops = {name.partition("/")[0].partition(".")[0] for name in sources}
        tops |= {name.partition(".")[0] for name in self._modules}

        def take_modules() -> dict[str, ModuleType]:
            names = [name for name in list(sys.modules) if name.partition(".")[0] in tops]
            return {name: sys.modules.pop(name) for name in names}

        others, path = take_modules(), sys.path.copy()
        known = set(sys.modules)
        sys.modules.update(self._modules)
        sys.path[:0] = self._search_path
        try:
            with contextlib.chdir(self._folder), extensions_shared(self._folder):
                yield
        finally:
            # The model may have put a subfolder on the path, and imported from there.
            self._search_path = [entry for entry in sys.path if entry not in path]
            sys.path[:] = path
            for name in sys.modules.keys() - known:
                file = getattr(sys.modules[name], "__dict__", {}).get("__file__") or ""
                if file.startswith(self._temporary):
                    tops.add(name.partition(".")[0])
            self._modules = take_modules()
            sys.modules.update(others)

    def describe(self, error: BaseException) -> str:
        text = describe(error)
        if self.bundle.files and isinstance(error, FileNotFoundError | ModuleNotFoundError):
            text += '\nIf the model needs a file beside it, list it in the study: files = ["..."]'
        if self._copy and isinstance(error, pickle.PicklingError):
            text += "\nTo hand this to other processes, build the model in a model file."
        return self.with_own_paths(text)

    def with_own_paths(self, text: str) -> str:
        """Name the user's files instead of our copies."""
        return text.replace(str(self._folder), self.bundle.origin)
