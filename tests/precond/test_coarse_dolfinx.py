"""Stiff and steady problems in DOLFINx, against dense algebra."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import petsc_bras

from dolfinx_cases import FAST, check_solves, condition, domain_of, problem_of, random_function, side_of
from helpers import view_of

pytestmark = [pytest.mark.dolfinx, pytest.mark.mpi]
ITERATING = FAST | {"pc_bras_factor": "never"}


def step(space, derivative, dt):
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    return (inner(u, v) + dt * inner(derivative(u), derivative(v))) * dx


@pytest.mark.parametrize(
    ("cell", "element", "derivative", "most_iterations"),
    [("hexahedron", ("Lagrange", 2), grad, 45), ("tetrahedron", ("N1curl", 3), ufl.curl, 75)],
)
def test_a_stiff_step(cell, element, derivative, most_iterations):
    space = fem.functionspace(domain_of(cell), element)
    problem = problem_of(step(space, derivative, 100), ITERATING | {"pc_bras_coarse": "always"}, [condition(space)])
    check_solves(problem)
    assert problem.solver.its <= most_iterations


def test_elasticity_with_sliding_sides(shared_folder):
    domain = domain_of("triangle", 12)
    space = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    form = inner(ufl.sym(grad(ufl.TrialFunction(space))), ufl.sym(grad(ufl.TestFunction(space)))) * dx
    left = fem.locate_dofs_topological(space.sub(0), 1, side_of(domain))
    corner = fem.locate_dofs_geometrical(space, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    bcs = [fem.dirichletbc(0.5, left, space.sub(0)), fem.dirichletbc(np.array([0.5, 1.0]), corner, space)]

    problem = problem_of(form, ITERATING | {"bras_coarse_pc_type": "gamg"}, bcs)
    check_solves(problem)
    assert "has attached near null space" in view_of(problem.solver, shared_folder)


@pytest.mark.parametrize("weight", ["mass", "stiffness"])
def test_under_cg_only_a_stiff_form_gets_a_coarse_space(weight, shared_folder):
    domain = domain_of("triangle", 8)
    space = fem.functionspace(domain, ("RT", 2))
    form = step(space, ufl.div, 100)
    if weight == "mass":
        domain.geometry.x[:, 1] *= 1e-3
        form = inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx
    options = {"ksp_type": "cg", "pc_type": "bras"}
    load = ufl.action(form, random_function(space))
    problem = petsc_bras.LinearProblem(form, load, petsc_options_prefix="stiff_", petsc_options=options)
    problem.solve()
    assert ("coarse space" in view_of(problem.solver, shared_folder)) == (weight == "stiffness")
