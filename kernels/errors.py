"""What daslice raises and warns."""

from contextvars import ContextVar

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


def option(name: str) -> str:
    """An option as the reader of a message would write it."""
    return f"--{name}" if ON_COMMAND_LINE.get() else f"{name}="


class DasliceError(Exception):
    """Base of the errors whose message names a cause that the user can act on."""


class InputError(DasliceError, ValueError):
    """An argument, study file or table is wrong."""


class SamplingError(DasliceError, ValueError):
    """A chain met something that it cannot sample correctly."""


class SweepError(DasliceError, RuntimeError):
    """The cluster, the results folder or a model kept a sweep from going on."""


class DasliceWarning(UserWarning):
    """A result was produced but should not be trusted as it stands."""
