"""Tables: plain text that is also valid Markdown, and CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from . import results
from .results import Record


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column is set to the left, and the others to the right."""
    cells = [list(header), *([str(value).replace("|", "\\|") for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * (width - 1) + (":" if k else "-") for k, width in enumerate(widths)])
    padded = (
        [c.rjust(w) if k else c.ljust(w) for k, (c, w) in enumerate(zip(row, widths, strict=True))] for row in cells
    )
    return "\n".join("| " + " | ".join(row) + " |" for row in padded)


def figures(value: float, digits: int = 3) -> str:
    """Rounded to significant digits, without an exponent."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def shown(value: object) -> str:
    if isinstance(value, float):
        return figures(value) if abs(value) >= 1e-4 or value == 0 else f"{value:.0e}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def _columns(rows: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def section(title: str, rows: Sequence[Record], note: str = "") -> str:
    """A heading and a table whose columns are the rows' keys, or nothing if there are no rows."""
    columns = _columns(rows)
    table = markdown(columns, ([shown(row.get(key)) for key in columns] for row in rows))
    return "\n\n".join(filter(None, (f"## {title}", note, table))) + "\n\n" if rows else ""


def _text(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_csv(path: Path, rows: Sequence[Record]) -> None:
    stream = io.StringIO()
    writer = csv.DictWriter(stream, [*_columns(rows), "format_version"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        {key: _text(value) for key, value in row.items()} | {"format_version": results.VERSION} for row in rows
    )
    results.write_text(path, stream.getvalue())
