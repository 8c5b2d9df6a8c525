"""A Firedrake program for which cade211's `petsc-bras advise` wrote advised_firedrake.options. It checks its answers.

One solver has a prefix. The other is known by a label, which holds this file's name and the line that makes it.
"""

import firedrake as fd
import numpy as np

mesh = fd.UnitSquareMesh(40, 40)
space = fd.FunctionSpace(mesh, "Lagrange", 4)
u = fd.TrialFunction(space)
v = fd.TestFunction(space)
field = fd.Function(space)
whole = fd.Function(space)
half = fd.Function(space)
slow = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-10}
problem = fd.LinearVariationalProblem(u * v * fd.dx, field * v * fd.dx, whole)
named = fd.LinearVariationalSolver(problem, solver_parameters=slow, options_prefix="mass_")
problem = fd.LinearVariationalProblem(2 * u * v * fd.dx, field * v * fd.dx, half, constant_jacobian=True)
unnamed = fd.LinearVariationalSolver(problem, solver_parameters=slow)

rng = np.random.default_rng(mesh.comm.rank)
for _ in range(12):
    field.dat.data[:] = rng.standard_normal(len(field.dat.data))
    named.solve()
    assert np.abs(whole.dat.data_ro - field.dat.data_ro).max() < 1e-6
    unnamed.solve()
    assert np.abs(2 * half.dat.data_ro - field.dat.data_ro).max() < 1e-6
fd.PETSc.Sys.Print("solved by", named.snes.ksp.getType(), unnamed.snes.ksp.getType())
