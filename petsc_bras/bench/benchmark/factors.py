"""Our factor beside CHOLMOD, MUMPS and PETSc's own Cholesky, on the same reduced matrices. It runs on one rank."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import BrasError
from ...core.inner import destroy, imposed
from ...core.probe import noise
from ...precond.direct import DirectFactor
from .. import selection
from ..campaign import Case, of_suite
from ..memory import Peak
from ..problems import mass
from ..repeats import Ratio, is_enough, median_of, sample, timed
from ..results import Record
from ..runs import Options
from ..tables import section
from ..timing import Bench
from .ratios import case_name

COMM = MPI.COMM_WORLD
REPEATS = 3
#: The totals are those of an ordering, a factorisation and so many solves.
COUNTS = (30, 1000)
#: PETSc's own factor is left out above this many DOFs in 3D, where it would take minutes.
MOST_DOFS_FOR_PETSC = 30_000
#: The stages of analysis after which we have each ordering.
_OURS = {"ours, minimum degree": 2, "ours, dissection": 3}
_PREFIX = "petsc_bras_factors_"
#: (family, dim, degree, DOFs)
_SPACES = (
    ("Lagrange", 2, 2, 100_000),
    ("Lagrange", 2, 4, 100_000),
    ("RT", 2, 2, 100_000),
    ("Lagrange", 3, 2, 25_000),
    ("N1curl", 3, 2, 50_000),
    ("RT", 3, 2, 100_000),
)
#: The seconds of "ordering", "factorisation" and "solve", and "peak_mb".
Times = dict[str, float]


def _solve_seconds(solve: Callable[[], object]) -> float:
    return sample(lambda: timed(COMM, solve)[1])


def _analyse(factor: DirectFactor, stages: int) -> float:
    """Do the first stages of the analysis, and return their seconds."""
    return sum(timed(COMM, factor.analyse)[1] for _ in range(stages) if factor.next_analysis() is not None)


def _time_ours(bench: Bench, stages: int) -> Times:
    with selection.mass_solver(bench) as (_, solver, factor):
        load = noise(solver.cells.size, 0)
        solution = np.zeros_like(load)
        peak = Peak(COMM)
        ordering = _analyse(factor, stages)
        _, factorisation = timed(COMM, factor.set_up)
        solve = _solve_seconds(functools.partial(factor.apply, load, solution, adjoint=False))
        return {"ordering": ordering, "factorisation": factorisation, "solve": solve, "peak_mb": peak.megabytes()}


def _reduced_matrix(bench: Bench) -> tuple[PETSc.Mat, float]:
    """Return the reduced matrix, and the seconds that its assembly has taken."""
    with selection.mass_solver(bench, {"bras_factor_pc_type": "none"}) as (_, _, factor):
        _analyse(factor, 2)
        _, seconds = timed(COMM, factor.set_up)
        matrix = factor.inner().getOperators()[0].copy()  # type: ignore[union-attr]
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix, seconds


def _time_package(matrix: PETSc.Mat, assembly: float, options: Options) -> Times:
    """The package orders in its own way. That takes the time by which a first set-up exceeds a second."""
    solution, load = matrix.createVecs()
    load.array[:] = noise(load.getLocalSize(), 0)
    peak = Peak(COMM)
    pc = PETSc.PC().create(COMM)
    pc.setOptionsPrefix(_PREFIX)
    pc.setOperators(matrix)
    with imposed(_PREFIX, options):
        pc.setFromOptions()
        _, first = timed(COMM, pc.setUp)
    matrix.stateIncrease()
    _, second = timed(COMM, pc.setUp)

    solve = _solve_seconds(functools.partial(pc.apply, load, solution))
    matrix_mb = matrix.getInfo()["nz_used"] * (load.array_r.itemsize + np.dtype(PETSc.IntType).itemsize) / 1e6
    megabytes = peak.megabytes() + matrix_mb
    destroy(pc, solution, load)
    ordering = max(first - second, 0)
    return {"ordering": ordering, "factorisation": assembly + second, "solve": solve, "peak_mb": megabytes}


def _run(label: str, repeats: Sequence[Times]) -> Record:
    samples = {key: [times[key] for times in repeats] for key in ("ordering", "factorisation", "solve")}
    for count in COUNTS:
        samples[f"total {count}"] = [t["ordering"] + t["factorisation"] + count * t["solve"] for t in repeats]
    return {"solver": label, "samples": samples, "extra": {"peak_mb": max(times["peak_mb"] for times in repeats)}}


def factors_case(family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time the factors of one reduced mass matrix in turn, and return the content of a result file."""
    if COMM.size > 1:
        raise BrasError("The comparison of the factors is on one rank. Add --ranks 1.")
    bench = selection.mass_bench(family, dim, degree, dofs)
    matrix, assembly = _reduced_matrix(bench)

    timers = {label: functools.partial(_time_ours, bench, stages) for label, stages in _OURS.items()}
    packages = mass.usable_factors(2 if dofs <= MOST_DOFS_FOR_PETSC else dim, COMM)
    for label, options in packages.items():
        timers[label] = functools.partial(_time_package, matrix, assembly, options)

    times: dict[str, list[Times]] = {label: [] for label in timers}
    spent = 0.0
    for repeat in range(REPEATS):
        for label, timer in timers.items():
            found, seconds = timed(COMM, timer)
            times[label].append(found)
            spent += seconds
        if is_enough(repeat + 1, spent):
            break
    matrix.destroy()
    return {"dofs": bench.system.space.dim(), "runs": [_run(label, repeats) for label, repeats in times.items()]}


def cases() -> Iterator[Case]:
    """Yield the cases of the suite "factors"."""
    for space in _SPACES:
        yield Case("factors", factors_case, dict(zip(("family", "dim", "degree", "dofs"), space, strict=True)))


def _speed_up(record: Record, count: int) -> Ratio:
    """Return the best package's total over our best."""
    kind = f"total {count}"
    runs = sorted(record["runs"], key=lambda run: median_of(run, kind))
    ours = next(run for run in runs if run["solver"] in _OURS)
    package = next(run for run in runs if run["solver"] not in _OURS)
    return Ratio.of(package["samples"][kind], ours["samples"][kind])


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield the table of each factor's stages, and that of the totals."""
    stages = []
    totals = []
    for record in of_suite(records, "factors"):
        start = {"case": case_name(record["problem"]), "DOFs": record["dofs"]}
        totals.append(start | {f"{count} solves": _speed_up(record, count) for count in COUNTS})
        for run in record["runs"]:
            row = start | {"factor": run["solver"]}
            row |= {f"{kind} (ms)": 1e3 * median_of(run, kind) for kind in ("ordering", "factorisation", "solve")}
            stages.append(row | {"peak (MB)": run["extra"]["peak_mb"]})
    yield section("Factors of the same reduced matrix", stages, "A package's factorisation includes the assembly.")
    yield section("Factors: the best package's total time over ours", totals)
