"""The two promises of `petsc-bras run`, on programs that are generated from a seed.

A file that matches nothing leaves the results bit for bit as they are. With advice, every solve is as accurate as the
program has asked for, even where the program goes on to do what `advise` never saw.
"""

import pickle
import random
import sys

import numpy as np
import pytest

from helpers import SLOW_SOLVES, advice_table, run, succeed

pytestmark = [pytest.mark.dolfinx, pytest.mark.subprocesses]
#: `advise` sees only the first steps.
SEEN_STEPS = 4
STEPS = 8

LIBRARY = """
import pickle, sys
import basix.ufl, numpy as np, ufl
from mpi4py import MPI
from petsc4py import PETSc
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix, assemble_vector

domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
x = ufl.SpatialCoordinate(domain)
weight, phase = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
source = ufl.sin(5 * x[0] + phase) + x[1]
u = ufl.TrialFunction(fem.functionspace(domain, ("Lagrange", 1)))
v = ufl.TestFunction(u.ufl_function_space())
elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
pair = fem.functionspace(domain, basix.ufl.mixed_element(elements))
(s, p), (t, q) = ufl.TrialFunctions(pair), ufl.TestFunctions(pair)
def mass(c):
    return (1 + c * x[0]) * u * v * ufl.dx, source * v * ufl.dx
def mixed(c):
    return ((1 + c * x[0]) * ufl.dot(s, t) - p * ufl.div(t) + ufl.div(s) * q) * ufl.dx, source * q * ufl.dx
def stiff(c):
    return (u * v + (0.1 + c * x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx, source * v * ufl.dx
def drift(c):
    return stiff(c)[0] + u.dx(0) * v * ufl.dx, source * v * ufl.dx
FORMS = {"mass": mass, "mixed": mixed, "stiff": stiff, "drift": drift}
COMPILED = {name: [fem.form(form) for form in forms(weight)] for name, forms in FORMS.items()}
first_weight = fem.Constant(domain, 0.0)

def create(prefix, form, options, has_pmat):
    # DOLFINx leaves its dictionaries in the database, where the next solver with the same prefix would find them.
    PETSc.Options().clear()
    # Otherwise the last bits of GMRES depend on the addresses of its vectors.
    PETSc.Options().insertString("-vec_mdot_use_gemv 0 -vec_maxpy_use_gemv 0")
    a, L = FORMS[form](weight)
    P = FORMS[form](first_weight)[0] if has_pmat else None
    return LinearProblem(a, L, P=P, petsc_options_prefix=prefix, petsc_options=options)

def change(problem, what):
    ksp = problem.solver
    if what == "guess" and ksp.type != "preonly":
        ksp.setInitialGuessNonzero(True)
    if what == "lag" and ksp.type != "preonly":
        ksp.pc.setReusePreconditioner(True)
    if what == "tighter":
        ksp.setTolerances(rtol=1e-12)
    if what == "test":
        ksp.setConvergenceTest(lambda ksp, step, norm: 2 if step == 2 else 0)
    if what == "steps":
        ksp.setTolerances(max_it=2)
    if what == "lump":
        ksp.setType("preonly"), ksp.setInitialGuessNonzero(False), ksp.pc.setType("none")

def gathered(vector):
    return np.concatenate(domain.comm.allgather(vector.array_r.copy()))

def solve(problem, form, has_adjoint):
    a, L = COMPILED[form]
    problem.solve()
    matrix = assemble_matrix(a)
    matrix.assemble()
    results = [(gathered(problem.x), (matrix @ problem.x - problem.b).norm() / problem.b.norm())]
    if has_adjoint:
        weight.value += 10  # the adjoint is that of the step, whatever the coefficients are now
        adjoint = problem.x.copy()
        problem.solver.solveTranspose(problem.b, adjoint)
        weight.value -= 10
        matrix.multTranspose(adjoint, product := adjoint.duplicate())
        results.append((gathered(adjoint), (product - problem.b).norm() / problem.b.norm()))
    return results

def main(problems, plans):
    found = {}
    for step in range(int(sys.argv[1])):
        weight.value, phase.value = 0.5 * step, 0.3 * step
        for number, (problem, plan) in enumerate(zip(problems, plans)):
            if step == plan["step"] and plan["change"] not in (None, "adjoint"):
                change(problem, plan["change"])
            found[number, step] = solve(problem, plan["form"], plan["change"] == "adjoint" and step >= plan["step"])
    if domain.comm.rank == 0:
        with open(sys.argv[2], "wb") as file:
            pickle.dump(found, file)
"""
#: On several ranks, the last bits of MUMPS vary from run to run.
FACTOR = {"pc_type": "redundant", "redundant_pc_type": "lu", "redundant_pc_factor_mat_solver_type": "umfpack"}
METHODS = {
    "direct": {"ksp_type": "preonly", **FACTOR},
    "factored": {"ksp_type": "gmres", **FACTOR},
    "lagged": {"ksp_type": "gmres", "ksp_reuse_preconditioner": True, **FACTOR},
    "iterative": {"ksp_type": "gmres", "pc_type": "none", "ksp_gmres_restart": 100},
    "old factor": {"ksp_type": "preonly", "ksp_reuse_preconditioner": True, **FACTOR},
    "lumped": {"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_type": "rowsum"},
    "sweeps": {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 3, "ksp_convergence_test": "skip"},
}
CHANGES = [None, "guess", "lag", "tighter", "test", "steps", "lump", "adjoint"]


