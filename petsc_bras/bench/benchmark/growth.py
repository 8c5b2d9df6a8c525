"""How time and memory change with the ranks, the DOFs and the memory limit. Collective on the world."""

import functools
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI

from ..calls import Caller
from ..campaign import Case, by_case, of_suite, ranks_of, runs_of
from ..problems import mass, meshes, mixed_poisson
from ..problems.system import System
from ..repeats import interleaved, median_of, sample
from ..results import Record
from ..runs import FAST, Options, Run, has_factorised
from ..tables import section
from .mass import stream_bandwidth
from .ratios import case_name

COMM = MPI.COMM_WORLD
#: The larger problem of the suite "growth" has so many times the DOFs.
GROWTH = 10
#: The memory limits, as parts of what the factor adds to the peak without one.
LIMITS = (0.25, 0.9, 1.25, 2.0)
#: Under a limit a solver makes up to so many solves, after which it would have chosen any factor that pays.
MOST_SOLVES = 100
_OURS: dict[str, Options] = {
    "mass": mass.SOLVERS[FAST] | mass.TOLERANCES,
    "mixed": mixed_poisson.BRAS_HYBRIDIZATION | mixed_poisson.TOLERANCES,
}
#: For each suite, (system, family, dim, degree, DOFs).
_CASES = {
    "factor-memory": (("mass", "N1curl", 3, 2, 60_000), ("mixed", "RT", 3, 2, 120_000)),
    "speed-up": (("mass", "Lagrange", 2, 2, 100_000), ("mass", "N1curl", 3, 2, 100_000), ("mass", "RT", 3, 2, 400_000)),
    "growth": (("mass", "Lagrange", 3, 2, 40_000), ("mixed", "RT", 2, 2, 50_000)),
}


def _mesh(system: str, family: str, dim: int, degree: int, dofs: int) -> Any:
    resolution = {"mass": mass.resolution, "mixed": mixed_poisson.resolution}[system]
    return meshes.unit_mesh(dim, resolution(family, degree, dim, dofs), perturb=meshes.PERTURBATION)


def _system(system: str, family: str, degree: int, mesh: Any) -> System:
    if system == "mass":
        return mass.mass_system(mesh, family, degree)
    return mixed_poisson.mixed_system(mesh, family, degree)


def _warm_caller(system: str, family: str, degree: int, mesh: Any, options: Options) -> Caller:
    """Return a solver with these further options, whose forms have been compiled."""
    make_system = functools.partial(_system, system, family, degree)
    small = Caller(
        functools.partial(make_system, meshes.unit_mesh(mesh.topological_dimension, 4)), _OURS[system] | options
    )
    small.first()
    small.destroy()
    return Caller(functools.partial(make_system, mesh), _OURS[system] | options)


def _outcome(label: str, caller: Caller) -> Run:
    return Run.of(label, caller.options, caller.ksp, caller.options["ksp_rtol"])


def factor_memory_case(system: str, family: str, dim: int, degree: int, dofs: int) -> Record:
    """Measure the worst rank's peak without a factor, with one, and under several limits."""
    mesh = _mesh(system, family, dim, degree, dofs)

    def measure(label: str, options: Options, solves: int) -> Run:
        caller = _warm_caller(system, family, degree, mesh, options)
        caller.first()
        for _ in range(solves - 1):
            if has_factorised(caller.ksp):
                break
            caller.again()
        peak = caller.peak.of_worst_rank()
        run = _outcome(label, caller)
        run.extra = {"peak_mb": peak, "factorised": has_factorised(caller.ksp)}
        caller.destroy()
        return run

    measure("", {"pc_bras_factor": "never"}, 1)  # The mesh keeps the maps that a first solver makes.
    never = measure("never", {"pc_bras_factor": "never"}, MOST_SOLVES)
    always = measure("always", {"pc_bras_factor": "always"}, 1)
    runs = [never, always]
    for part in LIMITS:
        limit = max(part * (always.extra["peak_mb"] - never.extra["peak_mb"]), 1)
        runs.append(measure(f"limit {part}", {"pc_bras_factor_memory": limit}, MOST_SOLVES))
    return {"dofs": _system(system, family, degree, mesh).space.dim(), "runs": [vars(run) for run in runs]}


