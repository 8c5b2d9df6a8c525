"""The ordinary options of a file win over a petsc4py program's settings, and change nothing else."""

import json
import sys

import pytest

from helpers import run, succeed

pytestmark = [pytest.mark.dolfinx, pytest.mark.subprocesses]
PROGRAM = """
import json
from petsc4py import PETSc
grid = PETSc.DMDA().create([12], stencil_width=1)
def fill(ksp, operator, matrix):
    for row in range(12):
        matrix.setValue(row, row, 3.0 + row)
        if row:
            matrix.setValue(row, row - 1, -1.0)
            matrix.setValue(row - 1, row, -1.0)
    matrix.assemble()
matrix = grid.createMat()
fill(None, matrix, matrix)
x, b = matrix.createVecs()
b.set(1)
found = {}

def create(prefix, ksp_type, pc_type):
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setType(ksp_type)
    ksp.pc.setType(pc_type)
    return ksp

def solve(name, ksp):
    ksp.solve(b, x)
    found[name] = {"type": ksp.type, "rtol": ksp.rtol, "residual": (matrix @ x - b).norm(), "x": x.array.real.tolist()}

# These never call setFromOptions, so the database must not reach them.
for prefix in ("", "partly_"):
    PETSc.Options(prefix)["pc_type"] = "none"
    PETSc.Options(prefix)["ksp_max_it"] = 1
    ksp = create(prefix, "gmres", "sor")
    ksp.setOperators(matrix)
    solve(prefix, ksp)

for old in ("mumps", "petsc"):
    ksp = create(old + "_", "preonly", "lu")
    ksp.setOperators(matrix)
    ksp.pc.setFactorSolverType(old)
    ksp.pc.setFactorSetUpSolverType()
    ksp.setUp()
    solve(old, ksp)
    found[old]["package"] = ksp.pc.getFactorSolverType()

ksp = create("grid_", "gmres", "none")
ksp.setDM(grid)
ksp.setComputeOperators(fill)
solve("grid", ksp)

def function(snes, state, result):
    matrix.mult(state, result)
    result.array[:] += state.array_r**3 - 1
snes = PETSc.SNES().create()
snes.setOptionsPrefix("newton_")
snes.setFunction(function, b.duplicate())
snes.setJacobian(lambda *unused: None, matrix)
snes.setFromOptions()
snes.setType("newtontr")
snes.setTolerances(rtol=1e-2)
x.set(0)
snes.solve(None, x)
found["newton"] = {"type": snes.getType(), "rtol": snes.getTolerances()[0], "norm": snes.getFunctionNorm()}
print(json.dumps(found))
"""
OPTIONS = """
-partly_ksp_rtol 1e-11
-mumps_pc_factor_mat_solver_type petsc
-petsc_pc_factor_mat_solver_type mumps
-grid_ksp_type cg -grid_ksp_rtol 1e-11
-newton_snes_type newtonls -newton_snes_rtol 1e-7
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """What the program finds under `python`, and with the options."""
    folder = tmp_path_factory.mktemp("imposing")
    (folder / "model.py").write_text(PROGRAM)
    (folder / "options").write_text(OPTIONS)
    ours = run("petsc-bras", "run", "--options", "options", "model.py", cwd=folder)
    assert (ours.returncode, ours.stderr) == (0, "")
    own = succeed(sys.executable, "model.py", cwd=folder)
    return json.loads(own.splitlines()[0]), json.loads(ours.stdout.splitlines()[0])


def test_a_solver_that_no_line_names_is_bit_for_bit_the_same(results):
    own, ours = results
    assert ours[""] == own[""]


def test_a_named_solver_changes_only_in_what_the_lines_say(results):
    own, ours = results
    assert own["partly_"]["residual"] > 1e-9
    assert ours["partly_"]["residual"] < 1e-9


@pytest.mark.parametrize(("old", "new"), [("mumps", "petsc"), ("petsc", "mumps")])
def test_the_file_changes_the_factor_package(results, old, new):
    _, ours = results
    assert ours[old]["package"] == new
    assert ours[old]["residual"] < 1e-13


def test_the_file_changes_the_type_of_a_ksp_whose_matrix_comes_from_a_dm(results):
    _, ours = results
    assert ours["grid"]["type"] == "cg"
    assert ours["grid"]["residual"] < 1e-9


def test_the_file_wins_over_the_settings_of_a_snes(results):
    _, ours = results
    assert ours["newton"]["type"] == "newtonls"
    assert ours["newton"]["rtol"] == 1e-7
    assert ours["newton"]["norm"] < 1e-6
