"""The DOLFINx interface of f082c66: single forms, compiled or not, and lists of blocks. It checks its own answers."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

import petsc_bras

domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6, mesh.CellType.quadrilateral)
space = fem.functionspace(domain, ("Lagrange", 2))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)]
a, load = ufl.inner(u, v) * ufl.dx, v * ufl.dx
for storage in ("auto", "tensor"):
    options = {"ksp_type": "bras", "pc_type": "bras", "pc_bras_storage": storage, "ksp_rtol": 1e-12}
    problem = LinearProblem(a, load, bcs=bcs, petsc_options_prefix=f"release_{storage}_", petsc_options=options)
    elements = petsc_bras.elements_from_form(a if storage == "auto" else problem.a, bcs, form_compiler_parameters={})
    petsc_bras.attach(problem.A, elements)
    assert np.allclose(problem.solve().x.array, 1)
found = petsc_bras.extreme_eigenvalues(problem.A, petsc_bras.inverse_matrix(elements))

pair = ufl.MixedFunctionSpace(fem.functionspace(domain, ("RT", 1)), fem.functionspace(domain, ("DG", 0)))
(sigma, p), (tau, q) = ufl.TrialFunctions(pair), ufl.TestFunctions(pair)
a = ufl.extract_blocks((ufl.inner(sigma, tau) + p * ufl.div(tau) + ufl.div(sigma) * q) * ufl.dx)
load = ufl.extract_blocks((tau[0] - q) * ufl.dx)
for kind in ("mpi", "nest"):
    options = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-10}
    problem = LinearProblem(a, load, kind=kind, petsc_options_prefix=f"release_{kind}_", petsc_options=options)
    petsc_bras.attach(problem.A, petsc_bras.elements_from_form(problem.a))
    problem.solve()
    assert (problem.A @ problem.x - problem.b).norm() < 1e-8 * problem.b.norm()
