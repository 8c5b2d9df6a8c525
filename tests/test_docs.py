"""The manual: its snippets run, and its options, variables, flags and links are real."""

import ast
import re
import shlex

import pytest

import petsc_bras
from petsc_bras.frontends import finding
from petsc_bras.solvers import ksp_bras, pc_bras, pc_lsamgdd, pc_pyamg, pc_schur

from helpers import ROOT, parses, snippets

pytestmark = pytest.mark.quick
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text() and page.stem != "dolfinx"],
    ids=lambda page: page.name,
)
def test_a_pages_snippets_run_in_order(page):
    """They check their own answers, and Firedrake raises if a solver does not converge."""
    names = {}
    for number, code in enumerate(snippets(page.read_text(), "python"), 1):
        exec(compile(code, f"{page.name}, snippet {number}", "exec"), names)
    assert names["petsc_bras"] is petsc_bras


def test_the_commands_have_valid_flags():
    commands = re.findall(r"python scripts/(\w+)\.py(.*)", "".join(snippets(MANUAL, "sh")))
    assert {script for script, _ in commands} == {path.stem for path in (ROOT / "scripts").glob("*.py")}
    assert all(parses(script, shlex.split(words, comments=True)) for script, words in commands)


def test_the_options_are_those_of_the_code():
    contexts = pc_bras.BrasPC, ksp_bras.BrasKSP, pc_schur.SchurPC, pc_pyamg.PyamgPC, pc_lsamgdd.LsamgddPC
    options = [option for context in contexts for option in context.OPTIONS]
    expected = {f"| `-{o.name}` | {o.valid} | `{str(o.default).lower()}` | {o.help} |" for o in options}
    assert (
        set(re.findall(r"^\| `-(?:pc|ksp)_(?!type).*", (ROOT / "docs/options.md").read_text(), re.MULTILINE))
        == expected
    )
    mentioned = set(re.findall(r"(?:pc|ksp)_(?:bras|lsamgdd|pyamg)_[a-z_]*[a-z]", MANUAL))
    assert mentioned == {option.name for option in options}


def test_every_export_and_variable_is_documented():
    assert [name for name in petsc_bras.__all__ if f"`{name}" not in (ROOT / "docs/options.md").read_text()] == []
    sources = (
        path for folder in ("scripts", "slurm", "petsc_bras") for path in (ROOT / folder).rglob("*") if path.is_file()
    )
    used = {
        name
        for path in sources
        if path.suffix not in (".pyc", ".so")
        for name in re.findall(r"PETSC_BRAS_[A-Z_]+", path.read_text())
    }
    assert used == set(re.findall(r"PETSC_BRAS_[A-Z_]+", MANUAL))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_error_and_warning_is_listed():
    listed = re.findall(r'"([^"|]+)"', "\n".join(re.findall(r"^\|.*", MANUAL, re.MULTILINE)))
    messages = [finding.MISSING]
    for path in (ROOT / "petsc_bras").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("BrasError", "ImportError", "warn"):
                texts = [part.value for part in ast.walk(node.args[-1]) if isinstance(part, ast.Constant)]
                messages.append("\0".join(text for text in texts if isinstance(text, str)))
    worded = [message for message in messages if len(message) > 30]  # the others pass on words from elsewhere
    assert len(worded) > 70
    assert [text for text in worded if not any(part in text for part in listed)] == []
