"""When the search has done enough, by how many optima it has met and how often."""

import math

from daslice.kernels.inference.search.multistart import WAVE, Multistart

# A basin that two in five starts lead to escapes 12 climbs once in 450 searches.
_LEAST_CLIMBS = 2 * WAVE
_UNSEEN = 0.01  # the expected share of starts that lead to an optimum not yet met
# Of the heavy optima. A basin as large as theirs is then missed once in 20, and once in 400.
_LEAST_HITS, _SURE_HITS = 3, 6
_DOMINANT_HITS = 9  # of the heaviest alone: then lower peaks need not all be counted
_HEAVY = 4.0  # in log mass, below the heaviest


def usual_calls(dim: int) -> float:
    """After so many, lower peaks no longer keep a search going. Some landscapes have thousands."""
    return 2000 + 120 * min(dim, 12) ** 2


def most_calls(dim: int) -> float:
    """After so many, a search that is still unsure gives up."""
    return 5 * usual_calls(dim)


def is_unsure(search: Multistart) -> bool:
    """Whether a heavy optimum was met so rarely that others like it may have been missed."""
    if search.is_linear:
        return False
    if not (search.is_rugged or search.given_up):
        return search.climbs < WAVE
    hits, once = _hits(search)
    # Good and Turing: the share of those met once estimates the share of those not met.
    return hits < _LEAST_HITS or once > 0.1 * hits


def is_enough(search: Multistart) -> bool:
    if search.pending or is_unsure(search):
        return False
    dim = len(search.reach)
    if search.is_linear or search.calls >= 1.5 * usual_calls(dim):
        return True
    if search.is_rugged and _hits(search)[0] < _SURE_HITS:
        return False
    if search.climbs >= _LEAST_CLIMBS and search.modes[0].climbs >= _DOMINANT_HITS:
        return True
    # After n climbs that found k optima, about k (k + 1) / n² of all starts lead to others
    # (Boender and Rinnooy Kan 1987).
    found = len(search.optima)
    wanted = _LEAST_CLIMBS if found == 1 else math.sqrt(found * (found + 1) / _UNSEEN)
    return search.climbs >= wanted or search.calls >= usual_calls(dim)


def _hits(search: Multistart) -> tuple[int, int]:
    """The climbs that ended at a heavy optimum, and the heavy optima met less than twice."""
    modes = search.modes
    heavy = [one.climbs for one in modes if one.log_mass > modes[0].log_mass - _HEAVY]
    return sum(heavy), sum(climbs < 2 for climbs in heavy)
