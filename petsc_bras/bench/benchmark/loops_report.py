"""The table and the figure of the time loops."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from ..campaign import of_suite, ranks_of, runs_of
from ..plots import grid, save
from ..repeats import Ratio, median_of
from ..results import Record
from ..tables import figures, section
from .ratios import FAST, case_name, fastest, peers_of, plotted, speed_up, summary

#: The kinds of peer, with the solvers of which the best stands for each. Any other solver is a kept factor.
_ITERATIVE_PEERS = {"ICC": ("ICC",), "Fischer": ("Fischer 3", "Fischer 1"), "HybridizationPC": ("HybridizationPC",)}
#: Cases below this many DOFs are summarised apart.
SMALL_DOFS = 10_000
_GROUPS = ("smooth", "rough", "smooth and small", "rough and small")
NOTE = "Seconds inside the solver, set-up included. A time with ~ is extrapolated from the solves that were done."


def _kind(record: Record) -> str:
    return f"total {record['solves']}"


def _speed_up(record: Record) -> Ratio | None:
    return speed_up(record, peers_of(record), FAST, _kind(record))


def _name(record: Record) -> str:
    return f"{record['problem']['scheme']}, {case_name(record['problem'])}"


def _group(record: Record) -> str:
    state = record["problem"]["state"]
    if record["problem"]["dofs"] < SMALL_DOFS:
        return f"{state} and small"
    return state


def total_time(run: Record, solves: int) -> str:
    """Return a run's total seconds as text, marked if they are extrapolated."""
    seconds = figures(median_of(run, f"total {solves}"))
    if run["extra"]["solves_done"] < solves:
        return f"~{seconds}"
    return seconds


def _best_time(record: Record, solvers: Sequence[str]) -> str | None:
    run = fastest(record, solvers, _kind(record))
    if run is None:
        return None
    return total_time(run, record["solves"])


def _row(record: Record) -> Record:
    runs = runs_of(record)
    ours = runs[FAST]
    row = {"case": _name(record), "DOFs": record["dofs"], "ours (s)": total_time(ours, record["solves"])}

    others = [label for labels in _ITERATIVE_PEERS.values() for label in labels]
    row["factor (s)"] = _best_time(record, [label for label in peers_of(record) if label not in others])
    for name, labels in _ITERATIVE_PEERS.items():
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


def _chosen(records: Sequence[Record]) -> list[Record]:
    return sorted(of_suite(records, "loops"), key=ranks_of)


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield a table for each kind of state and each rank count, and then their summary."""
    groups: dict[str, list[Record]] = {}
    for record in _chosen(records):
        groups.setdefault(f"{_group(record)}, {ranks_of(record)} rank(s)", []).append(_row(record))

    speed_ups = {}
    for name, rows in groups.items():
        yield section(f"Time loops: {name}", rows, NOTE)
        speed_ups[name] = [{"case": row["case"], "speed-up": row["speed-up"]} for row in rows]
    yield section("Time loops: summary", list(summary(speed_ups)))


def draw(records: Sequence[Record], folder: Path) -> None:
    """Draw each case's speed-up as a bar, with a panel for each rank count."""
    chosen = _chosen(records)
    if not chosen:
        return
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
    save(figure, folder / "loops.png")
