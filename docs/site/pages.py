"""A Sphinx extension that adds to the Markdown pages what only the site has.

The pages are plain Markdown, so that they can be read in the repository. In the site, the README is the front page,
the lists of index.md are the navigation, and api.md ends with the docstrings.
"""

import ast
import inspect
import re
import textwrap
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.ext.napoleon import NumpyDocstring

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "petsc_bras"
#: The target of a Markdown link to a file.
LINK_TARGET = re.compile(r"(?<=\]\()(?!https:|#)[^)]+")

Definition = ast.FunctionDef | ast.ClassDef


def front_page() -> str:
    """Return the README, with its links made relative to docs/."""

    def moved(target: re.Match[str]) -> str:
        if target[0].startswith("docs/"):
            return target[0].removeprefix("docs/")
        return "../" + target[0]

    return LINK_TARGET.sub(moved, (ROOT / "README.md").read_text())


def navigation(contents: str) -> str:
    """Return a hidden toctree for each section of the contents page."""
    trees = []
    for section in contents.split("\n## ")[1:]:
        caption = section.splitlines()[0]
        links = re.findall(r"^(?:-|\d+\.) \[(.+?)\]\((.+?)\.md\)", section, re.MULTILINE)
        entries = "".join(f"{title} <{page}>\n" for title, page in links)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(trees)


def public_definitions() -> list[Definition]:
    """Return the functions and classes that the package imports for its users.

    They are read from the source, because importing the package needs PETSc.
    """
    definitions = []
    for statement in ast.walk(ast.parse((PACKAGE / "__init__.py").read_text())):
        if not isinstance(statement, ast.ImportFrom) or statement.level != 1 or statement.module is None:
            continue
        path = PACKAGE.joinpath(*statement.module.split(".")).with_suffix(".py")
        if not path.exists():  # a folder, from which only modules are imported
            continue
        names = {alias.name for alias in statement.names}
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, Definition) and node.name in names:
                definitions.append(node)
    return sorted(definitions, key=lambda node: node.name.lower())


def signature(definition: Definition) -> str:
    """Return the name and the parameters, without annotations. Those of a class are its constructor's."""
    function = definition
    if isinstance(definition, ast.ClassDef):
        [function] = [node for node in definition.body if getattr(node, "name", "") == "__init__"]

    for node in ast.walk(function.args):
        if isinstance(node, ast.arg):
            node.annotation = None
    parameters = ast.unparse(function.args).removeprefix("self, ")
    return f"{definition.name}({parameters})"


def api_reference(config: Config) -> str:
    """Return the docstrings of the public functions and classes, as one block of reStructuredText."""
    entries = [".. py:currentmodule:: petsc_bras"]
    for definition in public_definitions():
        kind = "class" if isinstance(definition, ast.ClassDef) else "function"
        docstring = NumpyDocstring(inspect.cleandoc(ast.get_docstring(definition)), config)
        entries.append(f".. py:{kind}:: {signature(definition)}")
        entries.append(textwrap.indent(str(docstring), "   "))
    return "\n```{eval-rst}\n" + "\n\n".join(entries) + "\n```\n"


def without_links_to_folders(text: str, folder: Path) -> str:
    """Return the text of a page in `folder`, with only the words of such links. The site has no page for a folder."""

    def unlinked(link: re.Match[str]) -> str:
        words, target = link.groups()
        return words if (folder / target).is_dir() else link[0]

    return re.sub(r"\[([^]]+)\]\(([\w./-]+)\)", unlinked, text)


def complete_page(app: Sphinx, page: str, source: list[str]) -> None:
    """Change the text of a page, which is `source[0]`, before Sphinx parses it."""
    if page == "index":
        source[0] = front_page() + navigation(source[0])
    elif page == "api":
        source[0] += api_reference(app.config)

    source[0] = source[0].replace("../README.md", "index.md")
    source[0] = without_links_to_folders(source[0], (app.srcdir / page).parent)


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("source-read", complete_page)
