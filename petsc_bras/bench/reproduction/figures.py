"""The paper's figures, drawn from our rows."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import paper
from ..plots import grid, line, save
from ..results import Record

Rows = Sequence[Record]
_SPACES = {"H1": ("Lagrange", "Bernstein"), "H(curl)": ("N1curl", "N2curl"), "H(div)": ("RT", "BDM")}
_METHODS = {"cg": "CG", "fixed_point": "fixed point"}
_STYLES = {"diag": "s:", "hybrid": "^--", "bras": "o-"}


def _where(rows: Rows, **wanted: object) -> list[Record]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def _degrees(rows: Rows) -> list[int]:
    return sorted({row["degree"] for row in rows})


def _points(rows: Rows, x: str, y: str) -> list[tuple[float, float]]:
    return [(row[x], row[y]) for row in rows]


def _ratios(rows: Rows, x: str, top: str, bottom: str) -> list[tuple[float, float]]:
    return [(row[x], row[top] / row[bottom]) for row in rows]


def _speed_ups(rows: Rows) -> Any:
    figure, axes = grid(2, 3, "Solve time with the diagonal over that with assembled BRAS (dotted: the paper)")
    published = paper.table("mass_tables")
    for panel, (method, space) in zip(axes.flat, itertools.product(_METHODS, _SPACES), strict=True):
        columns = ("degree", f"{method}_s_diag", f"{method}_s_bras")
        for k, (family, dim) in enumerate(itertools.product(_SPACES[space], (2, 3))):
            ours = _ratios(_where(rows, family=family, dim=dim), *columns)
            theirs = _ratios(_where(published, family=family, dim=dim), *columns)
            line(panel, ours, f"{family} {dim}D", color=f"C{k}")
            line(panel, theirs, None, ":", color=f"C{k}")
        panel.axhline(1, color="grey", linewidth=1)
        title = f"{space}, {_METHODS[method]}"
        panel.set(title=title, xlabel="degree", ylabel="speed-up", yscale="log", xticks=range(1, 5))
    return figure


def _chebyshev(rows: Rows) -> Any:
    figure, axes = grid(1, 2, "Chebyshev beside CG, one point for each space")
    for panel, name in zip(axes.flat, ("diag", "bras"), strict=True):
        line(panel, _points(rows, f"cg_its_{name}", f"chebyshev_its_{name}"), None, "o")
        line(panel, _points(rows, f"cg_its_{name}", f"cg_its_{name}"), "equal counts", "k:")
        panel.set(title=name, xlabel="CG iterations", ylabel="Chebyshev iterations", xscale="log", yscale="log")
    return figure


def _stretch(rows: Rows) -> Any:
    figure, axes = grid(1, 2, "BDM mass matrix on the rotated stretch")
    for panel, name in zip(axes.flat, ("diag", "bras"), strict=True):
        for degree in _degrees(rows):
            line(panel, _points(_where(rows, degree=degree), "stretch", f"kappa_{name}"), f"p = {degree}")
        panel.set(title=name, xlabel="stretch r", ylabel="condition number", xscale="log", yscale="log")

    diagonal_panel, bras_panel = axes.flat
    unstretched = max((row["kappa_bras"] for row in _where(rows, stretch=1)), default=1)
    bound = {(row["stretch"], unstretched * row["contrast"]) for row in rows}
    line(bras_panel, bound, r"bound: $r^4 \kappa(r = 1)$", "k:")
    bras_panel.sharey(diagonal_panel)
    diagonal_panel.autoscale()
    return figure


def _speed_up_panel(panel: Any, rows: Rows, solver: str, title: str) -> None:
    """Draw a solver's speed-up over the diagonal, against the size."""
    if not rows:
        return
    for degree in _degrees(rows):
        points = _ratios(_where(rows, degree=degree), "dofs", "s_diag", f"s_{solver}")
        line(panel, points, f"p = {degree}", color=f"C{degree - 1}")
    panel.axhline(1, color="grey", linewidth=1)
    panel.set(title=title, xlabel="DOFs", xscale="log", ylabel=f"solve time, diag over {solver}")


def _count_panel(panel: Any, rows: Rows, solvers: Sequence[str], count: str, label: str, title: str) -> None:
    """Draw a count of each solver, "its" or "cycles", against the size."""
    if not rows:
        return
    for degree, solver in itertools.product(_degrees(rows), solvers):
        points = _points(_where(rows, degree=degree), "dofs", f"{count}_{solver}")
        line(panel, points, f"{solver}, p = {degree}", _STYLES[solver], color=f"C{degree - 1}")
    panel.set(title=title, xlabel="DOFs", xscale="log", ylabel=label)


def _mixed_poisson(rows: Rows) -> Any:
    figure, axes = grid(2, 3, "Mixed Poisson: MINRES with PyAMG")
    for panels, dim in zip(axes, (2, 3), strict=True):
        chosen = _where(rows, dim=dim)
        _speed_up_panel(panels[0], chosen, "hybrid", f"{dim}D")
        _speed_up_panel(panels[1], chosen, "bras", f"{dim}D")
        _count_panel(panels[2], chosen, ("diag", "hybrid", "bras"), "its", "MINRES iterations", f"{dim}D")
    return figure


def _biharmonic(rows: Rows) -> Any:
    figure, axes = grid(1, 3, "Anisotropic biharmonic: FGMRES with LS-AMG-DD (DOFs in each field)")
    _speed_up_panel(axes[0, 0], rows, "bras", "")
    _count_panel(axes[0, 1], rows, ("diag", "bras"), "its", "FGMRES iterations", "")
    _count_panel(axes[0, 2], rows, ("diag", "bras"), "cycles", "V-cycles in all", "")
    return figure


#: For each experiment, the functions that draw its figures, by file name.
_FIGURES = {
    "mass": {"mass-speed-ups.png": _speed_ups, "chebyshev.png": _chebyshev},
    "stretch": {"stretch.png": _stretch},
    "mixed-poisson": {"mixed-poisson.png": _mixed_poisson},
    "biharmonic": {"biharmonic.png": _biharmonic},
}


def draw(experiment: str, rows: Rows, folder: Path) -> list[str]:
    """Write an experiment's figures, and return their file names."""
    files = _FIGURES.get(experiment, {})
    for name, make_figure in files.items():
        save(make_figure(rows), folder / name)
    return list(files)
