"""A DOLFINx program for which cade211's `petsc-bras advise` wrote advised_dolfinx.options. It checks its own answers.

One solver has a prefix. The other is known by a label, which holds this file's name and the line that makes it.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix
from mpi4py import MPI
from petsc4py import PETSc

domain = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
space = fem.functionspace(domain, ("Lagrange", 4))
u = ufl.TrialFunction(space)
v = ufl.TestFunction(space)
field = fem.Function(space)
slow = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-10}
problem = LinearProblem(u * v * ufl.dx, field * v * ufl.dx, petsc_options_prefix="mass_", petsc_options=slow)

matrix = assemble_matrix(fem.form(2 * u * v * ufl.dx))
matrix.assemble()
ksp = PETSc.KSP().create()
ksp.setOperators(matrix)
ksp.setType("cg")
ksp.pc.setType("none")
ksp.setTolerances(rtol=1e-10)
half = matrix.createVecRight()

rng = np.random.default_rng(domain.comm.rank)
for _ in range(12):
    field.x.array[:] = rng.standard_normal(len(field.x.array))
    field.x.scatter_forward()
    assert np.abs(problem.solve().x.array - field.x.array).max() < 1e-6
    ksp.solve(problem.b, half)
    assert np.abs(2 * half.array - field.x.petsc_vec.array).max() < 1e-6
PETSc.Sys.Print("solved by", problem.solver.getType(), ksp.getType())