def generate_plan(rng):
    method = rng.choices(list(METHODS), weights=[4, 3, 3, 4, 1, 1, 1])[0]
    return {
        "form": "mass" if method == "lumped" else rng.choice(["mass", "mixed", "stiff", "drift"]),
        "method": method,
        "rtol": rng.choice([1e-4, 1e-7, 1e-10]),
        "has_pmat": rng.random() < 0.25,
        "change": rng.choice(CHANGES),
        "step": rng.choice([2, SEEN_STEPS + 1, SEEN_STEPS + 2]),
    }


def generate_program(rng, plans):
    """Some lines make two solvers, and some prefixes serve two lines."""
    lines = [SLOW_SOLVES, LIBRARY, "problems = []"]
    waiting = list(plans)
    while waiting:
        count = rng.choice([1, 1, 2])
        given = [
            (plan["form"], METHODS[plan["method"]] | {"ksp_rtol": plan["rtol"]}, plan["has_pmat"])
            for plan in waiting[:count]
        ]
        del waiting[:count]
        if rng.random() < 0.7 or len(lines) == 3:
            prefix = f"solver{len(lines)}_"
        lines.append(f"problems += [create({prefix!r}, *each) for each in {given!r}]")
    lines.append(f"main(problems, {plans!r})")
    return "\n".join(lines)


def asked_tolerance(plan, step):
    """Return the tolerance of a solve, or None if it is a scheme of the program's that does not solve the system."""
    change = plan["change"] if step >= plan["step"] else None
    if plan["method"] in ("old factor", "lumped", "sweeps") or change == "lump":
        return None
    if plan["method"] == "direct":
        return None if plan["has_pmat"] else 1e-12
    if change == "steps" and plan["method"] == "factored" and not plan["has_pmat"]:  # one step is enough
        return plan["rtol"]
    if change in ("test", "steps"):
        return None
    return 1e-12 if change == "tighter" else plan["rtol"]


@pytest.mark.parametrize(("seed", "ranks", "solvers"), [(1, 1, 48), (2, 2, 12)])
def test_generated_programs_keep_their_results(seed, ranks, solvers, tmp_path):
    rng = random.Random(seed)
    plans = [generate_plan(rng) for _ in range(solvers)]
    (tmp_path / "model.py").write_text(generate_program(rng, plans))
    (tmp_path / "unrelated").write_text("-other_ksp_type cg\n-other_pc_type bras\n")

    def results(*command, steps=STEPS):
        succeed(*command, "model.py", steps, "found", ranks=ranks, cwd=tmp_path)
        return pickle.loads((tmp_path / "found").read_bytes())

    stock = results(sys.executable)
    unmatched = results("petsc-bras", "run", "--options", "unrelated")
    observed = results("petsc-bras", "advise", "--output", "advice", steps=SEEN_STEPS)
    advised = results("petsc-bras", "run", "--options", "advice")
    np.testing.assert_equal(unmatched, stock)
    np.testing.assert_equal(observed, {key: stock[key] for key in observed})

    substituted = set()
    for (number, step), solves in advised.items():
        plan = plans[number]
        tolerance = asked_tolerance(plan, step)
        for (x, residual), (own_x, own_residual) in zip(solves, stock[number, step], strict=True):
            if not np.array_equal(x, own_x):
                substituted.add(number)
            if tolerance is not None:
                assert residual <= max(tolerance, 2 * own_residual), (plan, step)
            elif plan["method"] != "lagged":  # whose factor is from the first solve that it makes itself
                assert np.array_equal(x, own_x), (plan, step)
    assert len(substituted) >= solvers // 4


