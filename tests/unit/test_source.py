"""The rules of the source that neither ruff nor import-linter can hold."""

import ast
from collections import Counter

from tests.builders import ROOT


def nodes():
    for file in (ROOT / "operator").rglob("*.py"):
        yield from ((file.relative_to(ROOT), node) for node in ast.walk(ast.parse(file.read_text())))


def test_no_two_classes_share_a_name():
    names = Counter(node.name.lstrip("_") for _, node in nodes() if isinstance(node, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []


def test_no_comprehension_hides_an_assignment():
    comprehensions = ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
    hidden = [
        f"{file}:{inner.lineno}"
        for file, node in nodes()
        if isinstance(node, comprehensions)
        for inner in ast.walk(node)
        if isinstance(inner, ast.NamedExpr)
    ]
    assert hidden == []
