"""Imports point down the layers of docs/architecture.md."""

import ast
import importlib.util
import re

from helpers import ROOT


def test_no_import_points_up():
    rows = re.findall(r"^\| (\d) \| (.*?) \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    layer = {name: int(number) for number, names in rows for name in re.findall(r"`(\w+)", names)}
    imports = []
    for path in (ROOT / "petsc_bras").rglob("[!_]*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                imports += [(parts, f"{module}.{alias.name}".split(".")[1]) for alias in node.names]
    assert (
        imports
        and [(parts, name) for parts, name in imports if name != "__version__" and layer[name] < layer[parts[1]]] == []
    )
