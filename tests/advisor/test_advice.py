"""`petsc-bras advise` and `run` on a Firedrake model with several solvers."""

import re
import sys

import numpy as np
import pytest

from petsc_bras.advisor.launcher import options_file

from helpers import ROOT, advice_table, run, succeed

MODEL = ROOT / "examples/model.py"
#: The model, with a clock that makes each of its own solves dear, so that the advice does not depend on the machine.
SLOWED = f"""
import runpy, time
from petsc4py import PETSc
import firedrake
own = firedrake.NonlinearVariationalSolver.__init__
def create(self, *arguments, **keywords):
    own(self, *arguments, **keywords)
    self.snes.ksp.setMonitor(lambda ksp, step, norm: step or late.append(1))
firedrake.NonlinearVariationalSolver.__init__, late, clock = create, [], time.perf_counter
time.perf_counter = lambda: clock() + 100 * len(late)
runpy.run_path({str(MODEL)!r}, run_name="__main__")
"""
#: The model's own direct solvers, by a factor on each rank. The last bits of parallel MUMPS vary from run to run.
REPEATABLE = {"PETSC_OPTIONS": "-wave_pc_type redundant -poisson_pc_type redundant"}


def norms(output):
    return re.search("^norms: (.*)", output, re.MULTILINE)[1]


@pytest.mark.parametrize("ranks", [1, 2])
def test_advice_leaves_the_results_alone_and_reaches_every_solver_that_it_names(ranks, tmp_path):
    (program := tmp_path / "slowed.py").write_text(SLOWED)
    stock, file = succeed(sys.executable, MODEL, 6, 4, ranks=ranks, env=REPEATABLE), tmp_path / "fast.options"
    output = succeed("petsc-bras", "advise", "--output", file, program, 6, 4, ranks=ranks, env=REPEATABLE)
    assert norms(output) == norms(stock)
    assert output.count("Predicted gain of the whole run") == 1
    rows = advice_table(output)
    (label,) = rows.keys() - {"wave_", "poisson_"}
    assert [rows[prefix]["our choice"] for prefix in ("wave_", label)] == [
        "bras_hybridization, matfree",
        "bras, matfree",
    ]
    assert rows["poisson_"]["our choice"].startswith("none: not definite")
    assert rows["wave_"]["space"] == "RT2 x DG1"
    assert (rows[label]["solves"], rows[label]["DOFs"]) == ("4", "361")
    assert "project(" in MODEL.read_text().splitlines()[int(rows[label]["made at"].removeprefix("model.py:")) - 1]
    advice = {name: value for name, value, _ in options_file.read(file)}
    assert float(advice["wave_trace_ksp_rtol"]) < 1e-12
    assert float(advice[label + "ksp_rtol"]) <= 1e-8

    file.write_text(file.read_text() + f"-wave_ksp_view\n-{label}ksp_view\n")
    result = run("petsc-bras", "run", "--options", file, MODEL, 6, 4, ranks=ranks)
    assert result.returncode == 0 and "matched no solver" not in result.stderr, result.stderr
    assert result.stdout.count("type: bras_hybridization") == result.stdout.count("method: cg") == 4
    assert "ImplicitMatrixContext" in result.stdout
    assert "not used" not in result.stdout
    assert np.allclose(*(np.array(norms(text).split(), float) for text in (result.stdout, stock)), rtol=1e-7, atol=0)


def test_an_endless_model_is_stopped_once_enough_has_been_seen():
    output = succeed("petsc-bras", "advise", "--enough", MODEL, 3, 10**9, ranks=2)
    assert "norms" not in output
    assert 30 < int(advice_table(output)["wave_"]["solves"]) < 1000


OTHERS = """
import gc, time, weakref
from firedrake import *
late, clock = [], time.perf_counter
time.perf_counter = lambda: clock() + 100 * len(late)
space = FunctionSpace(mesh := UnitSquareMesh(6, 6), "CG", 3)
u, v, x = TrialFunction(space), TestFunction(space), SpatialCoordinate(mesh)[0]
projector = Projector(x, Function(space), constant_jacobian=False)
(bare := PETSc.KSP().create()).setOperators(assemble(inner(u, v) * dx).petscmat)
bare.setType("cg")
dropped = weakref.ref(assemble(inner(u, v) * dx).M)
gc.collect()
assert dropped() is None
shared = [
    LinearSolver(assemble(form * dx, bcs=DirichletBC(space, 0, 1)), options_prefix="shared_")
    for form in (inner(u, v), inner(grad(u), grad(v)))
]
for ksp in (projector.solver.ksp, bare, *(solver.ksp for solver in shared)):
    ksp.setMonitor(lambda ksp, step, norm: step or late.append(1))
for _ in range(2):
    projector.project()
    for solver in shared:
        solver.solve(Function(space), projector.residual)
    with projector.residual.dat.vec_ro as b:
        bare.solve(b, b.duplicate())
print(projector.solver.ksp.type, bare.type, *(solver.ksp.type for solver in shared))
"""


def test_a_projector_a_bare_ksp_and_one_of_two_solvers_with_the_same_prefix(tmp_path):
    (program := tmp_path / "others.py").write_text(OTHERS)
    assert succeed("petsc-bras", "advise", "--output", "file", program, cwd=tmp_path).startswith(
        "cg cg preonly preonly"
    )
    assert succeed("petsc-bras", "run", "--options", "file", program, cwd=tmp_path) == "bras bras bras preonly\n"
