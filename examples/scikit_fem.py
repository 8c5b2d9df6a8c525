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
first, last = mass.setUp().getOwnershipRange()
mine = np.array_split(np.arange(basis.nelems), mass.comm.size)[mass.comm.rank]
matrices = form.elemental(basis).tolocal()[mine]  # they include the edges' orientation signs
dofs = basis.element_dofs.T[mine].astype(PETSc.IntType)
mass.setValuesRCV(dofs, dofs, matrices.reshape(len(mine), -1), addv=True)
mass.assemble()

petsc_bras.attach(mass, petsc_bras.elements_from_arrays(matrices, dofs, size=last - first))

solution, rhs = mass.createVecs()
rhs.array[:] = load[first:last]
ksp = PETSc.KSP().create()
ksp.setOperators(mass)
ksp.setTolerances(rtol=1e-12)
ksp.setFromOptions()
ksp.solve(rhs, solution)

error = abs(solution.dot(rhs) - 5)  # the field (1, 2, 0) is in the space, so this is its squared norm
PETSc.Sys.Print(f"{ksp.type} with {ksp.pc.type}: {ksp.its} iterations, error {error:.1e}")
assert ksp.is_converged and error < 1e-9
