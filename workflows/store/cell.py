"""One point of the grid. Its name and its random stream come from its values alone."""

import hashlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from daslice.study.spec import Study

_FINISHED = re.compile(r"([^_]+)_h([-+.e\d]+)_seed(\d+)_n(\d+)\.zarr")


class Cell(NamedTuple):
    sampler: str
    h: float
    seed: int

    @property
    def name(self) -> str:
        return f"{self.sampler}_h{self.h!r}_seed{self.seed}"

    def stored_name(self, draws: int) -> str:
        return f"{self.name}_n{draws}.zarr"

    def entropy(self, study_name: str) -> tuple[int, ...]:
        return tuple(hashlib.sha256(f"{study_name}/{self.name}".encode()).digest())

    def __str__(self) -> str:
        return f"{self.sampler}, h = {self.h!r}, seed {self.seed}"


def parse_stored_name(name: str) -> tuple[Cell, int] | None:
    match = _FINISHED.fullmatch(name)
    return (Cell(match[1], float(match[2]), int(match[3])), int(match[4])) if match else None


def cells_of(study: Study) -> Iterator[Cell]:
    """Seed by seed, so that an unfinished sweep has whole comparisons first."""
    levels = study.levels
    for seed in study.seed_list:
        for sampler in dict.fromkeys(study.samplers):
            for h in levels:
                yield Cell(sampler, h, seed)