def speed_up_case(system: str, family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time KSPSolve without a factor, in turn with a long dot product."""
    options = {"pc_bras_factor": "never", "ksp_bras_pairs": "never"}
    caller = _warm_caller(system, family, degree, _mesh(system, family, dim, degree, dofs), options)
    caller.first()
    times = interleaved(
        {"iteration": functools.partial(sample, caller.iteration), "dot": lambda: 1 / stream_bandwidth()}
    )
    run = _outcome(FAST, caller)
    run.samples["iteration"] = times["iteration"]
    caller.destroy()
    stream = 1 / statistics.median(times["dot"])
    return {"dofs": caller.solution.function_space().dim(), "stream_gbs": stream, "runs": [vars(run)]}


def growth_case(system: str, family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time a first solve with default options, in turn with one of GROWTH times the DOFs."""
    callers = {
        label: _warm_caller(system, family, degree, _mesh(system, family, dim, degree, size), {})
        for label, size in (("small", dofs), ("large", GROWTH * dofs))
    }

    def first_seconds(caller: Caller) -> float:
        caller.first()
        return caller.first_seconds[-1]

    times = interleaved({label: functools.partial(first_seconds, caller) for label, caller in callers.items()})
    runs = []
    for label, caller in callers.items():
        run = _outcome(label, caller)
        run.samples["first"] = times[label]
        run.extra = {"peak_mb": caller.peak_mb, "dofs": caller.solution.function_space().dim()}
        runs.append(vars(run))
        caller.destroy()
    return {"dofs": runs[0]["extra"]["dofs"], "runs": runs}


def cases() -> Iterator[Case]:
    """Yield the cases of these suites."""
    measures = {"factor-memory": factor_memory_case, "speed-up": speed_up_case, "growth": growth_case}
    for suite, rows in _CASES.items():
        for row in rows:
            yield Case(
                suite, measures[suite], dict(zip(("system", "family", "dim", "degree", "dofs"), row, strict=True))
            )


def _row_start(record: Record) -> Record:
    name = f"{record['problem']['system']}, {case_name(record['problem'])}"
    return {"case": name, "DOFs": record["dofs"], "ranks": ranks_of(record)}


def _peak(record: Record, label: str) -> float:
    return runs_of(record)[label]["extra"]["peak_mb"]


def _factor_row(record: Record, first: Record) -> Record:
    row = _row_start(record)
    row["never (MB)"] = _peak(record, "never")
    row["always (MB)"] = _peak(record, "always")
    row["over the fewest ranks'"] = _peak(record, "always") / _peak(first, "always")
    return row


def _limit_rows(record: Record) -> Iterator[Record]:
    for run in record["runs"]:
        limit = run["options"].get("pc_bras_factor_memory")
        if limit is not None:
            rise = run["extra"]["peak_mb"] - _peak(record, "never")
            row = _row_start(record) | {
                "limit (MB)": float(limit),
                "factor": "yes" if run["extra"]["factorised"] else "no",
            }
            yield row | {"rise over never (MB)": rise, "over the limit": rise / limit}


def _speed_up_row(record: Record, first: Record) -> Record:
    seconds = median_of(runs_of(record)[FAST], "iteration")
    gain = median_of(runs_of(first)[FAST], "iteration") / seconds
    stream_gain = record["stream_gbs"] / first["stream_gbs"]
    row = _row_start(record) | {"solve (ms)": 1e3 * seconds, "speed-up": gain, "a dot product's": stream_gain}
    return row | {"over that": gain / stream_gain}


def _growth_row(record: Record) -> Record:
    small, large = record["runs"]
    row = _row_start(record)
    row["first solve (s)"] = median_of(small, "first")
    row["growth in DOFs"] = large["extra"]["dofs"] / small["extra"]["dofs"]
    row["in time"] = median_of(large, "first") / median_of(small, "first")
    if small["extra"]["peak_mb"]:
        row["in memory"] = large["extra"]["peak_mb"] / small["extra"]["peak_mb"]
    return row


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield the tables of these suites."""
    memories = by_case(of_suite(records, "factor-memory"))
    yield section(
        "The worst rank's peak with a factor", [_factor_row(one, case[0]) for case in memories for one in case]
    )
    limits = [row for case in memories for record in case for row in _limit_rows(record)]
    yield section("The worst rank's peak under a limit", limits)
    gains = [_speed_up_row(record, case[0]) for case in by_case(of_suite(records, "speed-up")) for record in case[1:]]
    yield section("Speed-up of the iteration on several ranks", gains)
    yield section("Growth of a first solve", [_growth_row(record) for record in of_suite(records, "growth")])
