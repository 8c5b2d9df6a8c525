"""Tables, CSV files and plots of the scaling studies in a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...solvers.selection import MEMORY
from .. import results
from ..campaign import by_case, ranks_of
from ..plots import grid, line, save
from ..results import Record
from ..tables import section, write_csv
from . import methods, model

_MARKERS = "os^v"
#: The line of a method ends where a rank would need more memory than this.
_MOST_DRAWN_MB = 2e5


def _rows(records: Sequence[Record]) -> list[Record]:
    """Return a row for each solver and rank count: of traffic in the communication study, and otherwise of times."""
    by_solver: dict[str, list[Record]] = {}
    for record in records:
        for run in record["runs"]:
            row = {
                "solver": run["solver"],
                "ranks": ranks_of(record),
                "DOFs": record["dofs"],
                "iterations": run["iterations"],
            }
            if record["problem"]["suite"] == "communication":
                row |= {key: run["extra"][key] for key in ("messages", "bytes", "reductions")}
            else:
                row |= {"set-up (s)": run["setup_seconds"], "solve (s)": run["solve_seconds"]}
            by_solver.setdefault(run["solver"], []).append(row)
    return [row for rows in by_solver.values() for row in rows]


def _panel(axes: Any, rows: Sequence[Record], by: str, column: str, *, logarithmic: bool) -> None:
    """Draw a column against the ranks, with a line for each value in the column `by`."""
    for k, label in enumerate(dict.fromkeys(row[by] for row in rows)):
        points = [(row["ranks"], row[column]) for row in rows if row[by] == label]
        line(axes, points, label, _MARKERS[k % len(_MARKERS)] + "-")
    _, top = axes.get_ylim()
    axes.set(xlabel="ranks", ylabel=column, xscale="log")
    if logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.1 * top)


def _timing_figure(title: str, rows: Sequence[Record], *, weak: bool) -> Any:
    figure, axes = grid(1, 3, title)
    first = rows[0]
    for panel, column in zip(axes[0, :2], ("solve (s)", "set-up (s)"), strict=True):
        _panel(panel, rows, "solver", column, logarithmic=True)
        if weak:
            ideal = {(row["ranks"], first[column]) for row in rows}
        else:
            ideal = {(row["ranks"], first[column] * first["ranks"] / row["ranks"]) for row in rows}
        line(panel, ideal, "ideal", "k:")
    _panel(axes[0, 2], rows, "solver", "iterations", logarithmic=False)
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


def _methods_figure(title: str, counted: Sequence[Record], modelled: Sequence[Record]) -> Any:
    """Draw the model as lines, and the counts on several ranks as points."""
    figure, axes = grid(2, 3, f"{title}. Lines are a MODEL, and points are counts on the worst rank.")
    modelled = [row for row in modelled if row.get("peak (MB)", 0) <= _MOST_DRAWN_MB]
    columns = ("peak (MB)", "solve (ms)", "set-up kB", "solve messages", "solve kB", "solve reductions")
    for panel, column in zip(axes.flat, columns, strict=True):
        for k, label in enumerate((methods.ITERATION, *methods.FACTORS)):
            for rows, style, legend in ((modelled, "-", label), (counted, _MARKERS[k], None)):
                points = [(row["ranks"], row[column]) for row in rows if row["method"] == label and row.get(column)]
                line(panel, points, legend, style, color=f"C{k}")
        panel.set(xlabel="ranks", ylabel=column, xscale="log", yscale="log")
    line(axes[0, 0], [(1, MEMORY.default), (methods.MODELLED_RANKS[-1], MEMORY.default)], "the default limit", "k:")
    return figure


def _write_methods(records: Sequence[Record], name: str, title: str, folder: Path) -> str:
    """Write the plot and the CSV file of the study of the methods, and return its sections of the report."""
    order = [methods.ITERATION, *methods.FACTORS]
    rows = [row for record in records for row in methods.counted_rows(record)]
    rows.sort(key=lambda row: order.index(row["method"]))
    modelled = []
    if ranks_of(records[-1]) > 1:
        modelled = list(methods.modelled_rows(records[-1]))
    save(_methods_figure(title, rows, modelled), folder / f"{name}.png")
    write_csv(folder / f"{name}.csv", rows)

    note = (
        "The worst rank's counts, without MUMPS's own messages. A factor's peak and set-up come on top of the cells'."
    )
    if not all(record.get("sees_all_collectives") for record in records):
        note += " The reductions are only those in PETSc's log."
    text = section(title, rows, f"{note} ![plot]({name}.png)")
    text += section("The model over the counts", list(methods.checked_rows(records)))
    return text + section("The model (not a measurement)", modelled)


def _write_study(records: Sequence[Record], machine: model.Machine, folder: Path) -> str:
    """Write the plot and the CSV file of one case on ascending rank counts, and return its sections of the report."""
    problem = records[0]["problem"]
    study = problem["suite"]
    words = (problem.get("problem", "mass"), f"{problem['dim']}D", f"p{problem['degree']}", str(problem["dofs"]))
    name = results.file_name(study, *words)
    title = f"{study}: {', '.join(words)} DOFs"
    if study in ("weak", "methods"):
        title += " a rank"
    if study == "methods":
        return _write_methods(records, name, title, folder)

    rows = _rows(records)
    note = f"![plot]({name}.png)"
    predicted = []
    if study == "communication":
        note = f"Messages, bytes and reductions are the busiest rank's, per iteration. {note}"
        if ranks_of(records[0]) == 1 and ranks_of(records[-1]) > 1:
            predicted = list(model.predictions(records[0], records[-1], machine))
        figure = _count_figure(title, rows, predicted)
    else:
        figure = _timing_figure(title, rows, weak=study == "weak")
    save(figure, folder / f"{name}.png")
    write_csv(folder / f"{name}.csv", rows)

    assumed = f"{model.DOFS:.0e} DOFs; a latency of {machine.latency:g} s and {machine.bandwidth:g} B/s are assumed."
    return section(title, rows, note) + section("Cost model (not a measurement)", predicted, assumed)


def write(records: Sequence[Record], machine: model.Machine, folder: Path) -> str:
    """Write report.md, and each study's plot and CSV file. Return the report."""
    text = "".join(_write_study(study, machine, folder) for study in by_case(records))
    results.write_text(folder / "report.md", text)
    return text
