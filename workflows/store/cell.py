"""The grid and its cells. A cell's name and its random stream come from its labels alone."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from daslice.study.axes import Label, Point, in_order, point_key, points_of, show_point
from daslice.study.spec import Study

_FINISHED = re.compile(r"(.+_seed\d+(?:_at[0-9a-f]+)?)_n(\d+)\.zarr")


class Cell(NamedTuple):
    sampler: str
    h: float
    seed: int
    point: Point = ()  # on the study's own axes

    @property
    def name(self) -> str:
        place = f"_at{point_key(self.point)}" if self.point else ""
        return f"{self.sampler}_h{self.h!r}_seed{self.seed}{place}"

    def stored_name(self, draws: int) -> str:
        return f"{self.name}_n{draws}.zarr"

    def entropy(self, study_name: str) -> tuple[int, ...]:
        return tuple(hashlib.sha256(f"{study_name}/{self.name}".encode()).digest())

    def __str__(self) -> str:
        place = f", {show_point(self.point)}" if self.point else ""
        return f"{self.sampler}, h = {self.h!r}, seed {self.seed}{place}"


def parse_stored_name(name: str) -> tuple[str, int] | None:
    """The cell's name, and its draws."""
    match = _FINISHED.fullmatch(name)
    return (match[1], int(match[2])) if match else None


class Grid(NamedTuple):
    """The labels of each dimension of a cube."""

    over: dict[str, list[Label]]
    samplers: list[str]
    h: list[float]
    seeds: list[int]

    @classmethod
    def of(cls, study: Study) -> "Grid":
        over = {axis: list(values) for axis, values in study.over.items()}
        return cls(over, list(dict.fromkeys(study.samplers)), study.levels, study.seed_list)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.over.values()), len(self.samplers), len(self.h), len(self.seeds))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def cells(self) -> Iterator[Cell]:
        """In the order of the cube's flattened entries."""
        labels = itertools.product(points_of(self.over), self.samplers, self.h, self.seeds)
        return (Cell(sampler, h, seed, point) for point, sampler, h, seed in labels)

    def cells_to_run(self) -> Iterator[Cell]:
        """Model by model and seed by seed, so that an unfinished sweep has whole comparisons."""
        labels = itertools.product(points_of(self.over), self.seeds, self.samplers, self.h)
        return (Cell(sampler, h, seed, point) for point, seed, sampler, h in labels)

    def joined(self, other: "Grid") -> "Grid":
        """The least grid that holds both, which must have the same axes."""
        return Grid(
            {axis: in_order([*labels, *other.over[axis]]) for axis, labels in self.over.items()},
            list(dict.fromkeys([*self.samplers, *other.samplers])),
            sorted({*self.h, *other.h}),
            sorted({*self.seeds, *other.seeds}),
        )
