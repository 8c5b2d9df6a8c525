"""What the benchmark's tables are made of: names of cases, speed-ups, and their means."""

import statistics
from collections.abc import Iterator, Sequence

from ..campaign import ranks_of
from ..repeats import Ratio, samples_of
from ..results import Record
from ..tables import figures

FAST = "BRAS fast"
#: The numbers of solves to which the totals are taken.
COUNTS = (1, 3, 10, 30, 100, 300, 1000)
_NO_RATIOS = ("case", "ranks", "DOFs", "best peer")


def case_name(problem: Record) -> str:
    where = problem["mesh"].rpartition(" ")[0] if "mesh" in problem else f"{problem.get('dim', 2)}D"
    where = problem.get("shape", where)
    family = problem.get("family", "BDM" if "dim" in problem or "shape" in problem else "Q")
    detail = f", {problem['theta']} degrees" if "theta" in problem else ", weighted" if problem.get("variable") else ""
    return f"{where} {family} {problem['degree']}{detail}"


def fastest(record: Record, solvers: Sequence[str], kind: str) -> Record | None:
    runs = [run for run in record["runs"] if run["solver"] in solvers and run["converged"]]
    return min(runs, key=lambda run: statistics.median(samples_of(run, kind)), default=None)


def speed_up(record: Record, peers: Sequence[str], ours: str = FAST, kind: str = "iteration") -> Ratio | None:
    """The time of the fastest of the peers over ours."""
    peer, run = fastest(record, peers, kind), fastest(record, [ours], kind)
    return None if peer is None or run is None else Ratio.of(samples_of(peer, kind), samples_of(run, kind))


def row_start(record: Record) -> Record:
    return {"case": case_name(record["problem"]), "ranks": ranks_of(record), "DOFs": record["dofs"]}


def each_solver(record: Record) -> Record:
    return {
        run["solver"]: f"{run['iterations']}: {figures(run['setup_seconds'], 2)} + {figures(run['solve_seconds'])}"
        for run in record["runs"]
    }


def summary(groups: dict[str, list[Record]]) -> Iterator[Record]:
    """`groups` holds rows of tables."""
    keys = dict.fromkeys(key for rows in groups.values() for row in rows for key in row)
    for key in (key for key in keys if key not in _NO_RATIOS and not key.endswith(("(s)", "(MB)", "its"))):
        for name, rows in groups.items():
            if found := sorted((float(row[key]), row["case"]) for row in rows if row.get(key) is not None):
                ends = {end: f"{figures(found[k][0])} ({found[k][1]})" for end, k in (("least", 0), ("greatest", -1))}
                mean = statistics.geometric_mean(value for value, _ in found)
                yield {"ratio": key, "cases": f"{name} ({len(found)})", "geometric mean": mean, **ends}
