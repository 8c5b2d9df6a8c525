"""`petsc-bras advise` and `run` on a Firedrake model with several solvers."""

import re
import sys

import numpy as np
import pytest

from petsc_bras.advisor.launcher import options_file

from helpers import ROOT, SLOW_SOLVES, advice_table, run, succeed

MODEL = ROOT / "examples/model.py"
SLOWED = f"{SLOW_SOLVES}\nimport runpy\nrunpy.run_path({str(MODEL)!r}, run_name='__main__')"
#: The model's own direct solvers, by a factor on each rank. The last bits of parallel MUMPS vary from run to run.
REPEATABLE = {"PETSC_OPTIONS": "-wave_pc_type redundant -poisson_pc_type redundant"}


def norms(output):
    return re.search("^norms: (.*)", output, re.MULTILINE)[1]


@pytest.mark.parametrize("ranks", [1, 2])
def test_advice_leaves_the_results_alone_and_reaches_every_solver_that_it_names(ranks, tmp_path):
    program = tmp_path / "slowed.py"
    program.write_text("import firedrake" + SLOWED)
    file = tmp_path / "fast.options"
    stock = succeed(sys.executable, MODEL, 6, 4, ranks=ranks, env=REPEATABLE)
    output = succeed("petsc-bras", "advise", "--output", file, program, 6, 4, ranks=ranks, env=REPEATABLE)
    assert norms(output) == norms(stock)
    assert output.count("Predicted gain of the whole run") == 1
    rows = advice_table(output)
    (label,) = rows.keys() - {"wave_", "poisson_"}
    assert [rows[prefix]["our choice"] for prefix in ("wave_", label)] == [
        "bras_hybridization, matfree",
        "bras, matfree",
    ]
    assert rows["poisson_"]["our choice"] in ("bras", "bras_condensation")
    assert rows["wave_"]["space"] == "RT2 x DG1"
    assert (rows[label]["solves"], rows[label]["DOFs"]) == ("4", "361")
    assert "project(" in MODEL.read_text().splitlines()[int(rows[label]["made at"].removeprefix("model.py:")) - 1]
    advice = {name: value for name, value, _ in options_file.read(file)}
    assert float(advice["wave_trace_ksp_rtol"]) < 1e-12
    assert float(advice[label + "ksp_rtol"]) <= 1e-8

    file.write_text(file.read_text() + f"-wave_ksp_view\n-{label}ksp_view\n")
    result = run("petsc-bras", "run", "--options", file, MODEL, 6, 4, ranks=ranks, env=REPEATABLE)
    assert result.returncode == 0, result.stderr
    assert "petsc-bras run:" not in result.stderr
    assert result.stdout.count("type: bras_hybridization") == 4
    assert result.stdout.count("method: cg") == 4
    assert "ImplicitMatrixContext" in result.stdout
    assert "not used" not in result.stdout
    assert np.allclose(*(np.array(norms(text).split(), float) for text in (result.stdout, stock)), rtol=1e-7, atol=0)


def test_an_endless_model_is_stopped_once_enough_has_been_seen():
    output = succeed("petsc-bras", "advise", "--enough", MODEL, 3, 10**9, ranks=2)
    assert "norms" not in output
    assert 30 < int(advice_table(output)["wave_"]["solves"]) < 1000


OTHERS = """
import gc, weakref
from firedrake import *
from firedrake.adjoint import *
space = FunctionSpace(mesh := UnitSquareMesh(6, 6), "Lagrange", 3)
u, v, x = TrialFunction(space), TestFunction(space), SpatialCoordinate(mesh)[0]
projector = Projector(x, Function(space), constant_jacobian=False)
bare = PETSc.KSP().create()
bare.setOperators(assemble(inner(u, v) * dx).petscmat)
bare.setType("cg")
dropped = weakref.ref(assemble(inner(u, v) * dx).M)
gc.collect()
assert dropped() is None
shared = [
    LinearSolver(assemble(form * dx, bcs=DirichletBC(space, 0, 1)), options_prefix="shared_")
    for form in (inner(u, v), inner(grad(u), grad(v)))
]

weight, source = Constant(1), Function(space).interpolate(x)
a, L = weight * inner(u, v) * dx, inner(source, v) * dx
def variational(parameters=None, **keywords):
    problem = LinearVariationalProblem(a, L, Function(space), **keywords)
    return LinearVariationalSolver(problem, solver_parameters=parameters)
following, kept = variational(), variational(constant_jacobian=True)
krylov = {"ksp_type": "cg", "pc_type": "lu", "ksp_rtol": 1e-11}
with_pmat = variational(krylov, aP=(inner(u, v) + 1e-4 * inner(grad(u), grad(v))) * dx)

for step in range(2):
    weight.assign(1 + step)
    projector.project()
    for solver in shared:
        solver.solve(Function(space), projector.residual)
    with projector.residual.dat.vec_ro as b:
        bare.solve(b, b.duplicate())
    for solver, scale in ((following, 1 + step), (kept, 1), (with_pmat, 1 + step)):
        solver._problem.u.zero()
        solver.solve()
        assert errornorm(source / scale, solver._problem.u) < 1e-9

continue_annotation()
state = Function(space)
taped = LinearVariationalSolver(LinearVariationalProblem(a, L, state))
taped.solve()
functional = ReducedFunctional(assemble(state**2 * dx), Control(source))
pause_annotation()
assert abs(functional.derivative().dat.data_ro - assemble(source / 2 * v * dx).dat.data_ro).max() < 1e-11

if sys.argv[1:]:
    weight.assign(7)
    matrix = following.snes.getJacobian()[0]
    assert abs(matrix.norm() / assemble(2 * inner(u, v) * dx).petscmat.norm() - 1) < 1e-12
    solvers = (following, kept, with_pmat, taped)
    for ksp in (projector.solver.ksp, bare, *(it.ksp for it in shared), *(it.snes.ksp for it in solvers)):
        ksp.view()
"""


