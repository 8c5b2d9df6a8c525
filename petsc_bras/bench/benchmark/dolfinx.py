"""Our LinearProblem beside DOLFINx's own, on mass systems and on mixed Poisson. Collective on the world."""

import functools
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from mpi4py import MPI

from ...core.inner import supplied
from ...solvers.linear_problem import LinearProblem
from .. import memory
from ..campaign import Case
from ..repeats import interleaved, sample, timed
from ..results import Record
from .ratios import FAST

COMM = MPI.COMM_WORLD
RTOL, PERTURBATION = 1e-10, 0.15
#: In 3D MUMPS is given this part of the DOFs.
MUMPS_SHARE = 0.3
_ICC: Record = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "pc_type": "bjacobi", "sub_pc_type": "icc"}
_MASS_SOLVERS: dict[str, Record] = {
    FAST: {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": RTOL},
    "ICC": _ICC | {"ksp_rtol": RTOL},
}
_MIXED_SOLVERS: dict[str, Record] = {
    "bras_hybridization": {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": RTOL},
    "mumps": {
        **{"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
        "mat_mumps_icntl_14": 100,
    },
}
_FAMILIES = {2: ("Lagrange", "RT", "BDM"), 3: ("Lagrange", "N1curl", "RT")}
_FLUXES = {2: ("RT", "BDM"), 3: ("RT",)}


def _unit_mesh(dim: int, n: int, comm: MPI.Intracomm) -> Any:
    domain = mesh.create_unit_square(comm, n, n) if dim == 2 else mesh.create_unit_cube(comm, n, n, n)
    points = domain.geometry.x[:, :dim]
    shifts = np.random.default_rng(0).uniform(-1, 1, ((n + 1) ** dim, dim))[domain.geometry.input_global_indices]
    points += PERTURBATION / n * shifts * (np.abs(points - 0.5) < 0.5 - 0.5 / n)
    return domain


def _space(family: str, degree: int, dim: int, n: int, comm: MPI.Intracomm = COMM, *, mixed: bool) -> Any:
    domain = _unit_mesh(dim, n, comm)
    first, second = (
        basix.ufl.element(name, domain.basix_cell(), p) for name, p in ((family, degree), ("DG", degree - 1))
    )
    return fem.functionspace(domain, basix.ufl.mixed_element([first, second]) if mixed else first)


class _System:
    """The compiled forms. The load is that of a random field; a projection is held at zero on one side."""

    def __init__(self, space: Any, *, mixed: bool) -> None:
        field, u, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
        self._field = field
        self._rng = np.random.default_rng(COMM.rank)
        self.new_load()
        self.space, self.bcs, integrand = space, [], ufl.inner(u, v)
        if mixed:
            (sigma, p), (tau, q) = ufl.split(u), ufl.split(v)
            integrand = ufl.inner(sigma, tau) + ufl.inner(p, ufl.div(tau)) + ufl.inner(ufl.div(sigma), q)
        else:
            side = mesh.locate_entities_boundary(space.mesh, dim := space.mesh.topology.dim - 1, lambda x: x[0] < 1e-9)
            self.bcs = [fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, dim, side))]
        self.forms = fem.form([integrand * ufl.dx, ufl.inner(field, v) * ufl.dx])

    def new_load(self) -> None:
        """Draw a load that is unrelated to the earlier ones, so that no initial guess can gain from those."""
        self._field.x.array[:] = self._rng.standard_normal(len(self._field.x.array))
        self._field.x.scatter_forward()


class _Caller:
    def __init__(self, system: _System, label: str, options: Record) -> None:
        self._system, self._label, self._options = system, label, options
        self._u = fem.Function(system.space)

    def _solve(self) -> None:
        kind = LinearProblem if self._options["pc_type"].startswith("bras") else fem_petsc.LinearProblem
        settings: Record = {"petsc_options_prefix": "benchmark_", "petsc_options": self._options}
        self.problem = kind(*self._system.forms, bcs=self._system.bcs, u=self._u, **settings)
        with supplied("benchmark_", self._options):  # DOLFINx takes them away before inner solvers can read them
            self.problem.solve()

    def first(self) -> float:
        vars(self).pop("problem", None)
        peak, seconds = memory.Peak(COMM), timed(COMM, self._solve)[1]
        self._peak = peak.megabytes()
        return seconds

    def again(self) -> float:
        self._system.new_load()
        return timed(COMM, self.problem.solve)[1]

    def outcome(self, matrix: Any) -> Record:
        """By the matrix that DOLFINx has assembled."""
        problem, ksp = self.problem, self.problem.solver
        residual = (matrix @ problem.x - problem.b).norm() / problem.b.norm()
        run = {"solver": self._label, "options": self._options, "iterations": ksp.its, "extra": {"peak_mb": self._peak}}
        converged = ksp.is_converged and residual < 2 * RTOL
        return run | {"true_residual": residual, "converged": converged, "reason": str(ksp.reason)}


def dolfinx_case(family: str, degree: int, dim: int, dofs: int, *, mixed: bool) -> Record:
    """A first call runs from the compiled forms to the solution, and a repeated one is `problem.solve()` again."""
    space_of = functools.partial(_space, family, degree, dim, mixed=mixed)
    sides, candidates = np.arange(1, dim + 2), np.arange(1, 2 * dofs ** (1 / dim) + 2)
    counts = [space_of(int(n), MPI.COMM_SELF).dofmap.index_map.size_global for n in sides]
    n = int(candidates[np.abs(np.polyval(np.polyfit(sides, counts, dim), candidates) - dofs).argmin()])
    system, solvers = _System(space_of(n), mixed=mixed), _MIXED_SOLVERS if mixed else _MASS_SOLVERS
    _, peer = (callers := {label: _Caller(system, label, options) for label, options in solvers.items()}).values()
    timers = {"first": {label: caller.first for label, caller in callers.items()}}
    if not mixed:
        timers["repeated"] = {label: functools.partial(sample, caller.again) for label, caller in callers.items()}
    samples = {kind: interleaved(some) for kind, some in timers.items()}
    runs = [
        caller.outcome(peer.problem.A) | {"samples": {kind: some[label] for kind, some in samples.items()}}
        for label, caller in callers.items()
    ]
    return {"dofs": system.space.dofmap.index_map.size_global, "runs": runs}


def cases(dofs: int) -> list[Case]:
    suites = ("dolfinx-mass", False, _FAMILIES), ("dolfinx-mixed", True, _FLUXES)
    return [
        Case(
            suite,
            functools.partial(dolfinx_case, mixed=mixed),
            {
                "family": family,
                "dim": dim,
                "degree": p,
                "dofs": round(dofs * (MUMPS_SHARE if mixed and dim == 3 else 1)),
            },
        )
        for suite, mixed, families in suites
        for dim in families
        for family in families[dim]
        for p in (2, 3)
    ]


def reported_cases(dofs: int) -> list[Case]:
    """With those of release 1.0, whose repeated call was KSP.solve on an assembled matrix."""
    return [*cases(dofs), *(replace(case, suite="dolfinx") for case in cases(dofs) if case.suite == "dolfinx-mass")]
