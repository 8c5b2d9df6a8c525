"""What cade211 added for DOLFINx: LinearProblem, matrix_free and the factors. It checks its own answers."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from mpi4py import MPI

import petsc_bras
from petsc_bras import LinearProblem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
space = fem.functionspace(domain, ("Lagrange", 2))
u = ufl.TrialFunction(space)
v = ufl.TestFunction(space)
density = fem.Constant(domain, 1.0)
a = density * ufl.inner(u, v) * ufl.dx
fast = {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-12}
for number, options in enumerate(
    (
        fast,
        fast | {"pc_bras_factor": "always"},
        fast | {"pc_bras_factor": "always", "bras_factor_pc_factor_mat_solver_type": "mumps"},
        fast | {"pc_bras_factor_memory": 0, "ksp_bras_pairs": "always"},
        fast | {"ksp_type": "cg", "pc_type": "jacobi"},
    )
):
    problem = LinearProblem(a, v * ufl.dx, petsc_options_prefix=f"cade211_{number}_", petsc_options=options)
    for value in (1.0, 4.0):
        density.value = value
        assert np.allclose(problem.solve().x.array, 1 / value), options
    assert problem.A.getType().endswith("aij") == (options["pc_type"] == "jacobi")

elements = petsc_bras.elements_from_form(problem.a)
unassembled = petsc_bras.matrix_free(elements)
assembled = assemble_matrix(problem.a)
assembled.assemble()
assert (unassembled @ problem.b - assembled @ problem.b).norm() < 1e-14
assert (unassembled.getDiagonal() - assembled.getDiagonal()).norm() < 1e-14
found = petsc_bras.extreme_eigenvalues(unassembled, petsc_bras.inverse_matrix(elements))

pair = ufl.MixedFunctionSpace(fem.functionspace(domain, ("RT", 1)), fem.functionspace(domain, ("DG", 0)))
sigma, p = ufl.TrialFunctions(pair)
tau, q = ufl.TestFunctions(pair)
blocks = ufl.extract_blocks((ufl.inner(sigma, tau) + p * ufl.div(tau) + ufl.div(sigma) * q) * ufl.dx)
loads = ufl.extract_blocks((tau[0] - q) * ufl.dx)
matrix = assemble_matrix(fem.form(blocks), kind="mpi")
matrix.assemble()
hybrid = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-10}
for number, options in enumerate(
    (hybrid, hybrid | {"pc_bras_factor": "always", "trace_factor_pc_factor_mat_solver_type": "mumps"})
):
    problem = LinearProblem(
        blocks, loads, kind="mpi", petsc_options_prefix=f"cade211_m{number}_", petsc_options=options
    )
    problem.solve()
    assert (matrix @ problem.x - problem.b).norm() < 1e-8 * problem.b.norm()
