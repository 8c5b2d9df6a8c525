"""Measure the constants of the cost model: time real work, and fit the model's formulas to it. It runs on one rank."""

import dataclasses
import functools
import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
from mpi4py import MPI
from petsc4py import PETSc

from ..core.probe import noise
from ..precond import bras, costs
from ..precond.direct import DirectFactor
from ..precond.factor import forecast
from ..solve.history import History
from ..solve.mass import MassSolver
from . import selection
from .repeats import best_time, timed
from .results import Record
from .timing import Bench

COMM = MPI.COMM_WORLD
#: (family, dim, degree, a multiple of the DOFs that were asked for)
SPACES = (
    ("Lagrange", 2, 1, 1),
    ("Lagrange", 2, 2, 1),
    ("Lagrange", 2, 3, 0.05),
    ("Lagrange", 2, 4, 1),
    ("RT", 2, 2, 1),
    ("Lagrange", 3, 2, 0.3),
    ("N1curl", 3, 2, 0.3),
    ("RT", 3, 2, 0.5),
)
#: The time of an iteration is the difference between solves with so many.
SHORT_SOLVE = 2
LONG_SOLVE = 12
HISTORY = 16
#: The fit weighs a relative change of a constant by this, beside a relative error of a time. So a constant that the
#: samples hardly determine stays near its value.
STIFFNESS = 0.1


class Sample(NamedTuple):
    """One piece of work that has been timed."""

    case: str
    work: str
    nanoseconds: float
    #: For each constant, how many times the model counts it in this work.
    counts: dict[str, float]


def counts_of(predict: Callable[[], float]) -> dict[str, float]:
    """Return how many times a prediction counts each constant. All predictions are linear in them."""
    table = vars(costs.MACHINE)
    present = dict(table)
    counts = {}
    try:
        for name in present:
            table.update(dict.fromkeys(present, 0.0) | {name: 1.0})
            counts[name] = predict()
    finally:
        table.update(present)
    return counts


def _iteration_seconds(bench: Bench, ksp: PETSc.KSP) -> float:
    times = []
    for iterations in (SHORT_SOLVE, LONG_SOLVE):
        ksp.setTolerances(rtol=0, atol=0, max_it=iterations)
        times.append(statistics.median(bench.solve(ksp) for _ in range(5)))
    return (times[1] - times[0]) / (LONG_SOLVE - SHORT_SOLVE)


def _guess_seconds(ksp: PETSc.KSP, solver: MassSolver) -> float:
    """Return the mean time of a projection and of the update of a full history."""
    size = solver.cells.size
    history = History(size, HISTORY, ksp)
    guess = np.append(noise(size, 0), 0)
    times = []
    for step in range(2 * HISTORY):
        vector = np.append(noise(size, step), 0)
        _, adding = timed(COMM, functools.partial(history.add, vector, vector, None))
        _, projecting = timed(COMM, functools.partial(history.project, vector, guess))
        times.append(adding + projecting)
    return statistics.fmean(times[HISTORY:])


def _factor_work(factor: DirectFactor, size: int) -> Iterator[tuple[str, float, Callable[[], float]]]:
    """Yield the name, the seconds and the prediction of each stage of a factor."""
    analysis = factor.analysis
    yield "graph", timed(COMM, factor.analyse)[1], lambda: forecast.graph_analysis(analysis.size).set_up
    seconds = timed(COMM, factor.analyse)[1]
    yield "minimum degree", seconds, lambda: forecast.ordering(analysis.size, dissection=False).set_up
    if factor.next_analysis() is not None:
        seconds = timed(COMM, factor.analyse)[1]
        yield "dissection", seconds, lambda: forecast.ordering(analysis.size, dissection=True).set_up

    assert analysis.plan is not None
    predict = functools.partial(forecast.local_factor, analysis.size, analysis.plan.counts, 1)
    yield "factorisation", timed(COMM, factor.set_up)[1], lambda: predict().set_up
    load = noise(size, 0)
    solve = functools.partial(factor.apply, load, np.zeros_like(load), adjoint=False)
    yield "substitution", best_time(COMM, solve), lambda: predict().solve


def _samples_of(family: str, dim: int, degree: int, dofs: int) -> Iterator[Sample]:
    bench = selection.mass_bench(family, dim, degree, dofs)
    case = f"{dim}D {family} {degree}, {bench.system.space.dim():,} DOFs"
    with selection.mass_solver(bench) as (ksp, solver, factor):
        size = solver.cells.size
        counts = counts_of(lambda: bras.iteration_cost(solver.cells))
        yield Sample(case, "iteration", 1e9 * _iteration_seconds(bench, ksp), counts)
        counts = counts_of(lambda: costs.history(size, HISTORY))
        yield Sample(case, "history", 1e9 * _guess_seconds(ksp, solver), counts)
        for work, seconds, predict in _factor_work(factor, size):
            yield Sample(case, work, 1e9 * seconds, counts_of(predict))


def measure(dofs: int) -> list[Sample]:
    """Time each kind of work on mass matrices of up to about so many DOFs."""
    samples: list[Sample] = []
    for family, dim, degree, multiple in SPACES:
        samples.extend(_samples_of(family, dim, degree, int(multiple * dofs)))
    return samples


def fit(samples: Sequence[Sample]) -> dict[str, float]:
    """Return the non-negative constants with the least relative errors. Those that no sample counts are left out."""
    present = dataclasses.asdict(costs.MACHINE)
    names = [name for name in present if any(sample.counts[name] for sample in samples)]

    # The unknowns are the factors by which the constants change. Each row is one sample's prediction over its time.
    shares = np.array([[s.counts[name] * present[name] / s.nanoseconds for name in names] for s in samples])
    common_factor = 1 / np.median(shares.sum(axis=1))
    matrix = np.vstack([shares, STIFFNESS * np.eye(len(names)) / common_factor])
    wanted = np.append(np.ones(len(samples)), np.full(len(names), STIFFNESS))
    factors, _ = scipy.optimize.nnls(matrix, wanted)
    return {name: float(factor * present[name]) for name, factor in zip(names, factors, strict=True)}


def sample_rows(samples: Sequence[Sample], fitted: dict[str, float]) -> Iterator[Record]:
    """Yield a table's row for each sample, with its predictions by the present constants and by the fitted ones."""
    tables = {"present": dataclasses.asdict(costs.MACHINE), "fitted": fitted}
    for sample in samples:
        row: Record = {"case": sample.case, "work": sample.work, "measured (ms)": sample.nanoseconds / 1e6}
        for title, constants in tables.items():
            row[f"{title} (ms)"] = sum(value * sample.counts[name] for name, value in constants.items()) / 1e6
        yield row
