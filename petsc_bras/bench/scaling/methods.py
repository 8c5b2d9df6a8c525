"""The memory and the traffic of the iteration and of each kind of factor: counted on a few ranks, and as a model."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from mpi4py import MPI
from petsc4py import PETSc

from ...native.plugin import SCALAR
from ...precond import costs
from ...precond.base import Cost
from ...precond.factor import forecast
from ...precond.factor.forecast import InterfaceCounts, Method
from ...solve.selector import LEAST_FACTOR_GAIN, cost_of
from ...solvers.selection import MEMORY
from .. import selection
from ..campaign import ranks_of, runs_of
from ..memory import Peak
from ..results import Record
from ..runs import Run
from ..selection import FACTORS
from ..tables import figures
from ..timing import Bench
from .traffic import Traffic, sees_all_collectives

COMM = MPI.COMM_WORLD
ITERATION = "iteration"
MODELLED_RANKS = (16, 64, 256, 1024, 10_000)
_STEPS = costs.INTERFACE_ITERATIONS
#: For each method and stage, the exchanges with the neighbours and the reductions, as counted on 4 ranks. A step of CG
#: on the interface has two of each. The iteration's own steps come on top, with two exchanges and one reduction each.
_PATTERNS = {
    ITERATION: {"set-up": (36, 70), "solve": (1, 7)},
    "factor, dense": {"set-up": (8, 70), "solve": (2, 8)},
    "factor, CG": {"set-up": (20 + 4 * _STEPS, 90 + 4 * _STEPS), "solve": (2 + 2 * _STEPS, 8 + 2 * _STEPS)},
    "factor, MUMPS": {"set-up": (18, 470), "solve": (3, 100)},
}


def _count(bench: Bench, label: str) -> tuple[Run | None, Record]:
    """Return the run of one method, and the sizes for the model. A factor's counts leave out those of the cells.

    There is no run of a factor whose forecast passes the default memory limit.
    """
    peak = Peak(COMM)
    traffic = Traffic()
    with selection.mass_solver(bench) as (ksp, solver, factor):
        extra = traffic.finish("set-up")
        sizes: Record = {"iteration_cost": solver.selector.iteration_cost}
        if label != ITERATION:
            peak = Peak(COMM)
            traffic = Traffic()
            selection.analyse(factor, FACTORS[label])
            sizes["interface"] = factor.analysis.interface._asdict()
            sizes["local"] = factor.analysis.costs.ours[1]._asdict()
            forecast_mb = cost_of(factor).memory / 1e6
            if forecast_mb > MEMORY.default:
                traffic.finish("set-up")  # An event that is left open would spoil the later counts.
                return None, sizes
            factor.set_up()
            extra = traffic.finish("set-up") | {"forecast_mb": forecast_mb}

        bench.solve(ksp)  # The first solve finishes the set-up.
        bench.system.set_load(1)
        with bench.system.rhs.dat.vec_ro as b, bench.solution.dat.vec_wo as x:
            traffic = Traffic()
            ksp.solve(b, x)
            extra |= traffic.finish("solve")
        extra["peak_mb"] = peak.of_worst_rank()
        run = Run.of(label, {}, ksp, ksp.rtol)
    run.extra = extra
    return run, sizes


def methods_case(family: str, dim: int, degree: int, dofs: int) -> Record:
    """Count each method on a mass matrix with `dofs` on each rank. Return the content of a result file. Collective."""
    if not PETSc.Log.isActive():
        PETSc.Log.begin()
    labels = [ITERATION, *FACTORS]
    small = selection.mass_bench(family, dim, degree, 300 * COMM.size)
    for label in labels:  # This compiles the forms, and lets MPI and the packages allocate their buffers.
        _count(small, label)

    bench = selection.mass_bench(family, dim, degree, dofs * COMM.size)
    content: Record = {"dofs": bench.system.space.dim(), "sees_all_collectives": sees_all_collectives(), "runs": []}
    for label in labels:
        run, sizes = _count(bench, label)
        if run is not None:
            content["runs"].append(dataclasses.asdict(run))
        content |= sizes
    return content


def _traffic(extra: Record) -> Record:
    """Return the columns of a run's traffic. The bytes are those of its messages and of its reductions."""
    columns = {}
    for stage in ("set-up", "solve"):
        columns[f"{stage} messages"] = round(extra[f"{stage} messages"])
        columns[f"{stage} kB"] = (extra[f"{stage} bytes"] + extra.get(f"{stage} reduced bytes", 0)) / 1e3
        columns[f"{stage} reductions"] = round(extra[f"{stage} reductions"])
    return columns


