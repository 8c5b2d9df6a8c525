"""What all figures share. Matplotlib is imported only here, and needs no display."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..core.errors import BrasError


def grid(rows: int, columns: int, title: str) -> tuple[Any, Any]:
    """Return a new figure, and its axes as a two-dimensional array."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.3 * columns, 0.4 + 3.3 * rows), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def line(axes: Any, points: Iterable[tuple[float, float]], label: str | None, style: str = "o-", **more: Any) -> None:
    """Draw a line through the points, from left to right. Further keywords go to Matplotlib's `plot`."""
    ordered = sorted(points)
    if ordered:
        x, y = zip(*ordered, strict=True)
        axes.plot(x, y, style, label=label, markersize=4, **more)


def _add_ticks(axis: Any) -> None:
    """Give more ticks to a logarithmic axis that spans too little for powers of ten."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if axis.get_scale() != "log" or high >= 100 * low:
        return
    if high > 5 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs="all"))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def save(figure: Any, path: Path, legend_size: str = "x-small") -> None:
    """Give the axes their legends, drop those that hold nothing, and write the file."""
    for axes in figure.axes:
        if not axes.has_data():
            axes.remove()
            continue
        axes.grid(alpha=0.3)
        handles, _ = axes.get_legend_handles_labels()
        if handles:
            axes.legend(fontsize=legend_size)
        _add_ticks(axes.xaxis)
        _add_ticks(axes.yaxis)

    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise BrasError(f"Cannot write {path}: {error.strerror}.") from None
