"""`petsc-bras advise` and `run` on DOLFINx programs."""

import functools
import re
import sys

import numpy as np
import pytest

from helpers import ROOT, SLOW_SOLVES, advice_table, run, snippets, succeed

pytestmark = [pytest.mark.dolfinx, pytest.mark.subprocesses]
START = """
import sys
from mpi4py import MPI
from petsc4py import PETSc
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem, assemble_matrix

domain = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
space = fem.functionspace(domain, ("Lagrange", 2))
u, v, f = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.sin(5 * ufl.SpatialCoordinate(domain)[0])
options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-9, "ksp_atol": 1e-20}
"""
MODEL = """
state = fem.Function(space)
a = (1 + state**2) * u * v * ufl.dx
problem = LinearProblem(a, f * v * ufl.dx, u=state, petsc_options_prefix="mass_", petsc_options=options)
solvers = []
for form in (u * v, u * v + 0.01 * u.dx(0) * v):
    matrix = assemble_matrix(fem.form(form * ufl.dx))
    matrix.assemble()
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix), ksp.setTolerances(rtol=1e-9)
    ksp.setOptionsPrefix("drift_" if solvers else None)
    ksp.setType("gmres"), ksp.pc.setType("jacobi")
    solvers.append(ksp)
for _ in range(3):
    problem.solve()
    for ksp in solvers:
        ksp.solve(problem.b, matrix.createVecRight())
norms = [problem.x.norm(), *(ksp.getSolution().norm() for ksp in solvers)]
exec(sys.argv[1])
PETSc.Sys.Print("norms:", *map(repr, norms))
"""
#: Endings of the model. They come after its coefficient has changed.
READ_MATRIX = "norms.append(problem.A.norm())"
SOLVE_AGAIN = "problem.solver.solveTranspose(problem.b, problem.x); norms.append(problem.x.norm())"


def norms(output):
    return np.array(re.search("^norms: (.*)", output, re.MULTILINE)[1].split(), float)


@pytest.fixture(scope="module")
def advised(tmp_path_factory):
    """A function that advises the model, and returns the output and the command that follows the advice."""
    program = tmp_path_factory.mktemp("model") / "model.py"
    program.write_text(SLOW_SOLVES + START + MODEL)

    @functools.cache
    def advise(ending, *, ranks):
        file = tmp_path_factory.mktemp("advice") / "fast.options"
        output = succeed("petsc-bras", "advise", "--output", file, program, ending, ranks=ranks)
        return output, ("petsc-bras", "run", "--options", file, program)

    return advise


def test_advice_for_a_linear_problem_and_for_a_ksp_without_a_prefix(advised):
    output, command = advised("", ranks=2)
    stock = succeed(sys.executable, command[-1], "", ranks=2)
    assert output.startswith(stock)
    rows = {prefix.split("_")[0]: row for prefix, row in advice_table(output).items()}
    assert {prefix: row["our choice"] for prefix, row in rows.items()} == {
        "mass": "bras, matfree",
        "model": "bras",
        "drift": "bras_condensation",
    }
    assert rows["mass"]["space"] == "Lagrange2"

    result = run(*command, "for ksp in solvers: ksp.view()", ranks=2)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("has made the last solve with this solver instead") == 2
    assert np.allclose(norms(result.stdout), norms(stock), rtol=1e-7, atol=0)


def test_a_matrix_that_the_program_reads_stays_assembled(advised):
    output, _ = advised(READ_MATRIX, ranks=1)
    assert advice_table(output)["mass_"]["our choice"] == "bras"


@pytest.mark.parametrize(("ending", "ranks"), [(READ_MATRIX, 1), (SOLVE_AGAIN, 2)], ids=["read", "solve"])
def test_a_skipped_assembly_is_made_up_for_with_the_coefficients_of_its_time(advised, ending, ranks):
    output, command = advised("", ranks=ranks)
    assert advice_table(output)["mass_"]["our choice"] == "bras, matfree"
    stock = succeed(sys.executable, command[-1], ending, ranks=ranks)
    assert np.allclose(norms(succeed(*command, ending, ranks=ranks)), norms(stock), rtol=1e-7, atol=0)


