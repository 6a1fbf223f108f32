"""Find the files that belong to a model: those that it imports or names, and those listed."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from daslice.kernels.errors import InputError

MAX_BYTES = 2**29


def collect_files(
    root: Path, module: str, patterns: Iterable[str], params: Mapping[str, Any]
) -> dict[str, Path]:
    """The model's files by their path below `root`. Others beside them are not part of it."""
    pending = [*_modules(root, module), *_named_files(root, _strings(params))]
    for pattern in patterns:
        inside = pattern and not Path(pattern).is_absolute() and ".." not in Path(pattern).parts
        matches = list(root.glob(pattern)) if inside else []
        if not matches:
            raise InputError(f"files: {pattern!r} matches nothing inside {root}")
        for match in matches:
            pending += match.rglob("*") if match.is_dir() else [match]
    found: dict[str, Path] = {}
    while pending:
        path = pending.pop()
        name = path.relative_to(root).as_posix()
        if name not in found and path.is_file() and "__pycache__" not in path.parts:
            found[name] = path
            pending += _references(root, path) if path.suffix == ".py" else []
    if sum(path.stat().st_size for path in found.values()) > MAX_BYTES:
        raise InputError(
            f"the model's files exceed {MAX_BYTES >> 20} MiB, the most that is sent to workers. "
            "Put large files where the workers can read them, and open them by absolute path."
        )
    return dict(sorted(found.items()))


def _references(root: Path, path: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return  # importing it reports the line
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _modules(root, alias.name)
        elif isinstance(node, ast.ImportFrom):
            package = path.parents[node.level - 1] if node.level else root
            for alias in node.names if package.is_relative_to(root) else []:
                yield from _modules(package, ".".join(filter(None, [node.module, alias.name])))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            for folder in {root, path.parent}:
                yield from _named_files(folder, [node.value])


def _modules(folder: Path, dotted: str) -> Iterator[Path]:
    """The files that importing this name would run; some need not exist."""
    yield folder / f"{dotted}.py"
    for part in dotted.split("."):
        yield from (folder / f"{part}.py", folder / part / "__init__.py")
        yield from folder.glob(f"{part}.*so") if part.isidentifier() else []
        folder = folder / part


def _named_files(folder: Path, strings: Iterable[str]) -> Iterator[Path]:
    for text in strings:
        plausible = 0 < len(text.encode(errors="replace")) < 250 and text.isprintable()
        if plausible and not Path(text).is_absolute() and ".." not in Path(text).parts:
            yield folder / text


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)
