"""The mass system (w u, v) = f, and the solvers that are compared on it."""

from typing import Any

import firedrake as fd
from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import BrasError
from . import meshes
from .system import System, random_rhs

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
#: PETSc's own factor solves fastest in METIS's order.
_ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
#: Factors that are kept between solves. Only MUMPS runs on several ranks.
FACTORS: dict[str, dict[str, Any]] = {
    "Cholesky": _FACTOR | {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": _ORDERING},
    "MUMPS": _FACTOR | {"pc_factor_mat_solver_type": "mumps"},
    "CHOLMOD": _FACTOR | {"pc_factor_mat_solver_type": "cholmod"},
}
#: The stock iterative solvers, of which the fastest counts.
PEERS = ("Jacobi", "ICC", "SSOR")
TOLERANCES = {"ksp_rtol": 1e-10, "ksp_max_it": 5000}


def function_space(mesh: Any, family: str, degree: int) -> Any:
    """Return the function space, or raise BrasError if the mesh's cells have no such element."""
    try:
        return fd.FunctionSpace(mesh, family, degree)
    except (ValueError, NotImplementedError) as error:
        raise BrasError(
            f"There is no {family} element of degree {degree} on {mesh.ufl_cell().cellname} cells ({error}). "
            "Choose another --family: Q and RTCF are for quadrilaterals, and Lagrange suits every cell."
        ) from None


def resolution(family: str, degree: int, dim: int, dofs: float) -> int:
    """Return the cells to a side of the unit mesh of simplices on which the space has about `dofs` DOFs."""
    return meshes.resolution(lambda mesh: function_space(mesh, family, degree).dim(), dim, dofs)


def sized_mesh(family: str, degree: int, dim: int, dofs: float, perturb: float) -> Any:
    """Return the unit mesh of simplices on which the space has about `dofs` DOFs."""
    return meshes.unit_mesh(dim, resolution(family, degree, dim, dofs), perturb=perturb)


def smooth_weight(mesh: Any) -> Any:
    """Return a field between 1/e and e that varies inside cells, so that no two element matrices are alike."""
    x = fd.SpatialCoordinate(mesh)
    weight = fd.Function(fd.FunctionSpace(mesh, "Lagrange", 1))
    return weight.interpolate(fd.exp(fd.sin(7 * x[0]) * fd.cos(5 * x[1])))


def mass_system(mesh: Any, family: str, degree: int, weight: Any = 1) -> System:
    """Return the weighted mass system, with a random right-hand side."""
    space = function_space(mesh, family, degree)
    form = weight * fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
    return System(form, random_rhs(space))


def projection(mesh: Any, family: str, degree: int, *, dirichlet: bool = True) -> System:
    """Return the projection of a seeded random field. With `dirichlet` it is zero on one side."""
    space = function_space(mesh, family, degree)
    field = fd.Function(space, val=random_rhs(space).dat)
    v = fd.TestFunction(space)
    form = fd.inner(fd.TrialFunction(space), v) * fd.dx
    load = fd.inner(field, v) * fd.dx
    if dirichlet:
        return System(form, load, (fd.DirichletBC(space, 0, 1),), source=field)
    return System(form, load, source=field)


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
    """Return the field after some steps of u'' = div grad u, or in H(curl) of u'' = -curl curl u.

    It starts from a bump at rest. `parameters` are those of the mass solver.
    """
    space = function_space(mesh, family, degree)
    u = fd.Function(space)
    velocity = fd.Function(space)
    acceleration = fd.Function(space)

    x = fd.SpatialCoordinate(mesh)
    bump = fd.exp(-30 * sum((coordinate - 0.5) ** 2 for coordinate in x))
    if space.value_shape:
        u.interpolate(bump * x)
        derivative = fd.curl
    else:
        u.interpolate(bump)
        derivative = fd.grad

    v = fd.TestFunction(space)
    system = System(fd.inner(fd.TrialFunction(space), v) * fd.dx, -fd.inner(derivative(u), derivative(v)) * fd.dx)
    solver = fd.LinearVariationalSolver(system.problem(acceleration), solver_parameters=parameters)

    width = mesh.comm.allreduce(mesh.cell_set.size) ** (-1 / mesh.topological_dimension)
    dt = 0.1 / degree**2 * width  # well inside the stable range
    for _ in range(steps):
        acceleration.zero()
        solver.solve()
        velocity.dat.axpy(dt, acceleration.dat)
        u.dat.axpy(dt, velocity.dat)
    return u