def test_on_several_ranks_a_skipped_matrix_cannot_be_read_and_one_rank_may_ask_for_the_solver(advised):
    _, command = advised("", ranks=2)
    ending = "domain.comm.rank or problem.solver.getIterationNumber(); problem.solve(); " + READ_MATRIX
    stock = succeed(sys.executable, command[-1], ending, ranks=2)
    assert np.allclose(norms(succeed(*command, ending, ranks=2)), norms(stock), rtol=1e-7, atol=0)

    result = run(*command, READ_MATRIX, ranks=2)
    assert result.returncode != 0
    assert "delete the advice's mat_type line" in result.stderr


def test_a_failed_assumption_and_a_failed_substitute_are_each_reported_once(advised):
    _, command = advised("", ranks=1)
    ending = (
        "ksp = solvers[0]; ksp.setTolerances(rtol=1e-12); [ksp.solve(problem.b, problem.x) for _ in range(2)]; "
        "norms.append(problem.x.norm()); "
        "a.coefficients()[0].x.array[:] = float('nan'); problem.solve(); problem.solve()"
    )
    result = run(*command, ending)
    assert result.returncode == 0, result.stderr
    reports = result.stderr.splitlines()
    assert len(reports) == 2
    assert "asks for ksp_rtol 1e-12" in reports[0]
    assert "mass_ (model.py" in reports[1]
    stock = succeed(sys.executable, command[-1], ending)
    assert np.allclose(norms(result.stdout), norms(stock), rtol=1e-7, atol=0)


def test_nothing_is_advised_that_saves_less_than_the_import_takes(advised):
    slow_import = "import gc; [vars(it).update(_import_seconds=1e6) for it in gc.get_objects() if is_adviser(it)]"
    output, command = advised("is_adviser = lambda it: type(it).__name__ == 'Adviser'; " + slow_import, ranks=1)
    assert advice_table(output)["mass_"]["our choice"] == "none: bras saves less than its import takes"
    assert "pc_type" not in command[3].read_text()


WITH_DICTIONARIES = """
direct = {"ksp_type": "preonly", "-pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
fit = LinearProblem(u * v * ufl.dx, f * v * ufl.dx, petsc_options_prefix="fit_", petsc_options=direct)
class Own(LinearProblem):
    pass
free = Own(u * v * ufl.dx, f * v * ufl.dx, petsc_options_prefix="free_", petsc_options=options)
state = fem.Function(space)
loose = {"snes_rtol": 1e-1, "pc_type": "lu"}
residual = (state + state**3 - f) * v * ufl.dx
newton = NonlinearProblem(residual, state, petsc_options_prefix="newton_", petsc_options=loose)
for problem in (fit, free, newton):
    problem.solve()
print(fit.solver.pc.getFactorSolverType(), free.A.type, isinstance(free, Own), newton.solver.getTolerances()[0])
assert (fit.x - free.x).norm() < 1e-7 * fit.x.norm()
"""


