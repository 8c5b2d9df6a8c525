"""The benchmark's figures: speed-up by degree, beside the peers."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..campaign import of_suite, ranks_of
from ..plots import grid, save
from ..problems.mass import FACTORS, PEERS
from ..results import Record
from . import loops_report, totals_report
from .ratios import FAST, speed_up


class Figure(NamedTuple):
    """A figure of one kind of timing in one suite."""

    title: str
    suite: str
    kind: str
    ours: str
    #: The label of each line, with the solvers of which the fastest counts.
    peers: dict[str, list[str]]


_ICC = {"over CG with ICC": ["ICC"]}
_FACTOR = {"over a kept Cholesky factor": list(FACTORS)}
_ITERATIVE = {"over the best of Jacobi, ICC and SSOR": list(PEERS)}
_MIXED = {
    "over HybridizationPC": ["hybridization"],
    "over selfp-full": ["selfp-full"],
    "over bras_schur": ["triangular"],
}
#: The figures, by file name.
FIGURES = {
    "time-loop": Figure("Speed-up of a repeated solver.solve()", "loop", "repeated", FAST, _ICC | _FACTOR),
    "first-solve": Figure("Speed-up from the forms to the first solution", "loop", "first", FAST, _ICC),
    "iteration": Figure("Speed-up of KSPSolve", "iteration", "iteration", FAST, _ITERATIVE),
    "mixed-first": Figure("Hybridisation: the first solution", "mixed-calls", "first", "bras_hybridization", _MIXED),
    "mixed-repeated": Figure(
        "Hybridisation: a repeated solve", "mixed-calls", "repeated", "bras_hybridization", _MIXED
    ),
}


def _panel(axes: Any, records: Sequence[Record], figure: Figure) -> None:
    """Draw the mean speed-up at each degree, in a band that spans the spaces of that degree."""
    records = sorted(records, key=lambda record: record["problem"]["degree"])
    for label, peers in figure.peers.items():
        by_degree: dict[int, list[float]] = {}
        for record in records:
            ratio = speed_up(record, peers, figure.ours, figure.kind)
            if ratio is not None:
                by_degree.setdefault(record["problem"]["degree"], []).append(ratio.median)
        if by_degree:
            ratios = by_degree.values()
            axes.plot(list(by_degree), [statistics.geometric_mean(some) for some in ratios], "o-", label=label)
            axes.fill_between(list(by_degree), list(map(min, ratios)), list(map(max, ratios)), alpha=0.2)

    axes.axhline(1, color="black", linewidth=1)
    size = float(f"{statistics.median(record['dofs'] for record in records):.2g}")
    title = f"{records[0]['problem']['dim']}D, about {size:,.0f} DOFs"
    degrees = sorted({record["problem"]["degree"] for record in records})
    axes.set(title=title, xlabel="degree", ylabel="times as fast", yscale="log", xticks=degrees)


def _draw_by_degree(records: Sequence[Record], figure: Figure, path: Path) -> None:
    records = [record for record in of_suite(records, figure.suite) if "dim" in record["problem"]]
    if not records:
        return
    ranks = min(map(ranks_of, records))
    title = f"{figure.title}, on {ranks} rank"
    if ranks > 1:
        title += "s"

    drawing, axes = grid(1, 2, title)
    axes[0, 1].sharey(axes[0, 0])
    for dim, panel in zip((2, 3), axes.flat, strict=True):
        chosen = [record for record in records if record["problem"]["dim"] == dim and ranks_of(record) == ranks]
        if chosen:
            _panel(panel, chosen, figure)
    save(drawing, path)


def draw(records: Sequence[Record], folder: Path) -> None:
    """Write the figures of each suite that has results, on its fewest ranks."""
    loops_report.draw(records, folder)
    totals_report.draw(records, folder)
    for name, figure in FIGURES.items():
        _draw_by_degree(records, figure, folder / f"{name}.png")
