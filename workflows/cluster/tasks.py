"""What Dask sees of our work: named functions, under keys that say what they are for."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple


class TaskName(NamedTuple):
    group: str  # the dashboard has a progress bar for each
    label: str

    def key(self, token: str, number: int = 0) -> tuple[str, str, int]:
        """`token` sets a run apart, since Dask answers a key that it knows with the old result."""
        group = re.sub(r"[^\w.+-]", "_", self.group)
        return f"{group}-{token}", self.label, number


def portable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, in a form that a scheduler or worker without daslice can unpickle.

    Such a worker would otherwise shut down, and say nothing to the driver. A local function is
    pickled by value, so this one must use no name of this module.
    """
    module, name = function.__module__, function.__name__

    def task(*arguments):  # type: ignore[no-untyped-def]
        import importlib

        try:
            found = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError) as error:
            raise RuntimeError(
                f"this Dask worker has no daslice, or another version ({error}). Install the "
                "driver's version on it."
            ) from None
        return found(*arguments)

    task.__name__ = task.__qualname__ = name
    return task
