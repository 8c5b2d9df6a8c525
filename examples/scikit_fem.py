"""Project a constant field onto Nedelec elements that scikit-fem assembles.

scikit-fem is serial, so every rank builds the whole of this small problem and keeps its share.

    mpiexec -n 2 python examples/scikit_fem.py -ksp_type bras -pc_type bras
"""

import numpy as np
import skfem
from skfem.helpers import dot

import petsc_bras  # before petsc4py, so that PETSc sees the command line

# isort: split
from petsc4py import PETSc

basis = skfem.Basis(skfem.MeshTet().refined(3), skfem.ElementTetN1())
form = skfem.BilinearForm(lambda u, v, _: dot(u, v))
load = skfem.LinearForm(lambda v, _: v[0] + 2 * v[1]).assemble(basis)

mass = PETSc.Mat().createAIJ(int(basis.N))
mass.setUp()
first, last = mass.getOwnershipRange()

# Any division of the cells will do, as long as each is given on exactly one rank.
cells = np.array_split(np.arange(basis.nelems), mass.comm.size)[mass.comm.rank]
matrices = form.elemental(basis).tolocal()[cells]  # they include the edges' orientation signs
dofs = basis.element_dofs.T[cells].astype(PETSc.IntType)
mass.setValuesRCV(dofs, dofs, matrices.reshape(len(cells), -1), addv=True)
mass.assemble()

# BRAS needs the element matrices as well as their sum.
elements = petsc_bras.elements_from_arrays(matrices, dofs, size=last - first)
petsc_bras.attach(mass, elements)

solution, rhs = mass.createVecs()
rhs.array[:] = load[first:last]

ksp = PETSc.KSP().create()
ksp.setOperators(mass)
ksp.setTolerances(rtol=1e-12)
ksp.setFromOptions()
ksp.solve(rhs, solution)

# The field (1, 2, 0) is in the space, so the product of the solution and the load is its squared norm, 5.
error = abs(solution.dot(rhs) - 5)
PETSc.Sys.Print(f"{ksp.type} with {ksp.pc.type}: {ksp.its} iterations, error {error:.1e}")
assert ksp.is_converged
assert error < 1e-9
