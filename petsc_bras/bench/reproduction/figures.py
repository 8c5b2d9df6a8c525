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


def _where(rows: Rows, **wanted: object) -> list[Record]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def _speed_ups(rows: Rows) -> Any:
    figure, axes = grid(2, 3, "Solve time with the diagonal over that with assembled BRAS (dotted: the paper)")
    methods = (("cg", "CG"), ("fixed_point", "fixed point"))
    for ax, ((method, title), (space, families)) in zip(
        axes.flat, itertools.product(methods, _SPACES.items()), strict=True
    ):
        for k, (family, dim) in enumerate(itertools.product(families, (2, 3))):
            for source, label, style in ((rows, f"{family} {dim}D", "o-"), (paper.table("mass_tables"), None, ":")):
                chosen = _where(source, family=family, dim=dim)
                points = ((r["degree"], r[f"{method}_s_diag"] / r[f"{method}_s_bras"]) for r in chosen)
                line(ax, points, label, style, color=f"C{k}")
        ax.axhline(1, color="grey", linewidth=1)
        ax.set(title=f"{space}, {title}", xlabel="degree", ylabel="speed-up", yscale="log", xticks=range(1, 5))
    return figure


def _chebyshev(rows: Rows) -> Any:
    figure, axes = grid(1, 2, "Chebyshev beside CG, one point for each space")
    for ax, name in zip(axes.flat, ("diag", "bras"), strict=True):
        points = [(row[f"cg_its_{name}"], row[f"chebyshev_its_{name}"]) for row in rows]
        line(ax, points, None, "o")
        line(ax, ((count, count) for count, _ in points), "equal counts", "k:")
        ax.set(title=name, xlabel="CG iterations", ylabel="Chebyshev iterations", xscale="log", yscale="log")
    return figure


def _stretch(rows: Rows) -> Any:
    figure, axes = grid(1, 2, "BDM mass matrix on the rotated stretch")
    for ax, name in zip(axes.flat, ("diag", "bras"), strict=True):
        for degree in sorted({row["degree"] for row in rows}):
            line(ax, ((r["stretch"], r[f"kappa_{name}"]) for r in _where(rows, degree=degree)), f"p = {degree}")
        ax.set(title=name, xlabel="stretch r", ylabel="condition number", xscale="log", yscale="log")
    unstretched = max((row["kappa_bras"] for row in _where(rows, stretch=1)), default=1)
    line(axes[0, 1], {(r["stretch"], unstretched * r["contrast"]) for r in rows}, r"bound: $r^4 \kappa(r = 1)$", "k:")
    axes[0, 1].sharey(axes[0, 0])
    axes[0, 0].autoscale()
    return figure


def _versus_size(axes: Any, rows: Rows, ratios: Sequence[str], counts: dict[str, str], title: str) -> None:
    """Speed-ups of the solvers `ratios`, and then one panel for each kind of count."""
    styles = {"diag": "s:", "hybrid": "^--", "bras": "o-"}
    for degree in sorted({row["degree"] for row in rows}):
        chosen, colour = _where(rows, degree=degree), f"C{degree - 1}"
        for ax, name in zip(axes, ratios, strict=False):
            line(ax, ((r["dofs"], r["s_diag"] / r[f"s_{name}"]) for r in chosen), f"p = {degree}", color=colour)
            ax.axhline(1, color="grey", linewidth=1)
            ax.set(title=title, xlabel="DOFs", xscale="log", ylabel=f"solve time, diag over {name}")
        for ax, (count, label) in zip(axes[len(ratios) :], counts.items(), strict=True):
            for name in ("diag", *ratios):
                points = ((r["dofs"], r[f"{count}_{name}"]) for r in chosen)
                line(ax, points, f"{name}, p = {degree}", styles[name], color=colour)
            ax.set(title=title, xlabel="DOFs", xscale="log", ylabel=label)


def _mixed_poisson(rows: Rows) -> Any:
    figure, axes = grid(2, 3, "Mixed Poisson: MINRES with PyAMG")
    for dim in (2, 3):
        _versus_size(axes[dim - 2], _where(rows, dim=dim), ("hybrid", "bras"), {"its": "MINRES iterations"}, f"{dim}D")
    return figure


def _biharmonic(rows: Rows) -> Any:
    figure, axes = grid(1, 3, "Anisotropic biharmonic: FGMRES with LS-AMG-DD (DOFs in each field)")
    _versus_size(axes[0], rows, ("bras",), {"its": "FGMRES iterations", "cycles": "V-cycles in all"}, "")
    return figure


_FIGURES = {
    "mass": {"mass-speed-ups": _speed_ups, "chebyshev": _chebyshev},
    "stretch": {"stretch": _stretch},
    "mixed-poisson": {"mixed-poisson": _mixed_poisson},
    "biharmonic": {"biharmonic": _biharmonic},
}


def draw(experiment: str, rows: Rows, folder: Path) -> list[str]:
    """Write an experiment's figures, and return their file names."""
    files = {f"{name}.png": make for name, make in _FIGURES.get(experiment, {}).items()}
    for name, make in files.items():
        save(make(rows), folder / name)
    return list(files)
