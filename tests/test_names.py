"""A class name has one meaning in the whole source."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_two_classes_share_a_name():
    folders = "api", "figures", "kernels", "study", "workflows"
    names = Counter(
        node.name
        for folder in folders
        for source in (ROOT / folder).rglob("*.py")
        for node in ast.parse(source.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
