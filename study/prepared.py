"""A checked study with its built model."""

from dataclasses import dataclass

from daslice.study.model.built import Model
from daslice.study.spec import Study


@dataclass(frozen=True)
class Prepared:
    name: str
    study: Study
    model: Model
    compared_in: str | None = None  # the group whose one summary and figure it is part of