def test_projectors_bare_ksps_shared_lines_and_prefixes_a_preconditioning_form_and_an_adjoint(tmp_path):
    """The program checks its own answers. With an argument it also reads a matrix, which `advise` has not seen."""
    (tmp_path / "others.py").write_text("import sys, firedrake" + SLOW_SOLVES + OTHERS)
    succeed(sys.executable, "others.py", cwd=tmp_path)  # which compiles the forms, so that all solves are timed
    output = succeed("petsc-bras", "advise", "--output", "file", "others.py", cwd=tmp_path)
    assert {row["space"] for row in advice_table(output).values()} == {"Lagrange3"}
    assert "matfree" in output

    result = run("petsc-bras", "run", "--options", "file", "others.py", "view", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "petsc-bras run:" not in result.stderr
    views = re.split("^KSP Object", result.stdout, flags=re.MULTILINE)[1:]
    assert ["this solver instead" in view for view in views] == 8 * [True]


LOOP = """
import gc
from firedrake import *
from petsc_bras.solvers.pc_bras import BrasPC
pair = FunctionSpace(mesh := UnitSquareMesh(6, 6), "CG", 3) * FunctionSpace(mesh, "R", 0)
(u, r), (v, s) = TrialFunctions(pair), TestFunctions(pair)
solve((inner(u, v) + inner(r, v) + inner(u, s)) * dx == inner(1, v) * dx, Function(pair), options_prefix="real")

space = pair.sub(0).collapse()
u, v, state = TrialFunction(space), TestFunction(space), Function(space)
for step in range(12):
    solve(inner(u, v) * dx == inner(state + 1, v) * dx, state, options_prefix="loop")
gc.collect()
print("alive:", sum(type(it) is BrasPC for it in gc.get_objects()))
"""


def test_a_loop_of_new_solvers_keeps_one_substitute_and_a_file_leaves_firedrakes_defaults(tmp_path):
    (tmp_path / "loop.py").write_text("import firedrake" + SLOW_SOLVES + LOOP)
    output = succeed("petsc-bras", "advise", "--output", "file", "loop.py", cwd=tmp_path)
    assert "alive: 1" in output
    assert advice_table(output)["loop_"]["our choice"] == "bras, matfree"

    with (tmp_path / "file").open("a") as file:
        file.write("-real_snes_converged_reason\n")
    output = succeed("petsc-bras", "run", "--options", "file", "loop.py", cwd=tmp_path)
    assert "alive: 1" in output
    assert "real_ solve converged" in output


NEWTON = """
from firedrake import *
built = []
if "petsc_bras.advisor.substitute" in sys.modules:
    Substitute = sys.modules["petsc_bras.advisor.substitute"].Substitute
    create = Substitute._create
    Substitute._create = lambda *arguments: (built.append(step), create(*arguments))

space = FunctionSpace(mesh := RectangleMesh(6, 4, 3, 1), "CG", 3)
v, old, state, viscosity = TestFunction(space), Function(space), Function(space), Constant(0.1)
def residual():
    return ((state - old + state * state.dx(0)) * v + viscosity * inner(grad(state), grad(v))) * dx

norms = []
for step in range(6):
    if step == 3:
        viscosity = Constant(0.3)
    inflow = DirichletBC(space, 1 + step, 1 if step < 5 else 3)
    solve(residual() == 0, state, inflow, options_prefix="plain")
    norms.append(norm(old.assign(state)))

step = "searching"
line_search = {"snes_linesearch_type": "bt"}
solve(residual() == 0, state, inflow, options_prefix="searching", solver_parameters=line_search)
PETSc.Sys.Print("norms:", *norms, norm(state))
PETSc.Sys.Print("built:", *built)
"""


def test_newton_solvers_that_are_made_in_each_step_share_a_substitute(tmp_path):
    """A backtracking line search multiplies by the Jacobian, so that must stay assembled."""
    (tmp_path / "newton.py").write_text("import sys, firedrake" + SLOW_SOLVES + NEWTON)
    stock = succeed(sys.executable, "newton.py", cwd=tmp_path)
    output = succeed("petsc-bras", "advise", "--output", "file", "newton.py", cwd=tmp_path)
    assert norms(output) == norms(stock)
    assert {prefix: row["our choice"] for prefix, row in advice_table(output).items()} == {
        "plain_": "bras_condensation, matfree",
        "searching_": "bras_condensation",
    }

    result = run("petsc-bras", "run", "--options", "file", "newton.py", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert "built: 0 1 3 5 searching\n" in result.stdout
    assert np.allclose(*(np.array(norms(text).split(), float) for text in (result.stdout, stock)), rtol=1e-10, atol=0)
