"""Project f(x) = x onto piecewise linear functions on a graded interval, with NumPy and petsc4py alone.

mpiexec -n 2 python examples/numpy_p1.py -ksp_type bras -pc_type bras
"""

import numpy as np

import petsc_bras  # before petsc4py, so that PETSc sees the command line

# isort: split
from petsc4py import PETSc

CELLS = 1000
points = np.linspace(0, 1, CELLS + 1) ** 3

# Each rank takes the cells that start at its own rows.
mass = PETSc.Mat().createAIJ(CELLS + 1)
first, last = mass.setUp().getOwnershipRange()
dofs = np.arange(first, min(last, CELLS), dtype=PETSc.IntType)[:, None] + np.arange(2, dtype=PETSc.IntType)
matrices = np.diff(points[dofs])[:, :, None] * np.array([[2, 1], [1, 2]]) / 6
mass.setValuesRCV(dofs, dofs, matrices.reshape(-1, 4), addv=True)
mass.assemble()

petsc_bras.attach(mass, petsc_bras.elements_from_arrays(matrices, dofs, size=last - first))

exact, rhs = mass.createVecs()
exact.array[:] = points[first:last]
mass.mult(exact, rhs)
ksp = PETSc.KSP().create()
ksp.setOperators(mass)
ksp.setTolerances(rtol=1e-12)
ksp.setFromOptions()
ksp.solve(rhs, solution := rhs.duplicate())

error = (solution - exact).norm(PETSc.NormType.INFINITY)
PETSc.Sys.Print(f"{ksp.type} with {ksp.pc.type}: {ksp.its} iterations, error {error:.1e}")
assert ksp.is_converged and error < 1e-7
