"""The rules of the source that neither ruff nor import-linter can hold."""

import ast
import re

from tests.builders import ROOT


def nodes():
    for file in (ROOT / "operator").rglob("*.py"):
        yield from ((file.relative_to(ROOT), node) for node in ast.walk(ast.parse(file.read_text())))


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


def test_the_files_that_the_architecture_and_the_comments_name_are_there():
    source = ROOT / "operator/lotkeeper"
    texts = [file.read_text() for file in (ROOT / "docs/architecture.md", *source.rglob("*.py"))]
    named = {name for text in texts for name in re.findall(r"\b\w+/[\w/]+\.py\b", text)}
    assert len(named) > 30
    assert [name for name in named if not (source / name).exists()] == []
