"""The table and the figure of total times."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ..campaign import of_suite, ranks_of, runs_of
from ..plots import grid, save
from ..repeats import Ratio, median_of
from ..results import Record
from ..tables import figures, section
from .ratios import COUNTS, FAST, case_name, fastest, peers_of, plotted, row_start, speed_up, summary

#: The counts that the table shows.
SHOWN = (1, 30, 1000)


def _speed_up(record: Record, count: int) -> Ratio | None:
    """Return the speed-up over the best stock solver for that count."""
    return speed_up(record, peers_of(record), FAST, f"total {count}")


def _best_peer(record: Record, count: int) -> Record:
    """Return the run of the best stock solver for that count, or ours if none has converged."""
    best = fastest(record, peers_of(record), f"total {count}")
    if best is None:
        return runs_of(record)[FAST]
    return best


def _row(record: Record) -> Record:
    ours = runs_of(record)[FAST]
    row = row_start(record)
    row |= {f"{count} solves": _speed_up(record, count) for count in SHOWN}
    row["best peer"] = ", ".join(_best_peer(record, count)["solver"] for count in SHOWN)
    row["ours (s)"] = ", ".join(figures(median_of(ours, f"total {count}"), 2) for count in SHOWN)
    row["peak (MB)"] = ours["extra"]["peak_mb"]
    row["last peer's (MB)"] = _best_peer(record, SHOWN[-1])["extra"]["peak_mb"]
    return row


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield a table for each kind of system and each rank count, and then their summary."""
    tables: dict[str, list[Record]] = {}
    summarised: dict[str, list[Record]] = {}
    for record in sorted(of_suite(records, "totals"), key=ranks_of):
        system = record["problem"]["system"]
        ranks = f"{ranks_of(record)} rank(s)"
        row = _row(record)
        tables.setdefault(f"{system}, {ranks}", []).append(row)
        summarised.setdefault(f"{system}, {ranks}", []).append(row)
        if system == "mass" and record["problem"]["degree"] > 1:
            summarised.setdefault(f"mass, degree 2+, {ranks}", []).append(row)

    for name, rows in tables.items():
        yield section(f"Total time, over the best stock solver: {name}", rows)
    yield section("Total time: summary", list(summary(summarised)))


def draw(records: Sequence[Record], folder: Path) -> None:
    """Draw each case's speed-up against the number of solves, on the fewest ranks that have results."""
    chosen = of_suite(records, "totals")
    if not chosen:
        return
    ranks = min(map(ranks_of, chosen))
    figure, axes = grid(1, 2, "Total time, set-up included, over the best stock solver for each number of solves")
    axes[0, 1].sharey(axes[0, 0])
    for system, panel in zip(("mass", "mixed"), axes.flat, strict=True):
        for record in chosen:
            if record["problem"]["system"] == system and ranks_of(record) == ranks:
                ratios = [plotted(_speed_up(record, count)) for count in COUNTS]
                panel.plot(COUNTS, ratios, "o-", markersize=3, label=case_name(record["problem"]))
        if panel.has_data():
            panel.axhline(1, color="black", linewidth=1)
            panel.set(title=f"{system} systems", xlabel="solves", ylabel="times as fast", xscale="log", yscale="log")
    save(figure, folder / "totals.png")
