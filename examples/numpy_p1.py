"""Project f(x) = x onto piecewise linear functions on a graded interval, with NumPy and petsc4py alone.

mpiexec -n 2 python examples/numpy_p1.py -ksp_type bras -pc_type bras
"""

import numpy as np

import petsc_bras  # before petsc4py, so that PETSc sees the command line

# isort: split
from petsc4py import PETSc

CELLS = 1000
points = np.linspace(0, 1, CELLS + 1) ** 3

mass = PETSc.Mat().createAIJ(CELLS + 1)
mass.setUp()
first, last = mass.getOwnershipRange()

# Cell k has the DOFs k and k + 1. Each rank takes the cells that start at its own rows.
cells = np.arange(first, min(last, CELLS), dtype=PETSc.IntType)
dofs = np.column_stack([cells, cells + 1])
lengths = points[cells + 1] - points[cells]
matrices = lengths[:, None, None] * np.array([[2, 1], [1, 2]]) / 6
mass.setValuesRCV(dofs, dofs, matrices.reshape(-1, 4), addv=True)
mass.assemble()

# BRAS needs the element matrices as well as their sum.
elements = petsc_bras.elements_from_arrays(matrices, dofs, size=last - first)
petsc_bras.attach(mass, elements)

# f is in the space, so its projection is f itself.
exact, rhs = mass.createVecs()
exact.array[:] = points[first:last]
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
