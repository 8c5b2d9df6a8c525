"""A first mass solve.

This is the code of first_mass_solve.md, which explains it.
"""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake.petsc import PETSc

import petsc_bras  # noqa: F401

mesh = fd.UnitSquareMesh(16, 16)
space = fd.FunctionSpace(mesh, "Lagrange", 3)
x, y = fd.SpatialCoordinate(mesh)
f = fd.sin(2 * fd.pi * x) * fd.cos(fd.pi * y)

u = fd.TrialFunction(space)
v = fd.TestFunction(space)
form = fd.inner(u, v) * fd.dx
load = fd.inner(f, v) * fd.dx

solvers = {
    "CG with Jacobi": {"ksp_type": "cg", "pc_type": "jacobi"},
    "CG with BRAS": {"ksp_type": "cg", "pc_type": "bras"},
    "The fast solve": {"ksp_type": "bras", "pc_type": "bras", "mat_type": "matfree"},
}
tolerance = {"ksp_rtol": 1e-10, "ksp_norm_type": "unpreconditioned"}

residuals = {}
for name, options in solvers.items():
    solution = fd.Function(space)
    problem = fd.LinearVariationalProblem(form, load, solution)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options | tolerance)
    ksp = solver.snes.ksp
    ksp.setConvergenceHistory()
    solver.solve()

    residuals[name] = ksp.getConvergenceHistory()
    error = fd.errornorm(f, solution)
    PETSc.Sys.Print(f"{name}: {ksp.its} iterations, error {error:.2e}")
    assert error < 2e-5

if mesh.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, norms in residuals.items():
        axes.semilogy(norms / norms[0], marker=".", label=name)
    axes.set(xlabel="iteration", ylabel="relative residual")
    axes.legend()
    figure.savefig("first_mass_solve.png")
