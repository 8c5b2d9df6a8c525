"""The tables and the figures of the total time of many solves."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..campaign import of_suite, ranks_of, runs_of
from ..plots import grid, save
from ..repeats import Ratio
from ..results import Record
from ..runs import FAST
from ..tables import section
from .ratios import COUNTS, case_name, fastest, peers_of, plotted, ranges, row_start, speed_up, total_time

NOTE = "Times are in seconds, set-up included. One with ~ is extrapolated from the solves that were done."


class Table(NamedTuple):
    """What a suite's tables show: a title, and the kind of timing in each column of speed-ups."""

    title: str
    kinds: dict[str, str]


_FIRST = {"1 solve": "total 1"}
_TO_30 = _FIRST | {"30 solves": "total 30"}
_TO_1000 = _TO_30 | {"1000 solves": "total 1000"}
TABLES = {
    "totals": Table("Total time, over the best stock solver", _TO_1000),
    "stiff": Table("Stiff systems, over the best stock solver", _TO_1000),
    "large-poisson": Table("Large Poisson problems, over BoomerAMG", _FIRST | {"repeated": "repeated"}),
    "under-cg": Table("PETSc's CG with BRAS and no matrix, over CG with Jacobi", _FIRST),
    "condensation": Table("Static condensation, over the best stock solver", _TO_30),
    "dolfinx-hdg": Table("Static condensation in DOLFINx, over a kept factor", _TO_30),
}


def _speed_up(record: Record, kind: str) -> Ratio | None:
    """Return the speed-up over the best stock solver for that kind of timing."""
    return speed_up(record, peers_of(record), FAST, kind)


def _best_peer(record: Record, kind: str) -> Record:
    """Return the run of the best stock solver for that kind of timing, or ours if none has converged."""
    best = fastest(record, peers_of(record), kind)
    if best is None:
        return runs_of(record)[FAST]
    return best


def _name(problem: Record) -> str:
    if problem["suite"] == "stiff":
        return f"{case_name(problem)}, {problem['system']}"
    return case_name(problem)


def _row(record: Record, kinds: dict[str, str]) -> Record:
    ours = runs_of(record)[FAST]
    best = {kind: _best_peer(record, kind) for kind in kinds.values()}
    row = row_start(record) | {"case": _name(record["problem"])}
    row |= {column: _speed_up(record, kind) for column, kind in kinds.items()}
    row["best peer"] = ", ".join(peer["solver"] for peer in best.values())
    row["ours (s)"] = ", ".join(total_time(ours, kind, 2) for kind in best)
    row["peer (s)"] = ", ".join(total_time(peer, kind, 2) for kind, peer in best.items())
    row["our last its"] = ours["iterations"]
    row["peak (MB)"] = ours["extra"]["peak_mb"]
    row["last peer's (MB)"] = list(best.values())[-1]["extra"]["peak_mb"]
    return row


def _group(problem: Record) -> str:
    """Return the name of the cases that share a table."""
    if problem["suite"] == "stiff":
        return "degree 1" if problem["degree"] == 1 else "degree 2+"
    return problem.get("system", "all cases")


def _suite_sections(records: Sequence[Record], table: Table) -> Iterator[str]:
    """Yield a table for each group of cases and each rank count, and then their summary."""
    groups: dict[str, list[Record]] = {}
    higher_degrees: dict[str, list[Record]] = {}
    for record in sorted(records, key=ranks_of):
        problem = record["problem"]
        ranks = f"{ranks_of(record)} rank(s)"
        row = _row(record, table.kinds)
        groups.setdefault(f"{_group(problem)}, {ranks}", []).append(row)
        if problem.get("system") == "mass" and problem["degree"] > 1:
            higher_degrees.setdefault(f"mass, degree 2+, {ranks}", []).append(row)

    for name, rows in groups.items():
        yield section(f"{table.title}: {name}", rows, NOTE)
    yield section(f"{table.title}: geometric mean and range", ranges(groups | higher_degrees, list(table.kinds)))


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield the tables of each suite that has results."""
    for suite, table in TABLES.items():
        yield from _suite_sections(of_suite(records, suite), table)


def _draw_panels(records: Sequence[Record], key: str, titles: dict[object, str], path: Path) -> None:
    """Draw each case's speed-up against the number of solves, with a panel for each value of a key of the problem."""
    if not records:
        return
    ranks = min(map(ranks_of, records))
    figure, axes = grid(1, 2, "Total time, set-up included, over the best stock solver for each number of solves")
    axes[0, 1].sharey(axes[0, 0])
    for (value, title), panel in zip(titles.items(), axes.flat, strict=True):
        for record in records:
            if record["problem"][key] == value and ranks_of(record) == ranks:
                ratios = [plotted(_speed_up(record, f"total {count}")) for count in COUNTS]
                panel.plot(COUNTS, ratios, "o-", markersize=3, label=_name(record["problem"]))
        if panel.has_data():
            panel.axhline(1, color="black", linewidth=1)
            panel.set(title=title, xlabel="solves", ylabel="times as fast", xscale="log", yscale="log")
    save(figure, path)


def draw(records: Sequence[Record], folder: Path) -> None:
    """Draw the speed-ups of mass, mixed and stiff systems, on the fewest ranks that have results."""
    systems: dict[object, str] = {"mass": "mass systems", "mixed": "mixed systems"}
    _draw_panels(of_suite(records, "totals"), "system", systems, folder / "totals.png")
    dimensions: dict[object, str] = {2: "stiff systems in 2D", 3: "stiff systems in 3D"}
    _draw_panels(of_suite(records, "stiff"), "dim", dimensions, folder / "stiff.png")
