"""The memory and the traffic of the iteration and of each kind of factor: counted on a few ranks, and as a model."""

import dataclasses
import math
from collections.abc import Iterator

from mpi4py import MPI
from petsc4py import PETSc

from ...precond import costs
from ...precond.base import Cost
from ...precond.factor import forecast
from ...precond.factor.forecast import InterfaceCounts
from ...solve.selector import LEAST_FACTOR_GAIN, cost_of
from ...solvers.selection import MEMORY
from .. import selection
from ..campaign import ranks_of, runs_of
from ..memory import Peak
from ..results import Record
from ..runs import Run
from ..selection import FACTORS
from ..timing import Bench
from .traffic import Traffic, sees_everything

COMM = MPI.COMM_WORLD
ITERATION = "iteration"
MODELLED_RANKS = (4, 16, 64, 256, 1024, 10_000)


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
                return None, sizes
            factor.set_up()
            extra = traffic.finish("set-up") | {"forecast_mb": forecast_mb}

        bench.solve(ksp)  # The first solve finishes the set-up.
        traffic = Traffic()
        bench.solve(ksp)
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
    content: Record = {"dofs": bench.system.space.dim(), "sees_everything": sees_everything(), "runs": []}
    for label in labels:
        run, sizes = _count(bench, label)
        if run is not None:
            content["runs"].append(dataclasses.asdict(run))
        content |= sizes
    return content


def counted_rows(record: Record) -> Iterator[Record]:
    """Yield a table's row for each method of a result."""
    for run in record["runs"]:
        extra = run["extra"]
        row = {"method": run["solver"], "ranks": ranks_of(record), "iterations": run["iterations"]}
        row |= {"peak (MB)": extra["peak_mb"], "forecast (MB)": extra.get("forecast_mb")}
        yield row | {key: value for key, value in extra.items() if key.startswith(("set-up", "solve"))}


def modelled_rows(record: Record) -> Iterator[Record]:
    """Yield the solver's own forecast for each method, on more ranks that each have the worst rank's share of a result.

    Each DOF of the interface is taken to be shared by two ranks.
    """
    own = record["interface"]["own"]
    local = Cost(**record["local"])
    measured = ranks_of(record)
    limit = 1e6 * MEMORY.default
    for ranks in MODELLED_RANKS:
        iteration = record["iteration_cost"] - costs.iteration_messages(measured, own)
        iteration += costs.iteration_messages(ranks, own)
        iterating = runs_of(record)[ITERATION]["iterations"] * iteration

        size = InterfaceCounts(ranks, math.ceil(ranks * own / 2), own, float(ranks) * own**2)
        choices = {
            method: forecast.total(local, forecast.interface(method, size, 1, has_mumps=True), Cost(0, iteration / 2))
            for method in FACTORS.values()
        }
        best, cost = forecast.best(choices.items(), limit)
        has_factor = cost.memory <= limit and LEAST_FACTOR_GAIN * cost.solve <= iterating

        start = {"ranks": ranks}
        yield {"method": ITERATION, **start, "solve (ms)": iterating / 1e6, "chosen": "" if has_factor else "yes"}
        for label, method in FACTORS.items():
            row = {"method": label, **start, "solve (ms)": choices[method].solve / 1e6}
            row["chosen"] = "yes" if has_factor and method is best else ""
            yield row | {"set-up (s)": choices[method].set_up / 1e9, "peak (MB)": choices[method].memory / 1e6}
