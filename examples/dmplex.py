"""Solve with the mass matrix of a DMPlex and a PetscFE. This program never imports petsc_bras.

python examples/dmplex.py -dll_append "$(petsc-bras library)" -ksp_type bras -pc_type bras
"""

import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

# A vector field of degree 3 on quadrilaterals. BRAS finds the element matrices through the matrix's DM.
dm = PETSc.DMPlex().createBoxMesh([12, 12], simplex=False)
dm.distribute()
dm.setField(0, PETSc.FE().createLagrange(dim=2, nc=2, isSimplex=False, k=3, comm=dm.comm))
dm.createDS()
mass = dm.createMassMatrix(dm)

# Make a right-hand side whose solution is known.
exact, rhs = mass.createVecs()
exact.setRandom()
mass.mult(exact, rhs)

ksp = PETSc.KSP().create()
ksp.setOperators(mass)
ksp.setTolerances(rtol=1e-12)
ksp.setFromOptions()
solution = rhs.duplicate()
ksp.solve(rhs, solution)

error = (solution - exact).norm(PETSc.NormType.INFINITY)
PETSc.Sys.Print(f"{ksp.type} with {ksp.pc.type}: {ksp.its} iterations, error {error:.1e}")
assert ksp.is_converged
assert error < 1e-7
