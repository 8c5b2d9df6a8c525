"""What all figures share. Matplotlib is imported only here, and needs no display."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..core.errors import BrasError


def grid(rows: int, columns: int, title: str) -> tuple[Any, Any]:
    """A figure, and its axes as a two-dimensional array."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.3 * columns, 0.4 + 3.3 * rows), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def line(axes: Any, points: Iterable[tuple[float, float]], label: str | None, style: str = "o-", **more: Any) -> None:
    if ordered := sorted(points):
        axes.plot(*zip(*ordered, strict=True), style, label=label, markersize=4, **more)


def save(figure: Any, path: Path) -> None:
    """Give the axes their legends, drop those that hold nothing, and write the file."""
    from matplotlib import ticker

    for axes in figure.axes:
        if not axes.has_data():
            axes.remove()
            continue
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="x-small")
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            if axis.get_scale() == "log" and high < 100 * low:  # powers of ten would leave it nearly bare
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high > 5 * low else "all"))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(ticker.NullFormatter())
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise BrasError(f"Cannot write {path}: {error.strerror}.") from None
