"""Stiff systems, heat loops and HDG in DOLFINx, beside PETSc's and hypre's solvers. Collective on the world.

These call the KSP directly, so each solver keeps its matrix and its set-up.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ...core.inner import destroy, gamg
from .. import many_solves, memory, replays
from ..campaign import Case
from ..problems import dolfinx as problems
from ..repeats import GIVEN_UP, timed
from ..results import Record
from ..runs import FAST, Options, Run, has_factorised, limit_iterations, set_up
from ..sizes import cells_to_a_side
from .ratios import COUNTS

COMM = MPI.COMM_WORLD
RTOL = replays.RTOL
HEAT_STEPS = 300
#: The time step of each kind of system, over h^2.
STEPS = {"short-step": 0.01, "step": 1e4, "steady": math.inf}
OURS: Options = {"mat_type": "matfree", "ksp_type": "bras", "pc_type": "bras", "ksp_rtol": RTOL}
_CONDENSATION: Options = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "bras_condensation",
    "condensed_ksp_rtol": RTOL,
}
_CG: Options = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": RTOL}
_FISCHER: Options = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "3,8"}
#: (system, family, dim, degree, DOFs)
_STIFF = (
    ("step", "Lagrange", 2, 1, 100_000),
    ("step", "Lagrange", 2, 2, 100_000),
    ("step", "Lagrange", 2, 4, 100_000),
    ("step", "Lagrange", 3, 2, 36_000),
    ("step", "Lagrange", 3, 3, 39_000),
    ("step", "elasticity", 2, 2, 60_000),
    ("step", "elasticity", 3, 2, 28_000),
    ("step", "N1curl", 3, 2, 30_000),
    ("steady", "Lagrange", 2, 3, 100_000),
    ("steady", "Lagrange", 3, 1, 30_000),
    ("steady", "Lagrange", 3, 2, 36_000),
    ("steady", "Lagrange", 3, 4, 36_000),
)
#: (dim, degree, DOFs) of the heat loops, and their time steps over h^2.
_HEAT = ((2, 2, 60_000), (3, 3, 30_000))
_HEAT_STEPS = ("0.01", "1", "100", "10000")
#: (family, dim, degree, DOFs) of the first solves by PETSc's CG.
_UNDER_CG = (("Lagrange", 2, 3, 100_000), ("RT", 2, 2, 100_000), ("Lagrange", 3, 3, 50_000), ("N1curl", 3, 3, 30_000))
#: (dim, degree, DOFs)
_HDG = ((2, 1, 100_000), (2, 3, 100_000), (3, 2, 40_000))


class _Solver:
    """A KSP in a comparison of many solves."""

    def __init__(self, label: str, options: Options, system: problems.System) -> None:
        self._label = label
        self._options = options
        self._system = system
        self._stack = contextlib.ExitStack()
        self._x = PETSc.Vec().createMPI((len(system.is_loaded), None), comm=COMM)
        self._x.set(1)  # so that its pages are not counted in the solver's memory
        self._b = self._x.copy()

    def _create(self) -> None:
        self._matrix = self._system.assemble(self._options)
        self._ksp = self._stack.enter_context(problems.new_ksp(self._options))
        self._ksp.setOperators(self._matrix)
        set_up(self._ksp)

    def first(self, limit: float) -> float:
        self._solves = 0
        self._peak = memory.Peak(COMM)
        _, seconds = timed(COMM, self._create)
        if math.isfinite(limit) and self._ksp.getType() == "cg":
            limit_iterations(self._ksp, limit, self.again)
            self._solves = 0
        return seconds + self.again()

    def again(self) -> float:
        self._b.array[:] = self._system.random_load(self._solves)
        self._solves += 1
        _, seconds = timed(COMM, lambda: self._ksp.solve(self._b, self._x))
        return seconds

    def has_converged(self) -> bool:
        return self._ksp.is_converged

    def finish(self) -> Run:
        peak = self._peak.megabytes()
        run = Run.of(self._label, self._options, self._ksp, RTOL)
        run.extra["peak_mb"] = peak
        if self._label == FAST:
            run.extra["factorised"] = has_factorised(self._ksp)
        elif self._ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            run.reason = GIVEN_UP
        self._stack.close()
        destroy(self._matrix)
        return run


def boomeramg(dim: int) -> Options:
    """Return BoomerAMG with the sparse coarsening and interpolation that suit large problems.

    In 3D the first coarsening is aggressive. That takes up to twice the iterations, on much sparser coarse levels.
    """
    settings = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": {2: 0.25, 3: 0.5}[dim]}
    settings |= {"relax_type_down": "l1-Gauss-Seidel", "relax_type_up": "backward-l1-Gauss-Seidel", "no_CF": True}
    settings |= {"agg_nl": int(dim == 3), "agg_num_paths": 2}
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{name}": value for name, value in settings.items()}


def _factor(package: str) -> Options:
    return {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": package}


def _factors(dim: int) -> dict[str, Options]:
    """Return the kept factors that are worth timing, with the one that is made soonest first."""
    if COMM.size > 1 or not PETSc.Sys.hasExternalPackage("cholmod"):
        return {"MUMPS": _factor("mumps")}
    factors = {"CHOLMOD": _factor("cholmod")}
    if dim == 2 and PETSc.Sys.hasExternalPackage("metis"):
        factors["Cholesky"] = _factor("petsc") | {"pc_factor_mat_ordering_type": "metisnd"}
    return factors


def _iterative(family: str, dim: int) -> dict[str, Options]:
    """Return CG with each stock preconditioner. Plain multigrid does not suit H(curl) or H(div)."""
    solvers = {}
    if family in ("Lagrange", "elasticity"):
        if PETSc.Sys.hasExternalPackage("hypre"):
            solvers["BoomerAMG"] = _CG | boomeramg(dim)
            if dim == 3:
                solvers["BoomerAMG (not aggressive)"] = solvers["BoomerAMG"] | {"pc_hypre_boomeramg_agg_nl": 0}
        solvers["GAMG"] = _CG | gamg(aggressive=True)
    solvers["ICC"] = _CG | {"pc_type": "bjacobi", "sub_pc_type": "icc"}
    return solvers


def _side(count: Callable[[Any], int], dim: int, dofs: int) -> int:
    """Return the cells to a side of the unit mesh for which `count(mesh)` is nearest to `dofs`."""
    return cells_to_a_side(lambda n: count(problems.unit_mesh(dim, n, MPI.COMM_SELF)), dim, dofs)


def _space_and_width(family: str, dim: int, degree: int, dofs: int) -> tuple[Any, float]:
    n = _side(lambda domain: problems.size_of(problems.stiff_space(family, degree, domain)), dim, dofs)
    return problems.stiff_space(family, degree, problems.unit_mesh(dim, n, COMM)), 1 / n


def _stiff_system(system: str, family: str, dim: int, degree: int, dofs: int) -> problems.System:
    space, width = _space_and_width(family, dim, degree, dofs)
    return problems.stiff_system(space, family, STEPS[system] * width**2)


def _compare(
    make_system: Callable[[int], problems.System], dofs: int, solvers: dict[str, Options], counts: Sequence[int]
) -> Record:
    """Return the content of a result file. A small system comes first, so that no library is loaded in a timing."""
    small = make_system(min(dofs, 1000))
    for label, options in solvers.items():
        solver = _Solver(label, options, small)
        solver.first(math.inf)
        solver.finish()

    system = make_system(dofs)
    runs = many_solves.compare({label: _Solver(label, options, system) for label, options in solvers.items()}, counts)
    return {"dofs": COMM.allreduce(len(system.is_loaded)), "runs": [dataclasses.asdict(run) for run in runs]}


def stiff_case(system: str, family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time up to 1000 solves of one of the STEPS, by us and by every peer."""
    solvers = {FAST: OURS} | _factors(dim) | _iterative(family, dim)
    return _compare(lambda size: _stiff_system(system, family, dim, degree, size), dofs, solvers, COUNTS)


