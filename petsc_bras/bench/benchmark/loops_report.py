"""The tables and the figures of the time loops."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ..campaign import of_suite, ranks_of, runs_of
from ..plots import grid, line, save
from ..repeats import Ratio, median_of
from ..replays import ELAPSED_EVERY
from ..results import Record
from ..tables import figures, section
from .ratios import FAST, case_name, fastest, peers_of, plotted, ranges, speed_up, total_time

#: The kinds of peer, with the solvers of which the best stands for each. Any other solver is a kept factor.
_ITERATIVE_PEERS = {"ICC": ("ICC",), "Fischer": ("Fischer 3", "Fischer 1"), "HybridizationPC": ("HybridizationPC",)}
_LEGEND = {
    "factor": "a kept factor ({})",
    "ICC": "CG with ICC, from the last solution",
    "Fischer": "CG with ICC and PETSc's Fischer guess",
}
#: Cases below this many DOFs are summarised apart.
SMALL_DOFS = 10_000
#: The figure of one loop shows the case with this name, or else the first.
PICTURED = "transport, 2D Lagrange 3"
_GROUPS = ("smooth", "rough", "smooth and small", "rough and small")
NOTE = "Seconds inside the solver, set-up included. A time with ~ is extrapolated from the solves that were done."


def _kind(record: Record) -> str:
    return f"total {record['solves']}"


def _speed_up(record: Record) -> Ratio | None:
    return speed_up(record, peers_of(record), FAST, _kind(record))


def _name(record: Record) -> str:
    problem = record["problem"]
    if problem["suite"] == "heat":
        return f"{case_name(problem)}, dt = {problem['step']} h^2"
    return f"{problem['scheme']}, {case_name(problem)}"


def _group(record: Record) -> str:
    if record["problem"]["suite"] == "heat":
        return "heat with steps of any length"
    state = record["problem"]["state"]
    if record["problem"]["dofs"] < SMALL_DOFS:
        return f"{state} and small"
    return state


def _best_time(record: Record, solvers: Sequence[str]) -> str | None:
    run = fastest(record, solvers, _kind(record))
    if run is None:
        return None
    return total_time(run, _kind(record))


def _kinds_of_peer(record: Record) -> dict[str, list[str]]:
    """Return the labels of each kind of peer."""
    if record["problem"]["suite"] == "heat":
        iterative = {label: [label] for label in sorted(peers_of(record)) if "Fischer" in label}
    else:
        iterative = {name: list(labels) for name, labels in _ITERATIVE_PEERS.items()}
    others = [label for labels in iterative.values() for label in labels]
    return {"factor": [label for label in peers_of(record) if label not in others]} | iterative


def _row(record: Record) -> Record:
    runs = runs_of(record)
    ours = runs[FAST]
    row = {"case": _name(record), "DOFs": record["dofs"], "ours (s)": total_time(ours, _kind(record))}
    for name, labels in _kinds_of_peer(record).items():
        row[f"{name} (s)"] = _best_time(record, labels)

    row["best peer"] = None
    row["speed-up"] = _speed_up(record)
    row["our its"] = ours["extra"]["iterations_per_solve"]
    row["our factor"] = {True: "yes", False: "no"}[ours["extra"]["factorised"]]
    row["peak (MB)"] = ours["extra"]["peak_mb"]
    if "ICC" in runs:
        row["ICC's (MB)"] = runs["ICC"]["extra"]["peak_mb"]
    best = fastest(record, peers_of(record), _kind(record))
    if best is not None:
        row["best peer"] = best["solver"]
        row["best peer's (MB)"] = best["extra"]["peak_mb"]
    return row


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield a table for each kind of state and each rank count, and then their summary."""
    groups: dict[str, list[Record]] = {}
    for record in sorted(of_suite(records, "loops", "heat"), key=ranks_of):
        groups.setdefault(f"{_group(record)}, {ranks_of(record)} rank(s)", []).append(_row(record))

    for name, rows in groups.items():
        yield section(f"Time loops: {name}", rows, NOTE)
    yield section("Time loops: geometric mean and range", ranges(groups, ["speed-up"]))


