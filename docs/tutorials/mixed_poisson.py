"""Mixed Poisson, in two ways.

This is the code of mixed_poisson.md, which explains it.
"""

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake.petsc import PETSc

import petsc_bras

mesh = fd.UnitSquareMesh(16, 16)
space = fd.FunctionSpace(mesh, "BDM", 2) * fd.FunctionSpace(mesh, "DG", 1)
sigma, u = fd.TrialFunctions(space)
tau, v = fd.TestFunctions(space)
form = (fd.inner(sigma, tau) + u * fd.div(tau) + fd.div(sigma) * v) * fd.dx
load = -v * fd.dx

fieldsplit = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_1_ksp_type": "preonly",
}
with_diagonal = fieldsplit | {
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_pc_type": "jacobi",
    "fieldsplit_1_pc_type": "lu",
}

with_bras = fieldsplit | {
    "fieldsplit_0_pc_type": "bras",
    "fieldsplit_1_pc_type": "bras_schur",
    "fieldsplit_1_schur_pc_type": "lu",
}

tuned = petsc_bras.mixed_poisson_options(degree=2, dim=2) | {"ksp_rtol": 1e-8}

hybridised = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "bras_hybridization",
    "trace_ksp_rtol": 1e-8,
    "pc_bras_factor": "never",
}

reference = fd.Function(space)
fd.solve(form == load, reference)

solvers = {"selfp": with_diagonal, "bras_schur": with_bras, "tuned": tuned, "hybridisation": hybridised}
counts = {}
for name, options in solvers.items():
    solution = fd.Function(space)
    problem = fd.LinearVariationalProblem(form, load, solution)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    solver.solve()

    ksp = solver.snes.ksp
    if name == "hybridisation":
        ksp = ksp.pc.getPythonContext().inner()  # the KSP of the traces
    counts[name] = ksp.its
    difference = fd.errornorm(reference, solution) / fd.norm(reference)
    PETSc.Sys.Print(f"{name}: {ksp.its} iterations, difference {difference:.0e}")
    assert difference < 1e-6

if mesh.comm.size == 1:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    figure.colorbar(fd.tripcolor(solution.subfunctions[1], axes=left))
    left.set(title="the potential u", aspect="equal")
    right.barh(list(counts), list(counts.values()))
    right.set(xlabel="iterations")
    right.invert_yaxis()
    figure.savefig("mixed_poisson.png")
