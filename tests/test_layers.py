"""Imports point down the table in docs/architecture.md, and every module has a place in it."""

import ast
import importlib.util
import re

import pytest

from helpers import ROOT

pytestmark = pytest.mark.quick


def place(module):
    table = (ROOT / "docs/architecture.md").read_text()
    rows = [
        name.removesuffix(".py").strip("/").replace("/", ".") for name in re.findall(r"^\| `([\w/.]+)`", table, re.M)
    ]
    (row,) = (k for k, name in enumerate(rows) if f"{module}.".startswith(f"petsc_bras.{name}."))
    return row


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names if alias.name != "__version__")
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_no_import_points_up():
    paths = [path for path in (ROOT / "petsc_bras").rglob("*.py") if path != ROOT / "petsc_bras/__init__.py"]
    pairs = [
        (".".join(path.relative_to(ROOT).with_suffix("").parts), name)
        for path in paths
        for name in imports(path)
        if name.startswith("petsc_bras.")
    ]
    assert len(pairs) > 100
    assert [(module, name) for module, name in pairs if place(name) < place(module)] == []
