"""The table and the figure of total times."""

import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..campaign import ranks_of, runs_of
from ..plots import grid, save
from ..repeats import Ratio, samples_of
from ..results import Record
from ..tables import figures, section
from .ratios import COUNTS, FAST, case_name, fastest, row_start, speed_up, summary

#: The counts that the table shows.
SHOWN = (1, 30, 1000)


def _peers(record: Record) -> list[str]:
    return [run["solver"] for run in record["runs"] if run["solver"] != FAST]


def _speed_up(record: Record, count: int) -> Ratio | None:
    """Over the best stock solver for that count."""
    return speed_up(record, _peers(record), FAST, f"total {count}")


def _row(record: Record) -> Record:
    row, ours = row_start(record), runs_of(record)[FAST]
    best = [fastest(record, _peers(record), f"total {count}") or ours for count in SHOWN]
    row |= {f"{count} solves": _speed_up(record, count) for count in SHOWN}
    row["best peer"] = ", ".join(run["solver"] for run in best)
    row["ours (s)"] = ", ".join(figures(statistics.median(samples_of(ours, f"total {count}")), 2) for count in SHOWN)
    return row | {"peak (MB)": ours["extra"]["peak_mb"], "last peer's (MB)": best[-1]["extra"]["peak_mb"]}


def _chosen(records: Sequence[Record]) -> list[Record]:
    return [record for record in records if record["problem"]["suite"] == "totals"]


def sections(records: Sequence[Record]) -> Iterator[str]:
    groups: dict[str, list[Record]] = {}
    for record in sorted(_chosen(records), key=ranks_of):
        problem = record["problem"]
        for name in (problem["system"], *["mass, degree 2+"] * (problem["system"] == "mass" and problem["degree"] > 1)):
            groups.setdefault(f"{name}, {ranks_of(record)} rank(s)", []).append(_row(record))
    for name, rows in groups.items():
        yield "" if "degree" in name else section(f"Total time, over the best stock solver: {name}", rows)
    yield section("Total time: summary", [*summary(groups)])


def draw(records: Sequence[Record], folder: Path) -> None:
    """On the fewest ranks."""
    if not (chosen := _chosen(records)):
        return
    ranks = min(map(ranks_of, chosen))
    figure, axes = grid(1, 2, "Total time, set-up included, over the best stock solver for each number of solves")
    axes[0, 1].sharey(axes[0, 0])
    for system, panel in zip(("mass", "mixed"), axes.flat, strict=True):
        for record in chosen:
            if (record["problem"]["system"], ranks_of(record)) == (system, ranks):
                ratios = [float(_speed_up(record, count) or "nan") for count in COUNTS]
                panel.plot(COUNTS, ratios, "o-", markersize=3, label=case_name(record["problem"]))
        if panel.has_data():
            panel.axhline(1, color="black", linewidth=1)
            panel.set(title=f"{system} systems", xlabel="solves", ylabel="times as fast", xscale="log", yscale="log")
    save(figure, folder / "totals.png")
