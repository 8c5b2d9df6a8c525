"""From a laptop to a Slurm job.

This is the code of laptop_to_slurm.md, which explains it.
"""

import math

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake.petsc import PETSc

import petsc_bras  # noqa: F401

levels = PETSc.Options().getInt("levels", 3)
options = {"ksp_type": "bras", "pc_type": "bras", "mat_type": "matfree", "ksp_rtol": 1e-13}

widths = []
errors = []
for level in range(levels):
    cells = 8 * 2**level
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "Lagrange", 3)
    x, y = fd.SpatialCoordinate(mesh)
    f = fd.sin(2 * fd.pi * x) * fd.cos(fd.pi * y)

    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    solution = fd.Function(space)
    problem = fd.LinearVariationalProblem(fd.inner(u, v) * fd.dx, fd.inner(f, v) * fd.dx, solution)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options, options_prefix="mass_")
    solver.solve()

    widths.append(1 / cells)
    errors.append(fd.errornorm(f, solution))
    PETSc.Sys.Print(f"{space.dim()} DOFs: {solver.snes.ksp.its} iterations, error {errors[-1]:.2e}")

order = math.log2(errors[0] / errors[1])
PETSc.Sys.Print(f"order of convergence: {order:.1f}")
assert order > 3.8

if mesh.comm.rank == 0:
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    axes.loglog(widths, errors, marker="o", label="error")
    axes.loglog(widths, [width**4 for width in widths], linestyle="--", label="$h^4$")
    axes.set_xscale("log", base=2)
    axes.set(xlabel="cell width $h$")
    axes.legend()
    figure.savefig("laptop_to_slurm.png")
