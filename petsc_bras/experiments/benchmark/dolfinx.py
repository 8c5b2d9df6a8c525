"""Mass solves in DOLFINx. Collective on the world."""

import functools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

from ...frontends.attached import attach
from ...frontends.forms import elements_from_form
from ..campaign import Case
from ..repeats import interleaved, sample, timed
from ..results import Record
from .ratios import FAST

COMM = MPI.COMM_WORLD
RTOL, PERTURBATION = 1e-10, 0.15
_SOLVERS = {
    FAST: {"ksp_type": "bras", "pc_type": "bras", "pc_bras_factor": "never"},
    "ICC": {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "pc_type": "bjacobi", "sub_pc_type": "icc"},
}
_FAMILIES = {2: ("Lagrange", "RT", "BDM"), 3: ("Lagrange", "N1curl", "RT")}


def _unit_mesh(dim: int, n: int, comm: MPI.Intracomm) -> Any:
    domain = mesh.create_unit_square(comm, n, n) if dim == 2 else mesh.create_unit_cube(comm, n, n, n)
    points = domain.geometry.x[:, :dim]
    shifts = np.random.default_rng(0).uniform(-1, 1, ((n + 1) ** dim, dim))[domain.geometry.input_global_indices]
    points += PERTURBATION / n * shifts * (np.abs(points - 0.5) < 0.5 - 0.5 / n)
    return domain


def _space(family: str, degree: int, dim: int, n: int, comm: MPI.Intracomm = COMM) -> Any:
    return fem.functionspace(_unit_mesh(dim, n, comm), (family, degree))


class _Caller:
    """The projection of a random field, held at zero on one side."""

    def __init__(self, space: Any, label: str) -> None:
        field, v, dim = fem.Function(space), ufl.TestFunction(space), space.mesh.topology.dim - 1
        field.x.array[:] = np.random.default_rng(COMM.rank).standard_normal(len(field.x.array))
        field.x.scatter_forward()
        side = mesh.locate_entities_boundary(space.mesh, dim, lambda x: x[0] < 1e-9)
        self._bcs = [fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, dim, side))]
        self._forms, self._label = [ufl.inner(u, v) * ufl.dx for u in (ufl.TrialFunction(space), field)], label

    def _solve(self) -> None:
        options = _SOLVERS[self._label] | {"ksp_rtol": RTOL}
        self.problem = LinearProblem(*self._forms, bcs=self._bcs, petsc_options_prefix="mass_", petsc_options=options)
        if self._label == FAST:
            attach(self.problem.A, elements_from_form(self.problem.a, self._bcs))
        self.problem.solve()

    def first(self) -> float:
        vars(self).pop("problem", None)
        return timed(COMM, self._solve)[1]

    def again(self) -> float:
        return timed(COMM, lambda: self.problem.solver.solve(self.problem.b, self.problem.x))[1]

    def outcome(self) -> Record:
        problem, ksp = self.problem, self.problem.solver
        residual = (problem.A @ problem.x - problem.b).norm() / problem.b.norm()
        run = {"solver": self._label, "options": _SOLVERS[self._label], "iterations": ksp.its, "extra": {}}
        converged = ksp.is_converged and residual < 2 * RTOL
        return run | {"true_residual": residual, "converged": converged, "reason": str(ksp.reason)}


def dolfinx_case(family: str, degree: int, dim: int, dofs: int) -> Record:
    """A first call runs from the forms to the solution, and a repeated one is KSP.solve."""
    sides, candidates = np.arange(1, dim + 2), np.arange(1, 2 * dofs ** (1 / dim) + 2)
    counts = [_space(family, degree, dim, int(n), MPI.COMM_SELF).dofmap.index_map.size_global for n in sides]
    n = int(candidates[np.abs(np.polyval(np.polyfit(sides, counts, dim), candidates) - dofs).argmin()])
    _Caller(_space(family, degree, dim, 2), FAST).first()  # fills the compiler's cache
    space = _space(family, degree, dim, n)
    callers = {label: _Caller(space, label) for label in _SOLVERS}
    firsts = interleaved({label: caller.first for label, caller in callers.items()})
    repeated = interleaved({label: functools.partial(sample, caller.again) for label, caller in callers.items()})
    runs = [c.outcome() | {"samples": {"first": firsts[k], "repeated": repeated[k]}} for k, c in callers.items()]
    return {"dofs": space.dofmap.index_map.size_global, "runs": runs}


def cases(dofs: int) -> list[Case]:
    return [
        Case("dolfinx", dolfinx_case, {"family": family, "dim": dim, "degree": degree, "dofs": dofs})
        for dim, families in _FAMILIES.items()
        for family in families
        for degree in (2, 3)
    ]
