"""A small wave model in Firedrake that knows nothing of petsc-bras, to try `petsc-bras advise` and `run` on.

Usage: python model.py [CELLS_A_SIDE [STEPS]]
"""

import sys

from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    UnitSquareMesh,
    div,
    dx,
    exp,
    grad,
    inner,
    norm,
    project,
)
from firedrake.petsc import PETSc

side, steps = map(int, [*sys.argv[1:], *["48", "40"][len(sys.argv) - 1 :]])
mesh = UnitSquareMesh(side, side)
mixed, nodal = FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1), FunctionSpace(mesh, "CG", 3)
state, potential, dt = Function(mixed), Function(nodal), Constant(0.01)
velocity, height = state.subfunctions
x, y = SpatialCoordinate(mesh)
height.interpolate(exp(-50 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)))

(u, h), (w, q) = TrialFunctions(mixed), TestFunctions(mixed)
step = (inner(u, w) - dt * h * div(w) + (h + dt * div(u)) * q) * dx
problem = LinearVariationalProblem(step, (inner(velocity, w) + height * q) * dx, new := Function(mixed))
wave = LinearVariationalSolver(problem, options_prefix="wave")

p, r, wall = TrialFunction(nodal), TestFunction(nodal), DirichletBC(nodal, 0, "on_boundary")
problem = LinearVariationalProblem(
    inner(grad(p), grad(r)) * dx, height * r * dx, potential, wall, constant_jacobian=True
)
poisson = LinearVariationalSolver(problem, options_prefix="poisson")

for _ in range(steps):
    wave.solve()
    state.assign(new)
    poisson.solve()
    energy = project(inner(velocity, velocity) + height**2, nodal)
PETSc.Sys.Print("norms:", *(repr(float(norm(field))) for field in (velocity, height, potential, energy)))
