"""What f082c66 added to docs/options.md that needs Firedrake. It checks its own answers."""

import firedrake as fd

import petsc_bras

mesh = fd.UnitSquareMesh(5, 5)
mixed = fd.FunctionSpace(mesh, "BDM", 2, name="flux") * fd.FunctionSpace(mesh, "DG", 1)
(sigma, u), (tau, v) = fd.TrialFunctions(mixed), fd.TestFunctions(mixed)
equation = (fd.inner(sigma, tau) + u * fd.div(tau) + fd.div(sigma) * v) * fd.dx == -v * fd.dx
fd.solve(equation, direct := fd.Function(mixed))
hybrid = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-10}
for options in (
    petsc_bras.mixed_poisson_options(2, 2, names=("flux", None), matfree=True) | {"ksp_rtol": 1e-10},
    hybrid,
    hybrid | {"mat_type": "aij", "trace_coarse_pc_type": "gamg", "trace_coarse_pc_gamg_threshold": 0.01},
    hybrid | {"trace_pc_type": "cholesky", "trace_pc_factor_mat_solver_type": "mumps"},
):
    fd.solve(equation, solution := fd.Function(mixed), solver_parameters=options)
    assert fd.errornorm(direct, solution) < 1e-7

space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3, quadrilateral=True), "Q", 4)
form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
for options in ({"ksp_type": "bras", "mat_type": "matfree"}, {"ksp_type": "cg"}):
    options |= {"pc_type": "bras", "pc_bras_storage": "tensor", "ksp_rtol": 1e-10}
    fd.solve(form == fd.TestFunction(space) * fd.dx, one := fd.Function(space), solver_parameters=options)
    assert abs(one.dat.data_ro - 1).max(initial=0) < 1e-7
inverse = petsc_bras.inverse_matrix(petsc_bras.elements_from_form(form))
found = petsc_bras.extreme_eigenvalues(fd.assemble(form).petscmat, inverse)
