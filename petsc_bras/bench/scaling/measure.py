"""Measurements on however many ranks the world has. Each returns the content of a result file, and is collective."""

import dataclasses
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import BrasError
from .. import blocks, replays
from ..benchmark import loops
from ..benchmark.ratios import FAST
from ..campaign import Case
from ..problems import mass, meshes
from ..repeats import REPEATS
from ..results import Record
from ..runs import Options
from ..timing import Bench, compare_warm
from .methods import methods_case

COMM = MPI.COMM_WORLD
STUDIES = ("strong", "weak", "communication", "methods")
PROBLEMS = ("mass", "time-loop", "mixed-poisson", "biharmonic")
FAMILY = "N1curl"
_SOLVERS = {
    "ICC": mass.SOLVERS["ICC"],
    "BRAS with CG": mass.SOLVERS["BRAS with CG"],
    "BRAS fast": mass.SOLVERS["BRAS fast"],
    "BRAS Chebyshev": mass.SOLVERS["BRAS fast"] | {"ksp_bras_method": "chebyshev"},
}
#: Costs per iteration are differences between solves of these lengths, in which those of a solve's two ends cancel.
_SHORT_SOLVE = 2
_LONG_SOLVE = 10
#: The cost of an initial guess changes from solve to solve, and so would not cancel.
_NO_GUESS = {"pc_bras_history": 0}
#: The solves of a time loop. Each rank holds its part of all their loads.
_LOOP_SOLVES = 100


def _time_loop_case(dim: int, degree: int, dofs: int) -> Record:
    """Time transport by SSPRK3, with our default solver and with CG, ICC and PETSc's own guess."""
    recording = loops.record_case("transport", "smooth", "Lagrange", dim, degree, dofs, _LOOP_SOLVES)
    solvers = loops.solvers_for(recording)
    runs = replays.compare(recording, {label: solvers[label] for label in (FAST, "Fischer 3")})
    return {"dofs": recording.system.space.dim(), "runs": [dataclasses.asdict(run) for run in runs]}


def timing_case(problem: str, dim: int, degree: int, dofs: int, weak: bool) -> Record:
    """Time the solvers of one of the PROBLEMS. With `weak`, `dofs` is for each rank."""
    if weak:
        dofs *= COMM.size
    if problem == "time-loop":
        return _time_loop_case(dim, degree, dofs)
    if problem == "mixed-poisson":
        return blocks.mixed_poisson_case(degree, dim, dofs, ("selfp-full", "triangular", "bras_hybridization"))
    if problem == "biharmonic":
        return blocks.biharmonic_case(degree, dofs, ("diagonal", "bras"), max_levels=2)
    mesh = mass.sized_mesh(FAMILY, degree, dim, dofs, meshes.PERTURBATION)
    solvers = {label: _SOLVERS[label] | mass.TOLERANCES for label in ("ICC", "BRAS fast", "BRAS Chebyshev")}
    return compare_warm(lambda on: mass.mass_system(on, FAMILY, degree), mesh, solvers)


def _cost_of_solve(bench: Bench, ksp: PETSc.KSP, iterations: int) -> dict[str, float]:
    """Return this rank's traffic, from PETSc's log, and the time of a solve with so many iterations."""
    ksp.setTolerances(rtol=0, atol=0, max_it=iterations)
    seconds = min(bench.solve(ksp) for _ in range(REPEATS))

    event = PETSc.Log.Event("KSPSolve")
    before = event.getPerfInfo()
    bench.solve(ksp)
    spent = {key: value - before[key] for key, value in event.getPerfInfo().items()}
    # The log counts each message twice: as it is sent, and as it is received.
    return {
        "messages": spent["numMessages"] / 2,
        "bytes": spent["messageLength"] / 2,
        "reductions": spent["numReductions"],
        "seconds": seconds,
    }


def _cost_of_iteration(bench: Bench, options: Options) -> dict[str, float]:
    """Return the busiest rank's traffic, and the time, for one iteration."""
    with bench.solver(options | _NO_GUESS) as ksp:
        if options.get("ksp_bras_method") == "chebyshev":  # it counts its steps, and needs no norm
            ksp.setNormType(PETSc.KSP.NormType.NONE)
        short = _cost_of_solve(bench, ksp, _SHORT_SOLVE)
        long = _cost_of_solve(bench, ksp, _LONG_SOLVE)
    iterations = _LONG_SOLVE - _SHORT_SOLVE
    return {key: COMM.allreduce((long[key] - short[key]) / iterations, op=MPI.MAX) for key in long}


def communication_case(dim: int, degree: int, dofs: int) -> Record:
    """Count the mass solvers' iterations, and the traffic in each.

    On one rank this also measures `overhead`, the time of an iteration on a mesh of a few cells.
    """
    if not PETSc.Log.isActive():
        PETSc.Log.begin()
    mesh = mass.sized_mesh(FAMILY, degree, dim, dofs, meshes.PERTURBATION)
    bench = Bench(mass.mass_system(mesh, FAMILY, degree))
    if COMM.size == 1:
        small_bench = Bench(mass.mass_system(meshes.small_like(mesh), FAMILY, degree))

    runs = []
    for label, options in _SOLVERS.items():
        run = bench.run(label, options | mass.TOLERANCES, once=True)
        run.extra = _cost_of_iteration(bench, options)
        if COMM.size == 1:
            run.extra["overhead"] = _cost_of_iteration(small_bench, options)["seconds"]
        runs.append(dataclasses.asdict(run))
    return {"dofs": bench.system.space.dim(), "runs": runs}


def case(study: str, problem: str, dim: int | None, degree: int, dofs: int) -> Case:
    """Return the case that the command's flags describe, or raise BrasError if they contradict each other."""
    if problem == "biharmonic":
        if dim == 3:
            raise BrasError("The biharmonic problem is two-dimensional. Leave out --dim.")
        dim = 2
    elif dim is None:
        dim = 3

    arguments: dict[str, Any] = {"dim": dim, "degree": degree, "dofs": dofs}
    if study in ("strong", "weak"):
        return Case(study, timing_case, {"problem": problem, **arguments, "weak": study == "weak"})
    if problem != "mass":
        raise BrasError(f"The {study} study is of mass solves. Leave out --problem.")
    if study == "methods":
        return Case(study, methods_case, {"family": FAMILY, **arguments})
    return Case(study, communication_case, arguments)
