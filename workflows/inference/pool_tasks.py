"""What travels to the processes of a user's pool, and what comes back."""

import functools
import io
import pickle
import types
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
from tblib import pickling_support

from daslice.kernels.errors import SamplingError, SweepError
from daslice.study.model.blame import describe
from daslice.study.model.copies import pickle_by_value


class CannotLoad(SweepError):
    """A pool's process cannot unpickle the model."""


class Parcel:
    """The model, pickled once, and only if the pool has other processes.

    Functions travel by name, so that they see the worker's own globals, as users of pools expect.
    Lambdas, and everything once `send_by_value` is called, go through cloudpickle.
    """

    def __init__(self, subject: Any, pickled: bytes = b"") -> None:
        self._subject, self._pickled = subject, pickled

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._pickled:
            try:
                self._pickled = pickle.dumps(self._subject)
            except (pickle.PicklingError, AttributeError):
                self.send_by_value()
        return Parcel, (None, self._pickled)

    def send_by_value(self) -> None:
        self._pickled = pickle_by_value(self._subject)  # with the user's own modules

    def subject(self) -> Any:
        return self._subject or _unpickled(self._pickled)


@functools.lru_cache(1)
def _unpickled(pickled: bytes) -> Any:
    try:
        return pickle.loads(pickled)
    except Exception as error:
        raise CannotLoad(
            f"the pool's processes cannot load the model: {error!r}. They must be able to import "
            "the modules that it uses."
        ) from None


def run_task(task: tuple[Parcel, Callable[..., Any], tuple[Any, ...]]) -> Any:
    """An error is returned, so that it takes no other answer of a `map` with it."""
    parcel, job, args = task
    try:
        return job(parcel.subject(), *args)
    except (Exception, SystemExit) as error:
        return _Failure(describe(error), _pickled_error(error))


def opened(answer: Any) -> Any:
    """A task's result, or its exception."""
    if not isinstance(answer, _Failure):
        return answer
    with suppress(Exception):
        error = pickle.loads(answer.pickled)
        if isinstance(error, Exception):
            return error
    return SamplingError(answer.text)


@dataclass(frozen=True)
class _Failure:
    """Not an exception itself, since some pools raise any that a task returns."""

    text: str
    pickled: bytes


class _WithTracebacks:
    """tblib's reducers, without installing them for all of the user's process."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, BaseException):
            return pickling_support.pickle_exception(item)
        if isinstance(item, types.TracebackType):
            return pickling_support.pickle_traceback(item)
        inherited = getattr(super(), "reducer_override", None)
        return inherited(item) if inherited else NotImplemented


class _ByName(_WithTracebacks, pickle.Pickler):
    pass


class _ByValue(_WithTracebacks, cloudpickle.Pickler):
    pass


def _pickled_error(error: BaseException) -> bytes:
    """By name if possible, so that the driver's `except` knows the class."""
    for pickler in (_ByName, _ByValue):
        buffer = io.BytesIO()
        with suppress(Exception):
            pickler(buffer).dump(error)
            return buffer.getvalue()
    return b""
