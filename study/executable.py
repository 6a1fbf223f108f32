"""A solver that is a program, and reads and writes files."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil

from daslice.kernels.errors import InputError, SamplingError, SweepError
from daslice.kernels.target.failures import TimedOut, check_failure_options
from daslice.study.model import host

_STREAMS = ("stdout.txt", "stderr.txt")
_BYTES_SHOWN = 2000  # of the end of each
_CANNOT_START = (126, 127)  # the exit codes of a shell, and of the dynamic loader
_TOLD_TO_END = ("SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2")
_TRIES = 3  # of a program that is killed, as for want of memory, which may be the point's doing


class _Killed(SamplingError):
    pass


class Executable:
    """A function of the parameters that runs a program, in a new, empty folder for each call.

    Args:
        command: the program and its arguments, as a list. No shell reads it.
        write: (parameters, folder) -> None. It writes the program's input files.
        read: folder -> what the call returns: a log-likelihood, or outputs for `gaussian_noise`.
            What the program printed is in the folder too, as stdout.txt and stderr.txt.
        timeout: the seconds after which the program and its children are ended.
    """

    external = True  # the work is done in another process, so only the wall clock sees it

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        write: Callable[[Any, Path], object],
        read: Callable[[Path], Any],
        *,
        timeout: float | None = None,
    ) -> None:
        is_list = isinstance(command, list | tuple) and len(command) > 0
        if not (is_list and all(isinstance(part, str | os.PathLike) for part in command)):
            raise InputError(
                'command must be a list of texts and paths, such as ["./solver", "input.txt"], '
                f"since no shell splits it; not {command!r:.80}"
            )
        if not (callable(write) and callable(read)):
            raise InputError("write and read must be functions: write(p, folder), read(folder)")
        check_failure_options("raise", timeout)
        # The program runs in another folder, where relative paths would lead nowhere.
        self.command = [
            part if isinstance(part, str) else os.path.abspath(part) for part in command
        ]
        if os.path.dirname(self.command[0]):
            self.command[0] = os.path.abspath(self.command[0])
        if shutil.which(self.command[0]) is None:
            raise InputError(
                f"the program {self.command[0]} is not found, or is not executable. "
                'Write one in the current folder as "./name".'
            )
        self.write, self.read, self.timeout = write, read, timeout

    def __repr__(self) -> str:
        return f"Executable({self.command!r})"

    def __call__(self, parameters: Any) -> Any:
        for _ in range(_TRIES - 1):
            with suppress(_Killed):
                return self._run(parameters)
        return self._run(parameters)

    def _run(self, parameters: Any) -> Any:
        with ExitStack() as stack:
            try:
                scratch = tempfile.TemporaryDirectory(
                    prefix="daslice-", dir=host.scratch, ignore_cleanup_errors=True
                )
                folder = Path(stack.enter_context(scratch))
                self.write(parameters, folder)
                out, err = (stack.enter_context((folder / name).open("wb")) for name in _STREAMS)
                program = subprocess.Popen(
                    self.command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err
                )
            except OSError as error:  # such as a full disk, which is not the point's fault
                raise SweepError(f"cannot start {self.command[0]}: {error}") from error
            self._wait(program, folder)
            try:
                return self.read(folder)
            except Exception as error:
                error.add_note(f"{self.command[0]} had ended with exit code 0.{_printed(folder)}")
                raise

    def _wait(self, program: "subprocess.Popen[bytes]", folder: Path) -> None:
        name = self.command[0]
        try:
            code = program.wait(self.timeout)
        except subprocess.TimeoutExpired:
            text = f"{name} did not end within timeout = {self.timeout:g} s.{_printed(folder)}"
            raise TimedOut(text) from None
        finally:
            _end(program)
        if code:
            kind, cause = _meaning(code)
            raise kind(f"{name} failed ({cause}).{_printed(folder)}")


def _meaning(code: int) -> tuple[type[Exception], str]:
    """The error for an exit code, and its cause. A SweepError is never the point's fault."""
    if code in _CANNOT_START:
        return SweepError, f"exit code {code}: a program or a library could not be started"
    number = -code if code < 0 else code - 128  # as a wrapper's shell reports a signal
    name = next((one.name for one in signal.Signals if one == number), None)
    if name is None:
        return SamplingError, f"exit code {code}" if code > 0 else f"signal {number}"
    cause = str(signal.strsignal(number))
    if code > 0:
        cause = f"exit code {code}: {cause}"
    if name == "SIGKILL":
        return _Killed, cause
    return SweepError if name in _TOLD_TO_END else SamplingError, cause


def _end(program: "subprocess.Popen[bytes]") -> None:
    if program.poll() is None:
        children = []
        with suppress(psutil.Error):
            children = psutil.Process(program.pid).children(recursive=True)
        program.kill()
        for child in children:
            with suppress(psutil.Error):
                child.kill()
        program.wait()


def _printed(folder: Path) -> str:
    parts = []
    for name in _STREAMS:
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _BYTES_SHOWN))
            if text := file.read().decode(errors="replace").strip():
                parts.append(f"\nThe end of its {Path(name).stem}:\n{text}")
    return "".join(parts)
