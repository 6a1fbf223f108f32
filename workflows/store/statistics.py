"""statistics.json: the values of a user's own statistics, so that `load` needs none of the code."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from daslice.workflows.store.folder import Store

_FILE = "statistics.json"


@dataclass
class Statistic:
    function: Any  # what identifies it
    values: dict[str, float] = field(default_factory=dict)  # by the `key` of a cell's record
    error: str = ""  # the first, if it failed on a cell


def read_statistics(store: Store) -> dict[str, Statistic]:
    """A damaged file counts as none: a run computes its values again."""
    try:
        stored = json.loads((store.path / _FILE).read_bytes())
        return {name: Statistic(**fields) for name, fields in stored.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def write_statistics(store: Store, statistics: dict[str, Statistic]) -> None:
    content = {name: asdict(statistic) for name, statistic in statistics.items()}
    store.write(store.path / _FILE, json.dumps(content).encode())
