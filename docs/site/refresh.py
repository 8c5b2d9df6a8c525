"""Write again the parts of the manual that are made from the code.

    scripts/run python docs/site/refresh.py
    PETSC_BRAS_STACK=dolfinx scripts/run python docs/site/refresh.py

The table of options comes from their declarations. A tutorial's script is the Python blocks of its page. Running
that script gives the page's output and its plot. Each command refreshes the tutorials of its own library.
"""

import importlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))
OPTIONS_HEADER = "| Option | Values | Default | Meaning |\n|---|---|---|---|\n"
#: The text of the block under a tutorial's heading "Output".
OUTPUT = re.compile(r"(?<=## Output\n\n```text\n).*?(?=```)", re.DOTALL)


def contexts() -> dict[str, type]:
    """Return the class of each of our PETSc types, by the option that selects it."""
    registered = re.findall(r'\{"(\w+)", "([\w.]+)\.(\w+)"\}', (ROOT / "petsc_bras/native/src/plugin.c").read_text())
    classes = {"-ksp_type bras": importlib.import_module("petsc_bras.solvers.ksp_bras").BrasKSP}
    for pc_type, module, name in registered:
        classes[f"-pc_type {pc_type}"] = getattr(importlib.import_module(module), name)
    return classes


def options_table() -> str:
    """Return the table of all declared options."""
    rows = {}
    for context in contexts().values():
        for option in context.OPTIONS:
            rows[option.name] = (
                f"| `-{option.name}` | {option.valid} | `{str(option.default).lower()}` | {option.help} |\n"
            )
    return OPTIONS_HEADER + "".join(rows.values())


def script_of(page: Path) -> str:
    """Return a tutorial's script."""
    text = page.read_text()
    title = text.splitlines()[0].removeprefix("# ")
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)

    script = f'"""{title}.\n\nThis is the code of {page.name}, which explains it.\n"""\n'
    after_function = False
    for block in blocks:
        is_function = block.startswith("def ")
        script += "\n\n" if is_function or after_function else "\n"
        script += block
        after_function = is_function
    return script


def library_of(page: Path) -> str:
    """Return the finite-element library that a tutorial needs."""
    return "dolfinx" if "dolfinx" in page.stem else "firedrake"


def refresh_options() -> None:
    page = ROOT / "docs/options.md"
    old_table = re.search(re.escape(OPTIONS_HEADER) + r"(\|.*\n)*", page.read_text())[0]
    page.write_text(page.read_text().replace(old_table, options_table()))


def refresh_tutorial(page: Path) -> None:
    script = page.with_suffix(".py")
    script.write_text(script_of(page))
    if importlib.util.find_spec(library_of(page)) is None:
        return

    output = subprocess.check_output([sys.executable, script], cwd=page.parent, text=True)
    page.write_text(OUTPUT.sub(lambda _: output, page.read_text(), count=1))


if __name__ == "__main__":
    for tutorial in TUTORIALS:
        refresh_tutorial(tutorial)
    refresh_options()  # last, because this starts MPI, after which a child process could not
