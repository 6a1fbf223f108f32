"""The sizes beyond which a run is refused before it starts."""

from daslice.kernels.errors import InputError
from daslice.kernels.memory import usable_bytes

MAX_CHAINS = 10_000
MAX_STEPS = 10**9  # of a chain's burn-in, and of its kept draws
MAX_DIM = 10**6
MAX_LEARNT_DIM = 5_000  # a learnt shape is several dense matrices
MAX_KEPT_NUMBERS = 2 * 10**9
_BYTES_A_NUMBER = 16  # the chains, and their copy in the result


def check_dimension(dim: int, learner: str | None = None) -> None:
    """`learner` names what would fit dense matrices, if anything would."""
    if dim > MAX_DIM:
        raise InputError(f"there are {dim:,} parameters, and the limit is {MAX_DIM:,}")
    if learner and dim > MAX_LEARNT_DIM:
        raise InputError(
            f"{learner} fits dense matrices, so its limit is {MAX_LEARNT_DIM:,} parameters, and "
            f"there are {dim:,}. Elliptical sampling under a Gaussian prior needs no such fit."
        )


def check_kept(draws: int, dim: int) -> None:
    """Refuse a result that cannot be held. `draws` counts those of all chains."""
    numbers, memory = int(draws) * (dim + 1), usable_bytes()
    limit = min(MAX_KEPT_NUMBERS, memory // _BYTES_A_NUMBER)
    if numbers > limit:
        where = "" if limit == MAX_KEPT_NUMBERS else f" with {memory / 2**30:.3g} GiB of memory"
        raise InputError(
            f"{draws:,} draws of {dim:,} parameters are {numbers:,} numbers to keep, and the "
            f"limit{where} is {limit:,}. Ask for fewer, or let daslice.run thin and store them."
        )