def _draw_one_loop(record: Record, path: Path) -> None:
    """Draw the elapsed time of our solver and of each kind of peer. An extrapolated part is dashed."""
    solves = record["solves"]
    runs = {"petsc-bras": runs_of(record)[FAST]}
    for name, labels in _kinds_of_peer(record).items():
        best = fastest(record, labels, _kind(record))
        if best is not None:
            runs[_LEGEND.get(name, name).format(best["solver"])] = best

    figure, axes = grid(1, 1, f"A real time loop: {_name(record)}, {record['dofs']:,} DOFs")
    figure.set_size_inches(7.5, 4.2)
    panel = axes[0, 0]
    for colour, (label, run) in enumerate(runs.items()):
        points = [(ELAPSED_EVERY * k, seconds) for k, seconds in enumerate(run["samples"]["elapsed"])]
        end = (solves, median_of(run, _kind(record)))
        style = {"color": f"C{colour}", "linewidth": 3 if run["solver"] == FAST else 1.5}
        line(panel, points, label, "-", **style)
        if points[-1][0] < solves:
            line(panel, [points[-1], end], None, "--", **style)
        panel.annotate(f" {figures(end[1], 2)} s", end, color=style["color"], verticalalignment="center")
    panel.set(xlabel="solves (dashed: extrapolated)", ylabel="seconds in the solver, set-up included")
    panel.set(xlim=(0, 1.1 * solves), ylim=(0, None))
    save(figure, path, legend_size="medium")


def _draw_heat(records: Sequence[Record], path: Path) -> None:
    """Draw the speed-up of each space's heat loop against the time step."""
    figure, axes = grid(1, 1, "Heat loops: the best stock solver's time over ours")
    figure.set_size_inches(6, 3.7)
    lines: dict[str, list[tuple[float, float]]] = {}
    for record in records:
        label = f"{case_name(record['problem'])}, {ranks_of(record)} rank(s)"
        lines.setdefault(label, []).append((float(record["problem"]["step"]), plotted(_speed_up(record))))
    for label, points in lines.items():
        line(axes[0, 0], points, label)
    axes[0, 0].axhline(1, color="black", linewidth=1)
    axes[0, 0].set(xlabel="dt / h^2", ylabel="times as fast", xscale="log", ylim=(0, None))
    save(figure, path)


def _draw_speed_ups(chosen: Sequence[Record], path: Path) -> None:
    """Draw each case's speed-up as a bar, with a panel for each rank count."""
    counts = list(dict.fromkeys(map(ranks_of, chosen)))
    figure, axes = grid(1, len(counts), "Time loops: the best stock solver's time over ours")
    figure.set_size_inches(6 * len(counts), 4.8)
    for ranks, panel in zip(counts, axes.flat, strict=True):
        some = [record for record in chosen if ranks_of(record) == ranks]
        for colour, group in enumerate(_GROUPS):
            places = [k for k, record in enumerate(some) if _group(record) == group]
            if places:
                ratios = [plotted(_speed_up(some[k])) for k in places]
                panel.barh(places, ratios, color=f"C{colour}", label=group)
        panel.axvline(1, color="black", linewidth=1)
        panel.set_yticks(range(len(some)), [_name(record) for record in some])
        panel.invert_yaxis()
        panel.set(title=f"{ranks} rank(s)", xlabel="times as fast")
    save(figure, path)


def draw(records: Sequence[Record], folder: Path) -> None:
    """Draw one loop from its start to its end, the speed-ups of all, and those of the heat loops."""
    loops = sorted(of_suite(records, "loops"), key=ranks_of)
    if loops:
        _draw_speed_ups(loops, folder / "loops-speed-up.png")
    with_times = [record for record in loops if "elapsed" in runs_of(record)[FAST]["samples"]]
    if with_times:
        pictured = next((record for record in with_times if _name(record) == PICTURED), with_times[0])
        _draw_one_loop(pictured, folder / "loops.png")
    if of_suite(records, "heat"):
        _draw_heat(of_suite(records, "heat"), folder / "heat.png")