def test_the_only_solve_of_a_program_is_tried_however_little_time_there_is(tmp_path):
    """It is a mixed system with a preconditioning form, so the first method that is tried refuses it."""
    no_time = "sys.modules['petsc_bras.advisor.advising'].BUDGET = 0"
    solve = f"create('darcy_', 'mixed', {METHODS['factored']!r}, has_pmat=True).solve()"
    (tmp_path / "model.py").write_text("\n".join([SLOW_SOLVES, LIBRARY, no_time, solve]))
    output = succeed("petsc-bras", "advise", "model.py", cwd=tmp_path)
    assert advice_table(output)["darcy_"]["our choice"] == "bras_hybridization"


def test_advice_does_not_reach_a_later_solver_with_the_same_prefix(tmp_path):
    """`advise --enough` stops the endless loop, and so never sees the direct solver."""
    program = f"""
step = create("shared_", "mass", {METHODS["iterative"]!r}, False)
for _ in range(int(sys.argv[1])):
    step.solve()
(_, residual), = solve(create("shared_", "mass", {METHODS["direct"]!r}, False), "mass", False)
assert residual < 1e-14, residual
"""
    (tmp_path / "model.py").write_text(SLOW_SOLVES + LIBRARY + program)
    output = succeed("petsc-bras", "advise", "--enough", "--output", "advice", "model.py", 10**9, cwd=tmp_path)
    assert advice_table(output)["shared_"]["our choice"].startswith("bras")

    result = run("petsc-bras", "run", "--options", "advice", "model.py", 2, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "it is preonly/redundant" in result.stderr


def test_old_advice_is_not_followed_where_it_would_change_the_results(tmp_path):
    """The file is as release cade211 would have written it for each of these solvers."""
    usual = {"form": "mixed", "rtol": 1e-10, "has_pmat": False, "change": None, "step": 2}
    plans = [
        usual | {"method": "lagged"},
        usual | {"method": "factored", "has_pmat": True},
        usual | {"method": "factored", "change": "guess"},
        usual | {"method": "iterative", "change": "tighter"},
        usual | {"method": "direct", "change": "adjoint"},
        usual | {"method": "old factor"},
        usual | {"method": "lumped", "form": "mass"},
        usual | {"method": "sweeps", "form": "mass"},
    ]
    program = [LIBRARY, "problems = []"]
    advice = ["# For `petsc-bras run --options`. Predicted gain of the whole run: 1.50x"]
    for number, plan in enumerate(plans):
        given = (plan["form"], METHODS[plan["method"]] | {"ksp_rtol": plan["rtol"]}, plan["has_pmat"])
        program.append(f"problems += [create('s{number}_', *{given!r})]")
        options = {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-6}
        if plan["form"] == "mixed":
            options = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-12}
        advice += [f"-s{number}_{name} {value}" for name, value in (options | {"mat_type": "matfree"}).items()]
    (tmp_path / "model.py").write_text("\n".join([*program, f"main(problems, {plans!r})"]))
    (tmp_path / "advice").write_text("\n".join(advice))

    succeed(sys.executable, "model.py", 4, "stock", cwd=tmp_path)
    result = run("petsc-bras", "run", "--options", "advice", "model.py", 4, "advised", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("the program's own solver is used") == 3
    assert "matched no solver" not in result.stderr

    stock = pickle.loads((tmp_path / "stock").read_bytes())
    for (number, step), solves in pickle.loads((tmp_path / "advised").read_bytes()).items():
        tolerance = asked_tolerance(plans[number], step)
        if tolerance is None:
            np.testing.assert_equal(solves, stock[number, step])
        else:
            assert max(residual for _, residual in solves) <= 2 * tolerance, (plans[number], step)
