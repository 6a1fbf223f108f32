"""All of a study's code in the process that runs its cells: models, samplers and statistics."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from daslice.study.axes import Point
from daslice.study.model.blame import describe
from daslice.study.model.built import Model, PackedModel
from daslice.study.model.bundle import Bundle
from daslice.study.model.code import Code


@dataclass(frozen=True)
class PackedStudy:
    """That code on its way."""

    models: Mapping[Point, PackedModel]  # by their points on the axes of `build`
    samplers: Mapping[str, Bundle]  # the user's own, by their labels
    statistics: Mapping[str, Bundle]

    def unpacked(self, scratch: str | None, probed: bool) -> "StudyCode":
        return StudyCode(self, scratch, probed)


class StudyCode:
    """Holds one model at a time, since `build` may keep its arguments in a solver's globals."""

    def __init__(self, packed: PackedStudy, scratch: str | None, probed: bool) -> None:
        self.packed, self._scratch = packed, scratch
        self._unprobed = set(packed.models) if probed else set()
        self._samplers: dict[str, Code] = {}
        self._model: tuple[Point, Model] | None = None
        self._entered: tuple[Point, str] | None = None
        self._imports = ExitStack()

    def open(self, point: Point, label: str) -> tuple[Model, Any]:
        """The model at a point, and the user's sampler if that is one. Both stay importable."""
        if self._entered != (point, label):
            self._leave()
            if label in self.packed.samplers and label not in self._samplers:
                self._samplers[label] = Code(self.packed.samplers[label], self._scratch, "sampler")
            model = self._built(point)
            if label in self._samplers:
                self._imports.enter_context(self._samplers[label].reachable())
            self._imports.enter_context(model.reachable())
            self._entered = point, label
        sampler = self._samplers.get(label)
        return self._built(point), sampler.value if sampler else None

    @contextmanager
    def reachable(self) -> Iterator[None]:
        """`open` may be called inside."""
        try:
            yield
        finally:
            self._leave()

    def describe(self, error: BaseException) -> str:
        if self._entered and self._entered[1] in self._samplers:
            return self.with_own_paths(describe(error, "sampler or its model"))
        return self._model[1].describe(error) if self._model else describe(error)

    def with_own_paths(self, text: str) -> str:
        for code in [*self._samplers.values(), *(self._model[1:] if self._model else ())]:
            text = code.with_own_paths(text)
        return text

    def _built(self, point: Point) -> Model:
        if self._model and self._model[0] != point:
            self._model[1].remove()
            self._model = None
        if self._model is None:
            model = self.packed.models[point].unpacked(self._scratch, point in self._unprobed)
            self._unprobed.discard(point)
            self._model = point, model
        return self._model[1]

    def _leave(self) -> None:
        self._entered = None
        self._imports.close()