def test_a_file_wins_over_the_dictionaries_of_a_program_that_imports_our_class_first(tmp_path):
    (tmp_path / "model.py").write_text("from petsc_bras import LinearProblem\n" + START + WITH_DICTIONARIES)
    lines = ["-fit_pc_type cholesky", "-fit_pc_factor_mat_solver_type petsc", "-newton_snes_rtol 1e-11"]
    lines += ["-free_ksp_type bras", "-free_pc_type bras", "-free_mat_type matfree"]
    (tmp_path / "file").write_text("\n".join(lines))
    result = run("petsc-bras", "run", "--options", "file", "model.py", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == "petsc python True 1e-11\n"


def test_the_first_example_of_the_manual_works_under_run(tmp_path):
    example = snippets((ROOT / "docs/dolfinx.md").read_text(), "python")[0]
    (tmp_path / "example.py").write_text(example)
    result = run("petsc-bras", "run", "example.py", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


#: One line makes a solver for each step. Some steps change one thing in it, which then stays so.
NEW_SOLVERS = """
import numpy as np
built = []
if "petsc_bras.advisor.substitute" in sys.modules:
    Substitute = sys.modules["petsc_bras.advisor.substitute"].Substitute
    create = Substitute._create
    Substitute._create = lambda *arguments: (built.append(step), create(*arguments))

def cells_left_of(edge):
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < edge)
    return ufl.dx(1, subdomain_data=mesh.meshtags(domain, 2, cells, 1))

state, scale, part, side = fem.Function(space), fem.Constant(domain, 1.0), cells_left_of(0.4), 0
problems, norms = [], []
for step in range(12):
    if step == 4:
        scale = fem.Constant(domain, 3.0)
    if step == 6:
        part = cells_left_of(0.7)
    if step == 8:
        side = 1
    scale.value += 0.5
    wall = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], side)), space)
    a = (scale + state**2) * u * v * ufl.dx + u * v * part
    problem = LinearProblem(a, f * v * ufl.dx, u=state, bcs=[wall], petsc_options_prefix="new_", petsc_options=options)
    problems.append(problem)
    problem.solve()
    norms.append(problem.x.norm())

step = "again"
for problem in 2 * problems[-2:]:
    problem.solve()
    norms.append(problem.x.norm())
PETSc.Sys.Print("norms:", *map(repr, norms))
PETSc.Sys.Print("built:", *built)
"""


@pytest.mark.parametrize(("ranks", "is_matrix_free"), [(1, True), (2, False)])
def test_a_substitute_is_handed_on_to_new_solvers_while_their_form_is_the_same(ranks, is_matrix_free, tmp_path):
    (tmp_path / "model.py").write_text(SLOW_SOLVES + START + NEW_SOLVERS)
    stock = succeed(sys.executable, "model.py", ranks=ranks, cwd=tmp_path)
    output = succeed("petsc-bras", "advise", "--output", "file", "model.py", ranks=ranks, cwd=tmp_path)
    assert advice_table(output)["new_"]["our choice"] == "bras, matfree"
    if not is_matrix_free:
        (tmp_path / "file").write_text((tmp_path / "file").read_text().replace("-new_mat_type matfree", ""))

    result = run("petsc-bras", "run", "--options", "file", "model.py", ranks=ranks, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert np.allclose(norms(result.stdout), norms(stock), rtol=1e-7, atol=0)
    assert "built: 0 1 4 6 8 again\n" in result.stdout


NEWTON = """
state = fem.Function(space)
residual = ((state + state * state.dx(0) - f) * v + ufl.inner(ufl.grad(state), ufl.grad(v))) * ufl.dx
direct = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-12}
newton = NonlinearProblem(residual, state, petsc_options_prefix="newton_", petsc_options=direct)
newton.solve()
stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
load = ufl.cos(ufl.pi * ufl.SpatialCoordinate(domain)[0]) * v * ufl.dx(degree=12)
singular = LinearProblem(stiffness, load, petsc_options_prefix="singular_", petsc_options=options)
singular.solver.setInitialGuessNonzero(True)
singular.x.set(5)
singular.solve()
print("norms:", newton.x.norm(), newton.solver.getIterationNumber(), singular.x.norm())
newton.solver.view()
"""


def test_newtons_method_is_advised_and_a_singular_system_keeps_its_solution(tmp_path):
    (tmp_path / "model.py").write_text(SLOW_SOLVES + START + NEWTON)
    stock = succeed(sys.executable, "model.py", cwd=tmp_path)
    rows = advice_table(succeed("petsc-bras", "advise", "--output", "file", "model.py", cwd=tmp_path))
    assert rows["newton_"]["our choice"] == "bras_condensation"

    result = run("petsc-bras", "run", "--options", "file", "model.py", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert "type: bras_condensation" in result.stdout
    assert np.allclose(norms(result.stdout), norms(stock), rtol=1e-7, atol=0)
