"""Tables, CSV files and plots of the scaling studies in a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import results
from ..campaign import by_case, ranks_of
from ..plots import grid, line, save
from ..results import Record
from ..tables import section, write_csv
from . import model


def _rows(records: Sequence[Record], counts: bool) -> list[Record]:
    rows = []
    for record in records:
        for run in record["runs"]:
            row = {
                "solver": run["solver"],
                "ranks": ranks_of(record),
                "DOFs": record["dofs"],
                "iterations": run["iterations"],
            }
            times = {"set-up (s)": run["setup_seconds"], "solve (s)": run["solve_seconds"]}
            rows.append(
                row | ({key: run["extra"][key] for key in ("messages", "bytes", "reductions")} if counts else times)
            )
    order = [row["solver"] for row in rows]
    return sorted(rows, key=lambda row: order.index(row["solver"]))


def _panel(axes: Any, rows: Sequence[Record], by: str, column: str, *, logarithmic: bool) -> None:
    for k, label in enumerate(dict.fromkeys(row[by] for row in rows)):
        line(axes, ((row["ranks"], row[column]) for row in rows if row[by] == label), label, "os^v"[k % 4] + "-")
    axes.set(
        xlabel="ranks",
        ylabel=column,
        xscale="log",
        **({"yscale": "log"} if logarithmic else {"ylim": (0, 1.1 * axes.get_ylim()[1])}),
    )


def _timing_figure(title: str, rows: Sequence[Record], *, weak: bool) -> Any:
    figure, axes = grid(1, 3, title)
    for ax, column in zip(axes.flat, ("solve (s)", "set-up (s)", "iterations"), strict=True):
        _panel(ax, rows, "solver", column, logarithmic=column != "iterations")
        if column != "iterations":
            first = rows[0]
            ideal = {(row["ranks"], first[column] * (1 if weak else first["ranks"] / row["ranks"])) for row in rows}
            line(ax, ideal, "ideal", "k:")
    return figure


def _count_figure(title: str, rows: Sequence[Record], predicted: Sequence[Record]) -> Any:
    figure, axes = grid(1, 3, title)
    _panel(axes[0, 0], rows, "solver", "iterations", logarithmic=False)
    _panel(axes[0, 1], rows, "solver", "bytes", logarithmic=False)
    axes[0, 1].set(ylabel="bytes per iteration, busiest rank")
    if predicted:
        _panel(axes[0, 2], predicted, "method", "solve (ms)", logarithmic=True)
        axes[0, 2].set(title=f"MODEL, not measured: {model.DOFS:.0e} DOFs")
    return figure


def _study(records: Sequence[Record], machine: model.Machine, folder: Path) -> str:
    """One case, on ascending rank counts."""
    problem = records[0]["problem"]
    study, counts = problem["suite"], problem["suite"] == "communication"
    words = study, problem.get("problem", "mass"), f"{problem['dim']}D", f"p{problem['degree']}", str(problem["dofs"])
    name, title = results.file_name(*words), "{}: {}, {}, {}, {} DOFs".format(*words) + " a rank" * (study == "weak")
    rows, predicted = _rows(records, counts), []
    if counts and ranks_of(records[0]) == 1 < ranks_of(records[-1]):
        predicted = list(model.predictions(records[0], records[-1], machine))
    figure = _count_figure(title, rows, predicted) if counts else _timing_figure(title, rows, weak=study == "weak")
    save(figure, folder / f"{name}.png")
    write_csv(folder / f"{name}.csv", rows)
    note = "Messages, bytes and reductions are the busiest rank's, per iteration. " * counts + f"![plot]({name}.png)"
    assumed = f"{model.DOFS:.0e} DOFs; a latency of {machine.latency:g} s and {machine.bandwidth:g} B/s are assumed."
    return section(title, rows, note) + section("Cost model (not a measurement)", predicted, assumed)


def write(records: Sequence[Record], machine: model.Machine, folder: Path) -> str:
    """Write report.md, and each study's plot and CSV file. Returns the report."""
    text = "".join(_study(study, machine, folder) for study in by_case(records))
    results.write_text(folder / "report.md", text)
    return text
