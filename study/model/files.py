"""Find the files that belong to a model: those that it imports or names, and those listed."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from daslice.kernels.errors import InputError

MAX_BYTES = 2**29


def collect_files(
    root: Path,
    module: str | None,
    patterns: Iterable[str],
    params: Mapping[str, Any],
    study_file: Path | None,
) -> dict[str, Path]:
    """The model's files by their path below `root`. Others beside them are not part of it."""
    pending = [*(_modules(root, module) if module else ()), *_named_files(root, _strings(params))]
    for pattern in patterns:
        matches = _matches(root, "*" if pattern == "." else pattern)
        if not matches:
            raise InputError(f"files: {pattern!r} matches nothing inside {root}")
        pending += matches
    found: dict[str, Path] = {}
    while pending:
        path = pending.pop()
        name = path.relative_to(root).as_posix()
        if path.is_dir():
            pending += _contents(path)
        elif name not in found and path.is_file() and path != study_file:
            found[name] = path
            pending += _references(root, path) if path.suffix == ".py" else []
    if sum(path.stat().st_size for path in found.values()) > MAX_BYTES:
        largest = max(found, key=lambda name: found[name].stat().st_size)
        raise InputError(
            f"the model's files exceed {MAX_BYTES >> 20} MiB, the most that is sent to workers. "
            f"The largest is {largest}. "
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
    """Files, folders and patterns. Without them, a model that lists its data would find none."""
    for text in strings:
        plausible = len(text.encode(errors="replace")) < 250 and text.isprintable()
        if plausible and any(map(str.isalnum, text)) and _stays_inside(text):
            yield from _matches(folder, text) if "*" in text or "?" in text else [folder / text]


def _matches(folder: Path, pattern: str) -> list[Path]:
    try:
        matches = list(folder.glob(pattern)) if _stays_inside(pattern) else []
    except ValueError:  # no valid pattern
        return []
    return [
        path
        for path in matches
        if not any(_is_foreign(folder / part) for part in path.relative_to(folder).parents[:-1])
    ]


def _stays_inside(text: str) -> bool:
    return bool(Path(text).parts) and not Path(text).is_absolute() and ".." not in Path(text).parts


def _contents(folder: Path) -> list[Path]:
    if _is_foreign(folder):
        return []
    return [p for p in folder.iterdir() if p.name[0] != "." and not (p.is_symlink() and p.is_dir())]


def _is_foreign(folder: Path) -> bool:
    """Results, environments and caches, which change while the model does not."""
    marks = ("study.json", "summary.zarr", "pyvenv.cfg")
    return folder.name in ("__pycache__", ".git") or any((folder / m).exists() for m in marks)


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)
