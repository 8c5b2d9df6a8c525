"""What cade211 added to docs/options.md that needs Firedrake. It checks its own answers."""

import firedrake as fd

import petsc_bras

mesh = fd.UnitSquareMesh(5, 5)
mixed = fd.FunctionSpace(mesh, "BDM", 2) * fd.FunctionSpace(mesh, "DG", 1)
sigma, u = fd.TrialFunctions(mixed)
tau, v = fd.TestFunctions(mixed)
equation = (fd.inner(sigma, tau) + u * fd.div(tau) + fd.div(sigma) * v) * fd.dx == -v * fd.dx
direct = fd.Function(mixed)
fd.solve(equation, direct)
hybrid = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-10}
for options in (
    {"pc_bras_factor": "never"},
    {"pc_bras_factor": "always"},
    {"pc_bras_factor": "always", "trace_factor_pc_factor_mat_solver_type": "mumps"},
):
    solution = fd.Function(mixed)
    fd.solve(equation, solution, solver_parameters=hybrid | options)
    assert fd.errornorm(direct, solution) < 1e-7, options

space = fd.FunctionSpace(mesh, "Lagrange", 2)
form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
fast = {"mat_type": "matfree", "ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-10}
for options in (
    {"pc_bras_factor": "always"},
    {"pc_bras_factor": "always", "bras_factor_pc_factor_mat_solver_type": "mumps"},
    {"pc_bras_factor_memory": 0, "ksp_bras_pairs": "always"},
):
    one = fd.Function(space)
    fd.solve(form == fd.TestFunction(space) * fd.dx, one, solver_parameters=fast | options)
    assert abs(one.dat.data_ro - 1).max(initial=0) < 1e-7, options

elements = petsc_bras.elements_from_form(form)
unassembled = petsc_bras.matrix_free(elements)
assert (unassembled.getDiagonal() - fd.assemble(form).petscmat.getDiagonal()).norm() < 1e-14
found = petsc_bras.extreme_eigenvalues(unassembled, petsc_bras.inverse_matrix(elements))
