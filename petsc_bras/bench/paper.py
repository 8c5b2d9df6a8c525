"""The paper's tables; data/README.md credits them."""

import csv
from importlib import resources
from typing import Any


def table(name: str) -> list[dict[str, Any]]:
    """The rows of "mass_tables" or "schur_table", with numbers as numbers."""
    kinds: dict[str, Any] = {"family": str, "dim": int, "degree": int}
    text = (resources.files("petsc_bras") / "data" / f"{name}.csv").read_text()
    return [
        {key: kinds.get(key, float)(value) for key, value in row.items()} for row in csv.DictReader(text.splitlines())
    ]
