"""Measurements on however many ranks the world has. Each returns the content of a result file, and is collective."""

import dataclasses

from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import BrasError
from .. import blocks
from ..campaign import Case
from ..problems import mass, meshes
from ..repeats import REPEATS
from ..results import Record
from ..timing import Bench, compare_warm

COMM = MPI.COMM_WORLD
STUDIES, PROBLEMS = ("strong", "weak", "communication"), ("mass", "mixed-poisson", "biharmonic")
FAMILY = "N1curl"
_SOLVERS = {
    "ICC": mass.SOLVERS["ICC"],
    "BRAS with CG": mass.SOLVERS["BRAS with CG"],
    "BRAS fast": mass.SOLVERS["BRAS fast"],
    "BRAS Chebyshev": mass.SOLVERS["BRAS fast"] | {"ksp_bras_method": "chebyshev"},
}
#: Costs per iteration are differences between solves of these lengths, in which those of a solve's two ends cancel.
_SHORT, _LONG = 2, 10
#: The cost of an initial guess changes from solve to solve, and so would not cancel.
_NO_GUESS = {"pc_bras_history": 0}


def timing_case(problem: str, dim: int, degree: int, dofs: int, weak: bool) -> Record:
    total = dofs * COMM.size if weak else dofs
    if problem == "mixed-poisson":
        return blocks.mixed_poisson_case(degree, dim, total, ("selfp-full", "triangular", "bras_hybridization"))
    if problem == "biharmonic":
        return blocks.biharmonic_case(degree, total, ("diagonal", "bras"), max_levels=2)
    mesh = mass.sized_mesh(FAMILY, degree, dim, total, meshes.PERTURBATION)
    solvers = {label: _SOLVERS[label] | mass.TOLERANCES for label in ("ICC", "BRAS fast", "BRAS Chebyshev")}
    return compare_warm(lambda on: mass.mass_system(on, FAMILY, degree), mesh, solvers)


def _per_iteration(bench: Bench, ksp: PETSc.KSP, *, counted: bool) -> dict[str, float]:
    """The busiest rank's traffic, from PETSc's log. Chebyshev is `counted`: it takes its steps without any norm."""
    if counted:
        ksp.setNormType(PETSc.KSP.NormType.NONE)
    event, totals = PETSc.Log.Event("KSPSolve"), []
    for steps in (_SHORT, _LONG):
        ksp.setTolerances(rtol=0, atol=0, max_it=steps)
        seconds = min(bench.solve(ksp) for _ in range(REPEATS))
        before = event.getPerfInfo()
        bench.solve(ksp)
        spent = {key: value - before[key] for key, value in event.getPerfInfo().items()}
        # The log counts each message twice: as it is sent, and as it is received.
        totals.append((spent["numMessages"] / 2, spent["messageLength"] / 2, spent["numReductions"], seconds))
    costs = zip(("messages", "bytes", "reductions", "seconds"), *totals, strict=True)
    return {key: COMM.allreduce((long - short) / (_LONG - _SHORT), op=MPI.MAX) for key, short, long in costs}


def communication_case(dim: int, degree: int, dofs: int) -> Record:
    """`overhead` is the time of an iteration on a mesh of a few cells."""
    if not PETSc.Log.isActive():
        PETSc.Log.begin()
    mesh = mass.sized_mesh(FAMILY, degree, dim, dofs, meshes.PERTURBATION)
    domains = (mesh, meshes.small_like(mesh)) if COMM.size == 1 else (mesh,)
    bench, *tiny = (Bench(mass.mass_system(on, FAMILY, degree)) for on in domains)
    runs = []
    for label, options in _SOLVERS.items():
        run, costs = bench.run(label, options | mass.TOLERANCES, once=True), []
        for problem in (bench, *tiny):
            with problem.solver(options | _NO_GUESS) as ksp:
                costs.append(_per_iteration(problem, ksp, counted="ksp_bras_method" in options))
        run.extra = costs[0] | ({"overhead": costs[1]["seconds"]} if tiny else {})
        runs.append(dataclasses.asdict(run))
    return {"dofs": bench.system.space.dim(), "runs": runs}


def case(study: str, problem: str, dim: int | None, degree: int, dofs: int) -> Case:
    if problem == "biharmonic" and dim == 3:
        raise BrasError("The biharmonic problem is two-dimensional. Leave out --dim.")
    arguments = {"dim": dim or (2 if problem == "biharmonic" else 3), "degree": degree, "dofs": dofs}
    if study != "communication":
        return Case(study, timing_case, {"problem": problem, **arguments, "weak": study == "weak"})
    if problem != "mass":
        raise BrasError("The communication study is of mass solves. Leave out --problem.")
    return Case(study, communication_case, arguments)