def counted_rows(record: Record) -> Iterator[Record]:
    """Yield a table's row for each method of a result."""
    for run in record["runs"]:
        row = {"method": run["solver"], "ranks": ranks_of(record), "iterations": run["iterations"]}
        yield row | {"peak (MB)": run["extra"]["peak_mb"]} | _traffic(run["extra"])


def modelled_traffic(label: str, size: InterfaceCounts, iterations: int) -> Record:
    """Return the model's columns of traffic for a method. `iterations` are those of the plain iteration.

    In an exchange, a rank sends one message to each neighbour, and one number for each DOF that it shares.
    """
    neighbours = min(size.ranks - 1, costs.USUAL_NEIGHBOURS)
    counts = {}
    for stage, (exchanges, reductions) in _PATTERNS[label].items():
        if label == ITERATION and stage == "solve":
            exchanges += 2 * iterations
            reductions += iterations
        counts[f"{stage} messages"] = exchanges * neighbours
        counts[f"{stage} bytes"] = exchanges * size.own * SCALAR.itemsize
        counts[f"{stage} reductions"] = reductions

    if FACTORS.get(label) is Method.DENSE:  # All ranks sum the whole matrix, and each load.
        counts["set-up reduced bytes"] = size.total**2 * SCALAR.itemsize
        counts["solve reduced bytes"] = size.total * SCALAR.itemsize
    elif FACTORS.get(label) is Method.PACKAGE:  # A rank's Schur complement goes to the owners of its rows.
        counts["set-up bytes"] += size.own**2 * SCALAR.itemsize
        counts["solve reduced bytes"] = 3 * size.total * SCALAR.itemsize
    return _traffic(counts)


def checked_rows(records: Sequence[Record]) -> Iterator[Record]:
    """Yield for each method the range of the model over the count, in the results on several ranks."""
    ratios: dict[str, dict[str, list[float]]] = {}
    for record in records:
        if ranks_of(record) == 1:
            continue
        size = InterfaceCounts(**record["interface"])
        for label, run in runs_of(record).items():
            modelled = modelled_traffic(label, size, run["iterations"])
            counted = _traffic(run["extra"])
            if label != ITERATION:
                modelled["peak"] = run["extra"]["forecast_mb"]
                counted["peak"] = run["extra"]["peak_mb"]
            for column, count in counted.items():
                if count:
                    ratios.setdefault(label, {}).setdefault(column, []).append(modelled[column] / count)

    for label, columns in ratios.items():
        ranges = {column: f"{figures(min(some), 2)} to {figures(max(some), 2)}" for column, some in columns.items()}
        yield {"method": label} | ranges


def modelled_rows(record: Record) -> Iterator[Record]:
    """Yield the forecast of each method, on more ranks that each have the worst rank's share of a result.

    Times and memory are the solver's own forecasts. Each DOF of the interface is taken to be shared by two ranks.
    """
    own = record["interface"]["own"]
    local = Cost(**record["local"])
    measured = ranks_of(record)
    limit = 1e6 * MEMORY.default
    iterations = runs_of(record)[ITERATION]["iterations"]
    for ranks in MODELLED_RANKS:
        iteration = record["iteration_cost"] - costs.iteration_messages(measured, own)
        iteration += costs.iteration_messages(ranks, own)
        iterating = iterations * iteration

        size = InterfaceCounts(ranks, math.ceil(ranks * own / 2), own, float(ranks) * own**2)
        choices = {
            method: forecast.total(local, forecast.interface(method, size, 1, has_mumps=True), Cost(0, iteration / 2))
            for method in FACTORS.values()
        }
        best, cost = forecast.best(choices.items(), limit)
        has_factor = cost.memory <= limit and LEAST_FACTOR_GAIN * cost.solve <= iterating

        chosen = best if has_factor else None
        for label in (ITERATION, *FACTORS):
            method = FACTORS.get(label)
            row: Record = {"method": label, "ranks": ranks, "chosen": "yes" if method is chosen else ""}
            if method is None:
                row["solve (ms)"] = iterating / 1e6
            else:
                row["solve (ms)"] = choices[method].solve / 1e6
                row["set-up (s)"] = choices[method].set_up / 1e9
                row["peak (MB)"] = choices[method].memory / 1e6
            yield row | modelled_traffic(label, size, iterations)
