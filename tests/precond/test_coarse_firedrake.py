"""Stiff and steady problems in Firedrake, against a direct solve."""

import firedrake as fd
import pytest
from firedrake import dx, grad, inner

from petsc_bras.bench.problems.meshes import unit_mesh

from helpers import assert_same, view_of

pytestmark = pytest.mark.mpi
ITERATING = {
    "mat_type": "matfree",
    "ksp_type": "bras",
    "pc_type": "bras",
    "ksp_rtol": 1e-11,
    "pc_bras_factor": "never",
}
UNDER_CG = {"ksp_type": "cg", "pc_type": "bras", "ksp_rtol": 1e-11}


def random_function(space):
    return fd.RandomGenerator(fd.PCG64(seed=0)).uniform(space, 1, 2)


def check(form, bcs, options, **more):
    """The load is that of a known solution, which also gives the boundary values."""
    space = form.arguments()[0].function_space()
    expected = random_function(space)
    conditions = [fd.DirichletBC(space, expected, side) for side in bcs]
    found = fd.Function(space)
    problem = fd.LinearVariationalProblem(form, fd.action(form, expected), found, conditions)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options, **more)
    solver.solve()
    if not bcs:
        for function in (found, expected):
            with function.dat.vec as vector:
                vector.shift(-vector.sum() / vector.size)
    assert_same(found, expected, 1e-6)
    return solver


def poisson(mesh):
    space = fd.FunctionSpace(mesh, "CG", 2)
    return inner(grad(fd.TrialFunction(space)), grad(fd.TestFunction(space))) * dx


@pytest.mark.parametrize("options", [ITERATING, UNDER_CG])
@pytest.mark.parametrize("side", [1, 1e-6])
def test_poisson_with_boundary_values(options, side):
    mesh = unit_mesh(2, 12, perturb=0.15)
    mesh.coordinates.dat.data[:] *= side
    assert check(poisson(mesh), [1], options).snes.ksp.its < 30


@pytest.mark.parametrize("factor", ["never", "always"])
def test_poisson_with_its_null_space(factor):
    mesh = unit_mesh(2, 12, perturb=0.15)
    null_space = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    assert check(poisson(mesh), [], ITERATING | {"pc_bras_factor": factor}, nullspace=null_space).snes.ksp.its < 30


def test_elasticity_gives_multigrid_the_rigid_body_modes(shared_folder):
    space = fd.VectorFunctionSpace(unit_mesh(2, 16, perturb=0.15), "CG", 2)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    form = (inner(fd.sym(grad(u)), fd.sym(grad(v))) + inner(fd.div(u), fd.div(v))) * dx
    solver = check(form, [1], ITERATING | {"bras_coarse_pc_type": "gamg"})
    assert solver.snes.ksp.its < 110
    assert "has attached near null space" in view_of(solver.snes.ksp, shared_folder)


@pytest.mark.parametrize("options", [ITERATING, UNDER_CG])
def test_a_stiff_grad_div_step(options, shared_folder):
    space = fd.FunctionSpace(unit_mesh(2, 12, perturb=0.15), "RT", 2)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    solver = check((inner(u, v) + 10 * inner(fd.div(u), fd.div(v))) * dx, [1], options | {"ksp_rtol": 1e-13})
    assert solver.snes.ksp.its < 40
    assert "coarse space: " in view_of(solver.snes.ksp, shared_folder)
