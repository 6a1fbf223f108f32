"""The user's quantities at the draws. They may be costly too, so they are counted and kept."""

import statistics
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from daslice.kernels.arrays import Array
from daslice.kernels.errors import SamplingError
from daslice.kernels.target.failures import is_domain_error
from daslice.kernels.target.names import Shapes
from daslice.kernels.target.quantities import Quantities, Quantity
from daslice.workflows.inference.journal import FINE, Call, Journal, read_records
from daslice.workflows.inference.space import Space

_CHECKS = 12  # stored values that are worked out again
_TIMED = 5  # calls for a typical time, even if the first ones were cold
_NOTICEABLE = 5.0  # seconds


class QuantityValues:
    """The quantities at each row, worked out once, also across the runs of one folder."""

    def __init__(
        self, quantity: Quantity, space: Space, check_names: Callable[[Collection[str]], None]
    ) -> None:
        self._quantity, self._space, self._check_names = quantity, space, check_names
        self._quantities: Quantities | None = None  # once a call has shown their shapes
        self._values: dict[bytes, Array] = {}
        self._journal: Journal | None = None
        self._seconds: list[float] = []
        self._open_journal: Callable[[], None] = lambda: None
        self._announce: Callable[[str], None] = print
        self._models_seconds: Callable[[], float] = float
        self.calls = 0
        self.doubt = ""  # that they take longer than the model

    @property
    def shapes(self) -> Shapes:
        return self._quantities.shapes if self._quantities else {}

    @property
    def names(self) -> list[str]:
        return self._quantities.names if self._quantities else []

    def watch(self, models_seconds: Callable[[], float], announce: Callable[[str], None]) -> None:
        """Say so as soon as they are set to take longer than all calls of the model."""
        self._models_seconds, self._announce = models_seconds, announce

    def keep_in(self, path: Path, stack: ExitStack) -> None:
        """In a journal, whose values are used if they prove to be these quantities'."""

        def open_journal() -> None:
            if not self._recall(path):
                path.unlink(missing_ok=True)
            self._journal = stack.enter_context(Journal(path, self._space.row_size))

        self._open_journal = open_journal

    def appended_to(self, rows: Array) -> Array:
        """Rows on (chain, draw), each followed by its quantities."""
        if self._quantity is None:
            return rows
        flat = rows.reshape(-1, rows.shape[2])
        if self._quantities is None:
            self._quantities = Quantities(self._of_rows(self._quantity), flat[0])
            self.calls += 1
            self._check_names(self._quantities.shapes)
            self._open_journal()
        new = {row.tobytes(): row for row in flat if row.tobytes() not in self._values}
        for done, (key, row) in enumerate(new.items()):
            self._values[key] = values = self._call(row)
            if self._journal:
                self._journal.append(row, Call(FINE, 0.0, self._seconds[-1], values))
            if done == min(_TIMED, len(new) - 1):
                self._forecast(len(new) - done - 1)
        values = np.array([self._values[row.tobytes()] for row in flat])
        return np.concatenate([rows, values.reshape(*rows.shape[:2], -1)], axis=2)

    def try_at(self, row: Array) -> None:
        """Find a slip in them before much is paid for. Far out, their arithmetic may fail."""
        try:
            self.appended_to(row[None, None])
        except Exception as error:
            if not (isinstance(error, SamplingError) or is_domain_error(error)):
                raise

    def drop(self) -> None:
        self._quantity = self._quantities = None

    def _call(self, row: Array) -> Array:
        assert self._quantities
        began = time.perf_counter()
        values = self._quantities(row[None], slice(None))[0]
        self._seconds.append(time.perf_counter() - began)
        self.calls += 1
        return values

    def _forecast(self, left: int) -> None:
        if self.doubt or len(self._seconds) < _TIMED:
            return
        count = len(self._seconds) + left
        seconds = count * statistics.median(self._seconds[-100:])
        if seconds > max(_NOTICEABLE, self._models_seconds()):
            self.doubt = (
                f"The quantity takes longer than the model: about {seconds:,.0f} s for its first "
                f"{count:,} calls, one at each draw. If it needs a solve, return it from the "
                "log-likelihood as a derived value, or work it out later at fewer draws."
            )
            self._announce(self.doubt)

    def _recall(self, path: Path) -> bool:
        """Not for a quantity that repeats a value, as a threshold does: it may differ elsewhere."""
        records = read_records(path, self._space.row_size)
        places = [place for place in records.places if place and place.size == len(self.names)]
        if len(places) <= _CHECKS or len(places) < len(records.places):
            return False
        stored = np.array([place.numbers() for place in places])
        by_size = np.argsort(np.nansum(stored, axis=1))
        for k in by_size[np.linspace(0, len(stored) - 1, _CHECKS).astype(int)]:
            try:
                values = self._call(records.rows[k])
            except Exception:  # then it is another quantity, and the draws will show any slip
                return False
            if not np.allclose(values, stored[k], rtol=1e-9, atol=0, equal_nan=True):
                return False
        if any(len(np.unique(column)) < 0.99 * len(stored) for column in stored.T):
            return False
        self._values |= dict(zip((row.tobytes() for row in records.rows), stored, strict=True))
        self.calls += len(stored)
        return True

    def _of_rows(self, quantity: Any) -> Quantity:
        if isinstance(quantity, Mapping):
            return {name: self._of_rows(function) for name, function in quantity.items()}  # type: ignore[misc]
        return (lambda row: quantity(self._space.argument(row))) if self._space.named else quantity
