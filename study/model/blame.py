"""Tell a model's error with the user's lines, and none of ours."""

import contextlib
import traceback
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[2])


def users_traceback(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    return "".join(traceback.format_list([f for f in frames if not _is_machinery(f.filename)]))


def describe(error: BaseException, owner: str = "model") -> str:
    lines = users_traceback(error) + "".join(traceback.format_exception_only(error))
    return f"the {owner} raised an error:\n{lines.rstrip()}"


def _is_machinery(filename: str) -> bool:
    ours = any(
        filename.startswith(f"{_PACKAGE}/{part}") for part in ("kernels", "study", "workflows")
    )
    return ours or filename.startswith("<frozen") or filename == contextlib.__file__
