"""Plain-text tables, which are also valid Markdown."""

from collections.abc import Iterable, Sequence


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column is set to the left, and the others to the right."""
    cells = [list(header), *([str(value).replace("|", "\\|") for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * (width - 1) + (":" if k else "-") for k, width in enumerate(widths)])
    padded = ([c.rjust(w) if k else c.ljust(w) for k, (c, w) in enumerate(zip(row, widths, strict=True))] for row in cells)
    return "\n".join("| " + " | ".join(row) + " |" for row in padded)
