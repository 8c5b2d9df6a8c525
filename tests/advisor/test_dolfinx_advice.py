"""`petsc-bras advise` and `run` on a DOLFINx program that has a LinearProblem, and KSPs of its own."""

import re
import sys

import numpy as np
import pytest

from helpers import advice_table, run, succeed

pytestmark = pytest.mark.dolfinx
#: A monitor moves the clock on in each of its own solves, so that the advice does not depend on the machine.
MODEL = """
import time
from mpi4py import MPI
from petsc4py import PETSc
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix

late, clock = [], time.perf_counter
time.perf_counter = lambda: clock() + 100 * len(late)
domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
space = fem.functionspace(domain, ("Lagrange", 2))
u, v, f = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.sin(5 * ufl.SpatialCoordinate(domain)[0])
options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-9, "ksp_atol": 1e-20}
problem = LinearProblem(u * v * ufl.dx, f * v * ufl.dx, petsc_options_prefix="mass_", petsc_options=options)
solvers = [problem.solver]
for form in (u * v, u * v + 0.01 * u.dx(0) * v):
    (matrix := assemble_matrix(fem.form(form * ufl.dx))).assemble()
    solvers.append(ksp := PETSc.KSP().create())
    ksp.setOperators(matrix), ksp.setTolerances(rtol=1e-9)
    ksp.setOptionsPrefix(None if len(solvers) == 2 else "drift_")
    ksp.setType("gmres"), ksp.pc.setType("jacobi")
for ksp in solvers:
    ksp.setMonitor(lambda ksp, step, norm: step or late.append(1))
for _ in range(3):
    problem.solve()
    for ksp in solvers[1:]:
        ksp.solve(problem.b, matrix.createVecRight())
PETSc.Sys.Print("norms:", *(repr(ksp.getSolution().norm()) for ksp in solvers))
PETSc.Sys.Print("types:", *(ksp.type for ksp in solvers), problem.A.type[-3:])
"""


def test_advice_for_a_linear_problem_and_for_a_ksp_without_a_prefix(tmp_path):
    (program := tmp_path / "model.py").write_text(MODEL)
    stock, file = succeed(sys.executable, program, ranks=2), tmp_path / "fast.options"
    output = succeed("petsc-bras", "advise", "--output", file, program, ranks=2)
    choices = {prefix.split("_")[0]: row["our choice"] for prefix, row in advice_table(output).items()}
    assert output.startswith(stock)
    assert choices == {"mass": "bras, matfree", "model": "bras", "drift": "none: not symmetric; a continuous field"}
    result = run("petsc-bras", "run", "--options", file, program, ranks=2)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.endswith("types: bras bras gmres hon\n")
    found, expected = (np.array(re.match("norms: (.*)", text)[1].split(), float) for text in (result.stdout, stock))
    assert np.allclose(found, expected, rtol=1e-7, atol=0)
