"""The functions of docs/options.md at 73fcd80 that need Firedrake. It checks its own answers."""

import firedrake as fd

import petsc_bras

mesh = fd.UnitSquareMesh(5, 5)
space = fd.FunctionSpace(mesh, "CG", 2)
form, bc = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, fd.DirichletBC(space, 0, 1)
elements = petsc_bras.elements_from_form(form=form, bcs=[bc], form_compiler_parameters={})
found = petsc_bras.extreme_eigenvalues(fd.assemble(form, bcs=bc).petscmat, petsc_bras.inverse_matrix(elements))
assert found.lambda_min > 0.999 and found.condition_number < 2
assert petsc_bras.metric_contrast(space=space) < 1.001 and petsc_bras.metric_contrast(space, reference=mesh) < 1.001

mixed = fd.FunctionSpace(mesh, "BDM", 2) * fd.FunctionSpace(mesh, "DG", 1)
(sigma, u), (tau, v) = fd.TrialFunctions(mixed), fd.TestFunctions(mixed)
equation = (fd.inner(sigma, tau) + u * fd.div(tau) + fd.div(sigma) * v) * fd.dx == -v * fd.dx
fd.solve(equation, direct := fd.Function(mixed))
for variant in ("triangular", "diag", "hybrid", "bras"):
    options = petsc_bras.mixed_poisson_options(degree=2, dim=2, variant=variant)
    fd.solve(equation, solution := fd.Function(mixed), solver_parameters=options | {"ksp_rtol": 1e-10})
    assert fd.errornorm(direct, solution) < 1e-7
