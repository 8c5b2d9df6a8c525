"""The manual: its snippets and tutorials run, and its options, variables, flags and links are real."""

import ast
import re
import shlex

import pytest

import petsc_bras
from petsc_bras.frontends import finding

import refresh
from helpers import ROOT, parses, snippets
from tutorials import check_tutorial

pytestmark = pytest.mark.quick
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES + refresh.TUTORIALS)
FIREDRAKE_TUTORIALS = [page for page in refresh.TUTORIALS if refresh.library_of(page) == "firedrake"]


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


def test_the_view_that_is_explained_has_the_lines_of_a_real_one(capfd):
    page = (ROOT / "docs/ksp-view.md").read_text()
    exec(snippets(page, "python")[0], {})

    def first_words(view):
        return [line.split()[0] for line in view.splitlines()]

    assert first_words(capfd.readouterr().out) == first_words(snippets(page, "text")[0])


def test_the_commands_have_valid_flags():
    commands = re.findall(r"python scripts/(\w+)\.py(.*)", "".join(snippets(MANUAL, "sh")))
    assert {script for script, _ in commands} == {path.stem for path in (ROOT / "scripts").glob("*.py")}
    assert all(parses(script, shlex.split(words, comments=True)) for script, words in commands)


def test_the_options_are_those_of_the_code():
    """docs/site/refresh.py writes the table again."""
    assert refresh.options_table() + "\n" in (ROOT / "docs/options.md").read_text()

    declared = {option.name for context in refresh.contexts().values() for option in context.OPTIONS}
    mentioned = set(re.findall(r"(?:pc|ksp)_(?:bras|lsamgdd|pyamg)_[a-z_]*[a-z]", MANUAL))
    assert mentioned == declared


def test_the_types_and_inner_prefixes_are_those_of_the_code():
    page = (ROOT / "docs/options.md").read_text()
    assert set(re.findall(r"`(-(?:pc|ksp)_type \w+)`", page)) == set(refresh.contexts())

    declared = {context.INNER_PREFIX for context in refresh.contexts().values()} - {""}
    listed = re.findall(r"^\| `(\w+_)` \|", page, re.MULTILINE)
    assert {prefix.split("_")[0] + "_" for prefix in listed} == declared


@pytest.mark.parametrize("page", refresh.TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorials_script_is_the_code_of_its_page(page):
    """docs/site/refresh.py writes the script again."""
    assert page.with_suffix(".py").read_text() == refresh.script_of(page)


@pytest.mark.parametrize("page", FIREDRAKE_TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_prints_and_plots_what_its_page_shows(page, tmp_path, capfd):
    check_tutorial(page, tmp_path, capfd)
    assert (tmp_path / f"{page.stem}.png").stat().st_size > 0


@pytest.mark.mpi
def test_the_tutorial_for_clusters_prints_the_same_on_any_number_of_ranks(shared_folder, capfd):
    check_tutorial(ROOT / "docs/tutorials/laptop_to_slurm.md", shared_folder, capfd)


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


@pytest.mark.parametrize("page", PAGES + refresh.TUTORIALS, ids=lambda page: page.name)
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
