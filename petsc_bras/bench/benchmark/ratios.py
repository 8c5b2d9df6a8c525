"""What the benchmark's tables are made of: names of cases, speed-ups, and their means."""

import statistics
from collections.abc import Iterator, Sequence

from ..campaign import ranks_of, runs_of
from ..repeats import Ratio, median_of, samples_of
from ..results import Record
from ..runs import FAST
from ..tables import figures

#: The numbers of solves to which the totals are taken.
COUNTS = (1, 3, 10, 30, 100, 300, 1000)
#: The suites that call a KSP in DOLFINx. Their results can be reported without it.
DOLFINX_SUITES = ("stiff", "large-poisson", "heat", "under-cg", "dolfinx-hdg")


def case_name(problem: Record) -> str:
    """Return the name of a case in the tables, such as "2D RT 2"."""
    if "shape" in problem:
        domain = problem["shape"]
    elif "mesh" in problem:
        domain, _, _ = problem["mesh"].rpartition(" ")  # without the digest of its content
    else:
        domain = f"{problem.get('dim', 2)}D"

    if "family" in problem:
        family = problem["family"]
    elif "dim" in problem or "shape" in problem:  # mixed Poisson
        family = "BDM"
    else:  # the biharmonic system
        family = "Q"

    name = f"{domain} {family} {problem['degree']}"
    if "theta" in problem:
        return f"{name}, {problem['theta']} degrees"
    if problem.get("variable"):
        return f"{name}, weighted"
    return name


def peers_of(record: Record) -> list[str]:
    """Return the labels of all of a record's solvers but ours."""
    return [label for label in runs_of(record) if label != FAST]


def fastest(record: Record, solvers: Sequence[str], kind: str) -> Record | None:
    """Return the run of these solvers with the least time of this kind, or None if none of them converged."""
    runs = [run for run in record["runs"] if run["solver"] in solvers and run["converged"]]
    return min(runs, key=lambda run: median_of(run, kind), default=None)


def speed_up(record: Record, peers: Sequence[str], ours: str = FAST, kind: str = "iteration") -> Ratio | None:
    """Return the time of the fastest of the peers over ours, or None if either side has not converged."""
    peer = fastest(record, peers, kind)
    run = fastest(record, [ours], kind)
    if peer is None or run is None:
        return None
    return Ratio.of(samples_of(peer, kind), samples_of(run, kind))


def plotted(ratio: Ratio | None) -> float:
    """Return a ratio's median, or for a missing one NaN, which a plot leaves out."""
    if ratio is None:
        return float("nan")
    return ratio.median


def total_time(run: Record, kind: str, digits: int = 3) -> str:
    """Return a run's seconds for one kind of timing as text. A total that is extrapolated is marked."""
    seconds = figures(median_of(run, kind), digits)
    if kind.startswith("total ") and run["extra"]["solves_done"] < int(kind.removeprefix("total ")):
        return f"~{seconds}"
    return seconds


def ranges(groups: dict[str, list[Record]], columns: Sequence[str]) -> list[Record]:
    """Return a row for each group of rows, with the geometric mean and the range of each column of ratios."""
    summarised = []
    for name, rows in groups.items():
        if not rows:
            continue
        entries: Record = {"cases": name, "count": len(rows)}
        for column in columns:
            ratios = [float(row[column]) for row in rows if row[column] is not None]
            if ratios:
                entries[column] = Ratio(statistics.geometric_mean(ratios), min(ratios), max(ratios))
            if len(ratios) < len(rows):
                entries[column] = f"{entries.get(column, '')} without {len(rows) - len(ratios)} that failed"
        summarised.append(entries)
    return summarised


def row_start(record: Record) -> Record:
    """Return the first columns of a record's row."""
    return {"case": case_name(record["problem"]), "ranks": ranks_of(record), "DOFs": record["dofs"]}


def _holds_ratios(column: str) -> bool:
    return column not in ("case", "ranks", "DOFs", "best peer") and not column.endswith(("(s)", "(MB)", "its"))


def summary(groups: dict[str, list[Record]]) -> Iterator[Record]:
    """Yield the geometric mean and the extremes of each column of ratios, in each group of rows."""
    columns = dict.fromkeys(column for rows in groups.values() for row in rows for column in row)
    for column in filter(_holds_ratios, columns):
        for name, rows in groups.items():
            found = [(float(row[column]), row["case"]) for row in rows if row.get(column) is not None]
            if not found:
                continue
            least, least_case = min(found)
            greatest, greatest_case = max(found)
            yield {
                "ratio": column,
                "cases": f"{name} ({len(found)})",
                "geometric mean": statistics.geometric_mean(value for value, _ in found),
                "least": f"{figures(least)} ({least_case})",
                "greatest": f"{figures(greatest)} ({greatest_case})",
            }
