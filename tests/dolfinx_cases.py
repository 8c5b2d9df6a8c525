"""Meshes, forms and checks for the tests in DOLFINx."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import dx, inner

import petsc_bras

from helpers import COMM, close, dense, summed, whole

FAST = {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-12}
HYBRID = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-12}


def domain_of(cell, n=None, *, ghosts=True, order=1, bend=0.04):
    """Its vertices are numbered at random, so that cells have all orientations. With `order`, they are curved."""
    dim, kind = 2 if cell in ("triangle", "quadrilateral") else 3, mesh.CellType[cell]
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    plain = create(MPI.COMM_SELF, *[n or 6 - dim - (dim == 3)] * dim, kind)
    element = basix.ufl.element(
        "Lagrange", cell, order, shape=(dim,), lagrange_variant=basix.LagrangeVariant.equispaced
    )
    nodes = fem.functionspace(plain, element)
    points = nodes.tabulate_dof_coordinates()[:, :dim]
    points = points + bend * np.sin(5 * np.roll(points, 1, axis=1) + 3 * points) * points * (1 - points) * 4
    number = np.random.default_rng(0).permutation(len(points))
    cells, points = number[nodes.dofmap.list].astype(np.int64), points[np.argsort(number)]
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    mine = slice(None if COMM.rank == 0 else 0)
    return mesh.create_mesh(COMM, cells[mine], ufl.Mesh(element), points[mine], mesh.create_cell_partitioner(mode, 2))


def side_of(domain):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] < 1e-9)


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(COMM.rank).uniform(1, 2, len(function.x.array))
    function.x.scatter_forward()
    return function


def condition(space, field=None):
    on = space if field is None else (space.sub(field), space.sub(field).collapse()[0])
    dofs = fem.locate_dofs_topological(on, space.mesh.topology.dim - 1, side_of(space.mesh))
    if field is None:
        return fem.dirichletbc(random_function(space), dofs)
    return fem.dirichletbc(random_function(on[1]), dofs, on[0])


def mass_form(space, weight=1, measure=dx):
    return weight * inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * measure


def problem_of(form, options, bcs=(), load=None, **more):
    load = load or ufl.action(form, random_function(form.arguments()[0].ufl_function_space()))
    problem = fem_petsc.LinearProblem(form, load, bcs=bcs, petsc_options_prefix="test_", petsc_options=options, **more)
    petsc_bras.attach(problem.A, petsc_bras.elements_from_form(problem.a, bcs))
    return problem


def check_solves(problem):
    problem.solve()
    matrix = dense(problem.A.convert("aij", PETSc.Mat()))
    assert problem.solver.is_converged
    assert close(whole(problem.x), np.linalg.solve(matrix, whole(problem.b)), 1e-7)
    return matrix


def check(form, bcs=(), options=FAST, **more):
    matrix = check_solves(problem := problem_of(form, options, bcs, **more))
    assert close(summed(petsc_bras.elements_from_form(problem.a, bcs)), matrix, 1e-13)
    return problem
