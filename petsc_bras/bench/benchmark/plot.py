"""The benchmark's figures: speed-up by degree, beside the peers."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..campaign import ranks_of
from ..plots import grid, save
from ..problems.mass import FACTORS, PEERS
from ..results import Record
from . import loops_report, totals_report
from .ratios import FAST, speed_up

_ICC, _FACTOR = ("over CG with ICC", ["ICC"]), ("over a kept Cholesky factor", [*FACTORS])
_MIXED = tuple(
    (f"over {name}", [label])
    for name, label in (
        ("HybridizationPC", "hybridization"),
        ("selfp-full", "selfp-full"),
        ("bras_schur", "triangular"),
    )
)
#: File name: the suite, the kind of timing, our solver, the peers, and the title.
FIGURES = {
    "time-loop": ("loop", "repeated", FAST, (_ICC, _FACTOR), "Speed-up of a repeated solver.solve()"),
    "first-solve": ("loop", "first", FAST, (_ICC,), "Speed-up from the forms to the first solution"),
    "iteration": (
        "iteration",
        "iteration",
        FAST,
        (("over the best of Jacobi, ICC and SSOR", PEERS),),
        "Speed-up of KSPSolve",
    ),
    "mixed-first": ("mixed-calls", "first", "bras_hybridization", _MIXED, "Hybridisation: the first solution"),
    "mixed-repeated": ("mixed-calls", "repeated", "bras_hybridization", _MIXED, "Hybridisation: a repeated solve"),
}


def _panel(
    axes: Any, records: Sequence[Record], kind: str, ours: str, peers: Sequence[tuple[str, Sequence[str]]]
) -> None:
    degrees = sorted({record["problem"]["degree"] for record in records})
    for label, names in peers:
        found = [(record["problem"]["degree"], speed_up(record, names, ours, kind)) for record in records]
        if ratios := {p: some for p in degrees if (some := [ratio.median for q, ratio in found if q == p and ratio])}:
            axes.plot([*ratios], [*map(statistics.geometric_mean, ratios.values())], "o-", label=label)
            axes.fill_between([*ratios], [*map(min, ratios.values())], [*map(max, ratios.values())], alpha=0.2)
    axes.axhline(1, color="black", linewidth=1)
    size = float(f"{statistics.median(record['dofs'] for record in records):.2g}")
    title = f"{records[0]['problem']['dim']}D, about {size:,.0f} DOFs"
    axes.set(title=title, xlabel="degree", ylabel="times as fast", yscale="log", xticks=degrees)


def draw(records: Sequence[Record], folder: Path) -> None:
    """One figure for each suite that has results, on its fewest ranks. Bands span the spaces of a degree."""
    loops_report.draw(records, folder)
    totals_report.draw(records, folder)
    for name, (suite, kind, ours, peers, title) in FIGURES.items():
        if some := [record for record in records if record["problem"]["suite"] == suite and "dim" in record["problem"]]:
            ranks = min(map(ranks_of, some))
            figure, axes = grid(1, 2, f"{title}, on {ranks} rank{'s' * (ranks > 1)}")
            axes[0, 1].sharey(axes[0, 0])
            for dim, panel in zip((2, 3), axes.flat, strict=True):
                if chosen := [
                    record for record in some if (record["problem"]["dim"], ranks_of(record)) == (dim, ranks)
                ]:
                    _panel(panel, chosen, kind, ours, peers)
            save(figure, folder / f"{name}.png")
