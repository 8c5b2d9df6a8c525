"""Our LinearProblem beside DOLFINx's own, on mass systems and on mixed Poisson. Collective on the world."""

import functools
import itertools
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from mpi4py import MPI

from ...core.inner import supplied
from ...solvers.linear_problem import LinearProblem
from .. import memory
from ..campaign import Case
from ..problems.dolfinx import size_of, unit_mesh, zero_on_one_side
from ..repeats import interleaved, sample, timed
from ..results import Record
from ..sizes import cells_to_a_side
from .ratios import FAST

COMM = MPI.COMM_WORLD
RTOL = 1e-10
DOFS = 500_000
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
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    },
}
_PREFIX = "benchmark_"
#: By dimension, the families of the mass systems, and those of the fluxes in mixed Poisson.
_FAMILIES: dict[int, tuple[str, ...]] = {2: ("Lagrange", "RT", "BDM"), 3: ("Lagrange", "N1curl", "RT")}
_FLUXES: dict[int, tuple[str, ...]] = {2: ("RT", "BDM"), 3: ("RT",)}


def _space(family: str, degree: int, dim: int, n: int, comm: MPI.Intracomm = COMM, *, mixed: bool) -> Any:
    domain = unit_mesh(dim, n, comm)
    element = basix.ufl.element(family, domain.basix_cell(), degree)
    if not mixed:
        return fem.functionspace(domain, element)
    potential = basix.ufl.element("DG", domain.basix_cell(), degree - 1)
    return fem.functionspace(domain, basix.ufl.mixed_element([element, potential]))


class _System:
    """The compiled forms of mixed Poisson, or of a projection that is zero on one side. The load is random."""

    def __init__(self, space: Any, *, mixed: bool) -> None:
        self.space = space
        self._field = fem.Function(space)
        self._rng = np.random.default_rng(COMM.rank)
        self.new_load()

        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        if mixed:
            sigma, p = ufl.split(u)
            tau, q = ufl.split(v)
            integrand = ufl.inner(sigma, tau) + ufl.inner(p, ufl.div(tau)) + ufl.inner(ufl.div(sigma), q)
            self.bcs = []
        else:
            integrand = ufl.inner(u, v)
            self.bcs = [zero_on_one_side(space)]
        self.forms = fem.form([integrand * ufl.dx, ufl.inner(self._field, v) * ufl.dx])

    def new_load(self) -> None:
        """Draw a load that is unrelated to the earlier ones, so that no initial guess can gain from those."""
        self._field.x.array[:] = self._rng.standard_normal(len(self._field.x.array))
        self._field.x.scatter_forward()


class _Caller:
    """One solver of the comparison, timed through its LinearProblem."""

    def __init__(self, system: _System, label: str, options: Record) -> None:
        self._system = system
        self._label = label
        self._options = options
        self._u = fem.Function(system.space)
        self.problem: Any = None

    def _create_and_solve(self) -> None:
        problem_class: Any = fem_petsc.LinearProblem
        if self._options["pc_type"].startswith("bras"):
            problem_class = LinearProblem
        self.problem = problem_class(
            *self._system.forms,
            bcs=self._system.bcs,
            u=self._u,
            petsc_options_prefix=_PREFIX,
            petsc_options=self._options,
        )
        with supplied(_PREFIX, self._options):  # DOLFINx takes them away before inner solvers can read them
            self.problem.solve()

    def first(self) -> float:
        """Return the seconds from the compiled forms to a solution, with a new problem."""
        self.problem = None
        peak = memory.Peak(COMM)
        _, seconds = timed(COMM, self._create_and_solve)
        self._peak_mb = peak.megabytes()
        return seconds

    def again(self) -> float:
        """Return the seconds of `problem.solve()` for a new load."""
        self._system.new_load()
        _, seconds = timed(COMM, self.problem.solve)
        return seconds

    def outcome(self, matrix: Any) -> Record:
        """Return the solver's row of the result file, without times. `matrix` is the one that DOLFINx assembled."""
        ksp = self.problem.solver
        residual = (matrix @ self.problem.x - self.problem.b).norm() / self.problem.b.norm()
        return {
            "solver": self._label,
            "options": self._options,
            "iterations": ksp.its,
            "extra": {"peak_mb": self._peak_mb},
            "true_residual": residual,
            "converged": ksp.is_converged and residual < 2 * RTOL,
            "reason": str(ksp.reason),
        }


def dolfinx_case(family: str, degree: int, dim: int, dofs: int, *, mixed: bool) -> Record:
    """Time first calls, and for a mass system repeated ones, and return the content of a result file."""
    make_space = functools.partial(_space, family, degree, dim, mixed=mixed)
    n = cells_to_a_side(lambda n: size_of(make_space(n, MPI.COMM_SELF)), dim, dofs)
    system = _System(make_space(n), mixed=mixed)
    solvers = _MASS_SOLVERS
    if mixed:
        solvers = _MIXED_SOLVERS
    callers = {label: _Caller(system, label, options) for label, options in solvers.items()}

    samples = {"first": interleaved({label: caller.first for label, caller in callers.items()})}
    if not mixed:
        samples["repeated"] = interleaved(
            {label: functools.partial(sample, caller.again) for label, caller in callers.items()}
        )

    _, peer = callers.values()
    runs = []
    for label, caller in callers.items():
        run = caller.outcome(peer.problem.A)
        run["samples"] = {kind: times[label] for kind, times in samples.items()}
        runs.append(run)
    return {"dofs": size_of(system.space), "runs": runs}


def _suite(name: str, families: dict[int, tuple[str, ...]], dofs: dict[int, int], *, mixed: bool) -> list[Case]:
    measure = functools.partial(dolfinx_case, mixed=mixed)
    return [
        Case(name, measure, {"family": family, "dim": dim, "degree": degree, "dofs": dofs[dim]})
        for dim in families
        for family, degree in itertools.product(families[dim], (2, 3))
    ]


def cases(dofs: int) -> list[Case]:
    """Return the mass and the mixed cases, with about so many DOFs."""
    mass = _suite("dolfinx-mass", _FAMILIES, {2: dofs, 3: dofs}, mixed=False)
    mixed = _suite("dolfinx-mixed", _FLUXES, {2: dofs, 3: round(dofs * MUMPS_SHARE)}, mixed=True)
    return mass + mixed


def reported_cases(dofs: int) -> list[Case]:
    """Return `cases`, and those of release 1.0, whose repeated call was KSP.solve on an assembled matrix."""
    earlier = [replace(case, suite="dolfinx") for case in cases(dofs) if case.suite == "dolfinx-mass"]
    return cases(dofs) + earlier
