"""summary.npz: what any later version needs, besides the journal, to go on from a run.

It is a part of the format. So its keys are written out here, apart from the method's own names.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from daslice.kernels.arrays import Arrays
from daslice.kernels.inference.search.optimum import Optimum
from daslice.kernels.inference.state import State
from daslice.kernels.target.frame import Frame
from daslice.workflows.inference.checkpoint import RowDraws
from daslice.workflows.store.cell_files import pack, unpack


class Summary(NamedTuple):
    """What a run has found out about its posterior."""

    optima: list[Optimum]
    facts: dict[str, Any]  # of the search, and the route
    draws: RowDraws | None  # exact ones whose chains have raised no warning

    @classmethod
    def of(cls, state: State, draws: RowDraws | None) -> "Summary":
        search, found = state.search, state.search.multistart
        tops = max((one.value for one in found.optima), default=None)
        facts = {
            "calls": found.calls,
            "waves": found.waves,
            "climbs": found.climbs,
            "given_up": found.given_up,
            "low_peaks": found.low_peaks,
            "unusable_starts": found.unusable_starts,
            "is_linear": found.is_linear,
            "highest": tops if found.pending else found.highest,  # a pending start is found again
            "plateau": state.evaluations.plateau,
            "has_looked_outward": search.has_looked_outward,
            "side_climbs": search.side_climbs,
            "on_approximation": search.was_on_approximation,
            "doubt": search.doubt,
            "route": state.learning.route if state.learning else state.first_route,
        }
        return cls(found.optima, facts, draws)

    def hand_to(self, state: State) -> None:
        """Let a new state go on from this search, and begin with this route."""
        if not self.optima:
            return
        facts, search, found = self.facts, state.search, state.search.multistart
        found.optima = list(self.optima)
        found.calls, found.waves, found.climbs = facts["calls"], facts["waves"], facts["climbs"]
        found.given_up, found.low_peaks = facts["given_up"], facts["low_peaks"]
        found.unusable_starts, found.is_linear = facts["unusable_starts"], facts["is_linear"]
        found.highest, state.evaluations.plateau = facts["highest"], facts["plateau"]
        search.has_looked_outward = facts["has_looked_outward"]
        search.side_climbs, search.doubt = facts["side_climbs"], facts["doubt"]
        search.was_on_approximation, state.first_route = facts["on_approximation"], facts["route"]

    def packed(self) -> bytes:
        arrays: Arrays = {"facts": np.frombuffer(json.dumps(self.facts).encode(), np.uint8)}
        identity = np.eye(len(self.optima[0].frame.centre) if self.optima else 0)
        arrays["centres"] = np.array([one.frame.centre for one in self.optima])
        arrays["axes"] = np.array([one.frame.colour(identity) for one in self.optima])
        arrays["heights"] = np.array([one.value for one in self.optima])
        arrays["climbs"] = np.array([one.climbs for one in self.optima])
        arrays["kept"] = np.array([one.is_kept for one in self.optima])
        if self.draws:
            arrays["draws"], arrays["log_likelihoods"] = self.draws
        return pack(arrays)

    @classmethod
    def unpacked(cls, content: bytes) -> "Summary":
        arrays = unpack(content)
        columns = (arrays[key] for key in ("centres", "axes", "heights", "climbs", "kept"))
        optima = [
            Optimum(
                Frame(centre, axes.T, np.linalg.inv(axes.T)), float(top), int(climbs), bool(kept)
            )
            for centre, axes, top, climbs, kept in zip(*columns, strict=True)
        ]
        draws = RowDraws(arrays["draws"], arrays["log_likelihoods"]) if "draws" in arrays else None
        return cls(optima, json.loads(arrays["facts"].tobytes()), draws)
