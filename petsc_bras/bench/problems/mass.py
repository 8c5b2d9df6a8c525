"""The mass system (w u, v) = f."""

from typing import Any

import firedrake as fd
from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import BrasError
from . import meshes
from .system import System, random_rhs


def function_space(mesh: Any, family: str, degree: int) -> Any:
    try:
        return fd.FunctionSpace(mesh, family, degree)
    except (ValueError, NotImplementedError) as error:
        raise BrasError(
            f"There is no {family} element of degree {degree} on {mesh.ufl_cell().cellname} cells ({error}). "
            "Choose another --family: Q and RTCF are for quadrilaterals, and Lagrange suits every cell."
        ) from None


def resolution(family: str, degree: int, dim: int, dofs: float) -> int:
    return meshes.resolution(lambda mesh: function_space(mesh, family, degree).dim(), dim, dofs)


def sized_mesh(family: str, degree: int, dim: int, dofs: float, perturb: float) -> Any:
    """The unit mesh of simplices on which the space has about `dofs` DOFs."""
    return meshes.unit_mesh(dim, resolution(family, degree, dim, dofs), perturb=perturb)


def smooth_weight(mesh: Any) -> Any:
    """A field between 1/e and e that varies inside cells, so that no two element matrices are alike."""
    x = fd.SpatialCoordinate(mesh)
    return fd.Function(fd.FunctionSpace(mesh, "Lagrange", 1)).interpolate(fd.exp(fd.sin(7 * x[0]) * fd.cos(5 * x[1])))


def mass_system(mesh: Any, family: str, degree: int, weight: Any = 1) -> System:
    space = function_space(mesh, family, degree)
    return System(weight * fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, random_rhs(space))


def projection(mesh: Any, family: str, degree: int, *, held: bool = True) -> System:
    """The projection of a seeded random field, which may be held at zero on one side."""
    space = function_space(mesh, family, degree)
    field, v = fd.Function(space, val=random_rhs(space).dat), fd.TestFunction(space)
    form, load = (fd.inner(u, v) * fd.dx for u in (fd.TrialFunction(space), field))
    return System(form, load, (fd.DirichletBC(space, 0, 1),) if held else (), source=field)


_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
#: The solvers that are compared, by label.
SOLVERS: dict[str, dict[str, Any]] = {
    "Jacobi": _CG | {"pc_type": "jacobi"},
    "ICC": _CG | {"pc_type": "bjacobi", "sub_pc_type": "icc"},
    "SSOR": {"ksp_type": "cg", "ksp_norm_type": "natural", "pc_type": "eisenstat"},
    "BRAS assembled": _CG | {"pc_type": "bras", "pc_bras_storage": "aij"},
    "BRAS with CG": _CG | {"pc_type": "bras"},
    "BRAS fast": {"mat_type": "matfree", "ksp_type": "bras", "pc_type": "bras"},
}
#: For quadrilaterals and hexahedra, where Firedrake's own product is sum-factorised.
MATRIX_FREE: dict[str, dict[str, Any]] = {
    "Jacobi": SOLVERS["Jacobi"] | {"mat_type": "matfree"},
    "BRAS fast": SOLVERS["BRAS fast"],
    "element": SOLVERS["BRAS fast"] | {"pc_bras_storage": "element"},
    "tensor": SOLVERS["BRAS fast"] | {"pc_bras_storage": "tensor"},
}
_FACTOR = {"ksp_type": "preonly", "pc_type": "cholesky"}
#: Factors that are kept between solves. Only MUMPS runs on several ranks. PETSc's own solves fastest in METIS's order.
FACTORS: dict[str, dict[str, Any]] = {
    "Cholesky": _FACTOR
    | {
        "pc_factor_mat_solver_type": "petsc",
        "pc_factor_mat_ordering_type": "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd",
    },
    "MUMPS": _FACTOR | {"pc_factor_mat_solver_type": "mumps"},
    "CHOLMOD": _FACTOR | {"pc_factor_mat_solver_type": "cholmod"},
}
PEERS = ("Jacobi", "ICC", "SSOR")
TOLERANCES = {"ksp_rtol": 1e-10, "ksp_max_it": 5000}


def usable_factors(dim: int, comm: MPI.Intracomm) -> dict[str, dict[str, Any]]:
    """Return those of the FACTORS that can run on these ranks, and are worth timing in this dimension.

    In 3D PETSc's own takes 20 times as long to make as CHOLMOD's, and solves no faster.
    """
    usable = {
        "Cholesky": dim == 2 and comm.size == 1,
        "MUMPS": True,
        "CHOLMOD": PETSc.Sys.hasExternalPackage("cholmod") and comm.size == 1,
    }
    return {label: options for label, options in FACTORS.items() if usable[label]}


def leapfrog(mesh: Any, family: str, degree: int, steps: int, parameters: dict[str, Any] | None) -> Any:
    """The field after some steps of u'' = div grad u, or in H(curl) of u'' = -curl curl u, from a bump at rest."""
    space, x = function_space(mesh, family, degree), fd.SpatialCoordinate(mesh)
    v, (u, velocity, acceleration) = fd.TestFunction(space), (fd.Function(space) for _ in range(3))
    bump = fd.exp(-30 * sum((coordinate - 0.5) ** 2 for coordinate in x))
    u.interpolate(bump * x if space.value_shape else bump)
    derivative = fd.curl if space.value_shape else fd.grad
    problem = fd.LinearVariationalProblem(
        fd.inner(fd.TrialFunction(space), v) * fd.dx,
        -fd.inner(derivative(u), derivative(v)) * fd.dx,
        acceleration,
        constant_jacobian=True,
    )
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters)
    dt = (
        0.1 / degree**2 * mesh.comm.allreduce(mesh.cell_set.size) ** (-1 / mesh.topological_dimension)
    )  # well inside the stable range
    for _ in range(steps):
        acceleration.zero()
        solver.solve()
        velocity.dat.axpy(dt, acceleration.dat)
        u.dat.axpy(dt, velocity.dat)
    return u
