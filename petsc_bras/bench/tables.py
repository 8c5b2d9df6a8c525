"""Tables: plain text that is also valid Markdown, and CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from . import results
from .results import Record


def _line(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
    padded[0] = cells[0].ljust(widths[0])
    return "| " + " | ".join(padded) + " |"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a table whose first column is set to the left, and the others to the right."""
    body = [[str(value).replace("|", "\\|") for value in row] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    rule = ["-" * (width - 1) + ":" for width in widths]
    rule[0] = "-" * widths[0]
    return "\n".join(_line(cells, widths) for cells in (header, rule, *body))


def figures(value: float, digits: int = 3) -> str:
    """Return a number rounded to significant digits, without an exponent."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.10g}"


def shown(value: object) -> str:
    """Return a value as a cell of a table shows it."""
    if value is None:
        return ""
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if 0 < abs(value) < 1e-4:
        return f"{value:.0e}"
    return figures(value)


def _columns(rows: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def section(title: str, rows: Sequence[Record], note: str = "") -> str:
    """Return a heading, a note and a table whose columns are the rows' keys, or nothing if there are no rows."""
    if not rows:
        return ""
    columns = _columns(rows)
    text = f"## {title}\n\n"
    if note:
        text += f"{note}\n\n"
    table = markdown(columns, [[shown(row.get(key)) for key in columns] for row in rows])
    return f"{text}{table}\n\n"


def _as_text(value: object) -> object:
    """Quote text that starts like a formula, which a spreadsheet would run."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value


def write_csv(path: Path, rows: Sequence[Record]) -> None:
    """Write the rows under their keys, with a last column for the version of the format."""
    stream = io.StringIO()
    writer = csv.DictWriter(stream, [*_columns(rows), "format_version"], lineterminator="\n")
    writer.writeheader()
    for row in rows:
        cells = {key: _as_text(value) for key, value in row.items()}
        writer.writerow(cells | {"format_version": results.VERSION})
    results.write_text(path, stream.getvalue())
