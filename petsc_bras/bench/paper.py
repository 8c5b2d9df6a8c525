"""The paper's tables; data/README.md credits them."""

import csv
from collections.abc import Callable
from importlib import resources
from typing import Any

#: The type of each column that does not hold floats.
_TYPES: dict[str, Callable[[str], Any]] = {"family": str, "dim": int, "degree": int}


def table(name: str) -> list[dict[str, Any]]:
    """Return the rows of "mass_tables" or "schur_table", with numbers as numbers."""
    text = (resources.files("petsc_bras") / "data" / f"{name}.csv").read_text()
    rows = csv.DictReader(text.splitlines())
    return [{key: _TYPES.get(key, float)(value) for key, value in row.items()} for row in rows]