def large_poisson_case(family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time a first and a repeated solve of Poisson's equation, by us and by BoomerAMG."""
    solvers = {FAST: OURS, "BoomerAMG": _CG | boomeramg(dim)}
    return _compare(lambda size: _stiff_system("steady", family, dim, degree, size), dofs, solvers, (1, 2))


def under_cg_case(family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time the first solve of a short step by PETSc's CG: with BRAS and no matrix, and with Jacobi."""
    solvers = {FAST: _CG | {"mat_type": "matfree", "pc_type": "bras"}, "Jacobi": _CG | {"pc_type": "jacobi"}}
    return _compare(lambda size: _stiff_system("short-step", family, dim, degree, size), dofs, solvers, (1,))


def hdg_case(system: str, family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time up to 30 solves of HDG, by static condensation and by a kept factor of the whole system."""

    def make_system(size: int) -> problems.System:
        n = _side(lambda domain: sum(map(problems.size_of, problems.hdg_spaces(degree, domain)[:2])), dim, size)
        return problems.hdg_system(degree, problems.unit_mesh(dim, n, COMM))

    solvers = {FAST: _CONDENSATION}
    for name, ordering in (("AMF", 2), ("ND", 5)):
        solvers[f"MUMPS ({name})"] = _factor("mumps") | {"mat_mumps_icntl_7": ordering, "mat_mumps_icntl_14": 100}
    return _compare(make_system, dofs, solvers, (1, 30))


def _heat_loop(step: str, dim: int, degree: int, dofs: int, steps: int) -> problems.HeatLoop:
    space, width = _space_and_width("Lagrange", dim, degree, dofs)
    return problems.heat_loop(space, float(step) * width**2, steps, next(iter(_factors(dim).values())))


def heat_case(family: str, dim: int, degree: int, step: str, dofs: int) -> Record:
    """Time a heat loop whose time step is `step` times h^2. The iterative peers have PETSc's Fischer guess."""
    stock = _iterative(family, dim)
    labels = [label for label in ("BoomerAMG", "GAMG", "ICC") if label in stock]
    iterative = [(f"{label} with Fischer", stock[label] | _FISCHER) for label in labels]
    if float(step) <= 1:  # The likely winner comes first, and sets the time to beat.
        iterative.reverse()
    solvers = {FAST: OURS} | _factors(dim) | dict(iterative)

    small = _heat_loop(step, dim, degree, min(dofs, 1000), 2)
    for options in solvers.values():
        replays.replay(small, options)
    loop = _heat_loop(step, dim, degree, dofs, HEAT_STEPS)
    runs = [dataclasses.asdict(run) for run in replays.compare(loop, solvers)]
    return {"dofs": loop.matrix.getSize()[0], "solves": HEAT_STEPS, "runs": runs}


def cases() -> Iterator[Case]:
    """Yield the cases of all these suites."""
    space = ("family", "dim", "degree", "dofs")
    for system, *row in _STIFF:
        yield Case("stiff", stiff_case, {"system": system} | dict(zip(space, row, strict=True)))
    for degree in (2, 3, 4):
        yield Case("large-poisson", large_poisson_case, dict(zip(space, ("Lagrange", 3, degree, 10**6), strict=True)))
    for dim, degree, dofs in _HEAT:
        for step in _HEAT_STEPS:
            arguments = {"family": "Lagrange", "dim": dim, "degree": degree, "step": step, "dofs": dofs}
            yield Case("heat", heat_case, arguments)
    for sample in _UNDER_CG:
        yield Case("under-cg", under_cg_case, dict(zip(space, sample, strict=True)))
    for sizes in _HDG:
        yield Case("dolfinx-hdg", hdg_case, {"system": "HDG"} | dict(zip(space, ("DG", *sizes), strict=True)))
