"""The tuned options of 73fcd80 gave assembled blocks, so a program could put any PC on a split."""

import firedrake as fd

import petsc_bras

mesh = fd.UnitSquareMesh(5, 5)
mixed = fd.FunctionSpace(mesh, "BDM", 2) * fd.FunctionSpace(mesh, "DG", 1)
(sigma, u), (tau, v) = fd.TrialFunctions(mixed), fd.TestFunctions(mixed)
equation = (fd.inner(sigma, tau) + u * fd.div(tau) + fd.div(sigma) * v) * fd.dx == -v * fd.dx
fd.solve(equation, direct := fd.Function(mixed))
ilu = {"fieldsplit_0_ksp_type": "preonly", "fieldsplit_0_pc_type": "bjacobi", "ksp_rtol": 1e-10}
fd.solve(equation, solution := fd.Function(mixed), solver_parameters=petsc_bras.mixed_poisson_options(2, 2) | ilu)
error = fd.errornorm(direct, solution)
