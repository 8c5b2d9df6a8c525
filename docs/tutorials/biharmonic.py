"""The biharmonic system.

This is the code of biharmonic.md, which explains it.
"""

import math

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake.petsc import PETSc

import petsc_bras  # noqa: F401

cells = 12
mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
field_space = fd.FunctionSpace(mesh, "Q", 2, variant="spectral")
space = field_space * field_space

angle = math.radians(30)
direction = fd.Constant((math.cos(angle), math.sin(angle)))
anisotropy = fd.outer(direction, direction) - fd.Identity(2) / 3
root_dt = fd.Constant(math.sqrt(1 / cells))
x, y = fd.SpatialCoordinate(mesh)
f = fd.exp(-50 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))

zeta, chi = fd.TrialFunctions(space)
gamma, eta = fd.TestFunctions(space)
c_chi_gamma = root_dt * fd.dot(fd.perp(fd.grad(chi)), fd.div(gamma * anisotropy))
c_eta_zeta = root_dt * fd.dot(fd.perp(fd.grad(eta)), fd.div(zeta * anisotropy))
form = (gamma * zeta + c_chi_gamma + eta * chi - c_eta_zeta) * fd.dx
load = eta * f * fd.dx

common = {
    "mat_type": "nest",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "lower",
    "fieldsplit_0_ksp_type": "cg",
    "fieldsplit_0_ksp_rtol": 1e-6,
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "bras_schur",
    "fieldsplit_1_schur_pc_type": "ksp",
    "fieldsplit_1_schur_ksp_ksp_type": "cg",
    "fieldsplit_1_schur_ksp_ksp_rtol": 1e-3,
    "fieldsplit_1_schur_ksp_pc_type": "lsamgdd",
}

solvers = {
    "The diagonal": common | {"fieldsplit_0_pc_type": "jacobi", "fieldsplit_1_pc_bras_schur_inverse": "diagonal"},
    "BRAS": common | {"fieldsplit_0_pc_type": "bras", "fieldsplit_1_pc_bras_schur_inverse": "bras"},
}

solvers["Condensation"] = {
    "mat_type": "matfree",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "pc_type": "bras_condensation",
}

reference = fd.Function(space)
fd.solve(form == load, reference)

residuals = {}
for name, options in solvers.items():
    solution = fd.Function(space)
    problem = fd.LinearVariationalProblem(form, load, solution)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    ksp = solver.snes.ksp
    ksp.setConvergenceHistory()
    solver.solve()

    residuals[name] = ksp.getConvergenceHistory()
    difference = fd.errornorm(reference, solution) / fd.norm(reference)
    PETSc.Sys.Print(f"{name}: {ksp.its} iterations, difference {difference:.0e}")
    assert difference < 1e-7

if mesh.comm.size == 1:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    figure.colorbar(fd.tripcolor(solution.subfunctions[1], axes=left))
    left.set(title=r"the field $\chi$", aspect="equal")
    for name, norms in residuals.items():
        right.semilogy(norms / norms[0], marker=".", label=name)
    right.set(xlabel="FGMRES iteration", ylabel="relative residual")
    right.legend()
    figure.savefig("biharmonic.png")
