"""Project a field into N1curl in DOLFINx: find u with (u, v) = (f, v) for all v, and u x n = f x n on the boundary.

PETSC_BRAS_STACK=dolfinx scripts/run mpiexec -n 2 python examples/dolfinx_mass.py
"""

from mpi4py import MPI  # DOLFINx wants it first

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh

from petsc_bras import LinearProblem

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6)
space = fem.functionspace(domain, ("N1curl", 2))
f = fem.Function(space)
f.interpolate(lambda x: np.array([x[1] * x[2], np.sin(x[0]), 1 - x[1]]))

domain.topology.create_connectivity(2, 3)
boundary_facets = mesh.exterior_facet_indices(domain.topology)
boundary_dofs = fem.locate_dofs_topological(space, 2, boundary_facets)
bcs = [fem.dirichletbc(f, boundary_dofs)]

u = ufl.TrialFunction(space)
v = ufl.TestFunction(space)
a = ufl.inner(u, v) * ufl.dx
L = ufl.inner(f, v) * ufl.dx

# This LinearProblem is used like that of DOLFINx, and also gives BRAS the element matrices.
options = {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-12}
problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="mass_", petsc_options=options)
solution = problem.solve()

# f is in the space, so its projection is f itself.
error = (solution.x.petsc_vec - f.x.petsc_vec).norm() / f.x.petsc_vec.norm()
if domain.comm.rank == 0:
    print(f"{problem.solver.its} iterations, error {error:.1e}")
assert error < 1e-8
