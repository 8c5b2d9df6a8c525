"""What KSPSolve expects of a type, in the order of its source, with the cells as the operator and without."""

import numpy as np
import pytest
from petsc4py import PETSc

from helpers import (
    COMM,
    NEWEST_PETSC,
    SOLVERS,
    Problem,
    close,
    distributed,
    events,
    make_ksp,
    random,
    shell,
    solve,
    true_residual,
    vector_of,
    whole,
)

pytestmark = [pytest.mark.mpi, pytest.mark.arrays, pytest.mark.filterwarnings("error::RuntimeWarning")]
FAST, REASON = SOLVERS["fast"], PETSc.KSP.ConvergedReason
METHODS = pytest.mark.parametrize("method", ["cg", "chebyshev", "richardson"])


class System:
    def __init__(self, kind):
        self.problem = Problem.chain(0, constrained=(5,))
        self.dense, self.pmat = self.problem.reference()[0], self.problem.operator()
        self.amat = self.pmat
        if kind != "cells":  # not symmetric, so that a transposed solve is another solve
            self.dense = 1.3 * self.dense + 0.004 * (np.eye(92, k=1) - np.eye(92, k=-1))
            self.amat = distributed(self.dense, self.problem.rows)
            self.amat = shell(self.amat) if kind == "shell" else self.amat
        self.rhs = random(np.random.default_rng(0), 92)
        self.b, self.x = vector_of(self.pmat, self.rhs), self.pmat.createVecRight()

    def ksp(self, **options):
        return make_ksp(self.amat, FAST | options, self.pmat)

    def is_solved(self, x=None):
        return close(whole(x or self.x), np.linalg.solve(self.dense, self.rhs), 1e-9)


@pytest.fixture(params=["cells", "assembled", "shell"])
def system(request):
    return System(request.param)


def test_the_solution_may_overwrite_the_right_hand_side(system):
    system.ksp().solve(system.b, system.b)
    assert system.is_solved(system.b)


@METHODS
@pytest.mark.parametrize("guess", [False, True])
def test_transposed_solves_between_plain_ones(system, method, guess):
    ksp = system.ksp(ksp_bras_method=method, ksp_initial_guess_nonzero=guess)
    for transposed in (True, False, True):
        system.x.set(1)
        (ksp.solveTranspose if transposed else ksp.solve)(system.b, system.x)
        expected = np.linalg.solve(system.dense.T if transposed else system.dense, system.rhs)
        assert ksp.is_converged
        assert close(whole(system.x), expected, 1e-9)


def test_an_explicit_transpose_with_a_separate_pmat():
    ksp = (system := System("assembled")).ksp(ksp_use_explicittranspose=True)
    for _ in range(1 + NEWEST_PETSC):  # an older one cannot solve so twice, with any PC
        ksp.solveTranspose(system.b, system.x)
        assert true_residual(system.amat, system.x, system.b, True) < 2e-11


@pytest.mark.parametrize(
    "options", [{"ksp_guess_type": "fischer"}, {"ksp_guess_type": "pod"}, {"ksp_knoll": True}], ids=str
)
def test_petscs_guesses_save_iterations(system, options):
    (plain := system.ksp()).solve(system.b, system.x)
    ksp = system.ksp(**options)
    for _ in range(2):
        ksp.solve(system.b, system.x)
        assert system.is_solved()
    assert ksp.its <= (plain.its + 1 if "ksp_knoll" in options else plain.its / 2)


def test_a_matrix_that_a_pre_solve_callback_alters():
    system = System("assembled")
    ksp = system.ksp()
    ksp.setPreSolve(lambda ksp, b, x: system.amat.scale(2))
    ksp.solve(system.b, system.x)
    assert ksp.is_converged
    assert true_residual(system.amat, system.x, system.b) < 2e-11


@METHODS
@pytest.mark.parametrize("transposed", [False, True])
def test_a_singular_operator_gives_the_solution_of_least_norm(method, transposed):
    problem, null = Problem.chain(0), random(np.random.default_rng(1), 92)
    null /= np.linalg.norm(null)
    projector = np.eye(92) - np.outer(null, null.conj())
    singular = projector @ problem.reference()[0] @ projector
    amat, rhs = distributed(singular, problem.rows), random(np.random.default_rng(0), 92)
    amat.setNullSpace(PETSc.NullSpace().create(vectors=[vector_of(amat, null)]))
    amat.setTransposeNullSpace(PETSc.NullSpace().create(vectors=[vector_of(amat, null.conj())]))
    if np.iscomplexobj(null):  # PETSc projects b with the null space of A^T, and not of A^H
        unreachable = np.linalg.qr(np.column_stack([null, null.conj()]))[0]
        rhs -= unreachable @ (unreachable.conj().T @ rhs)
    ksp = make_ksp(amat, FAST, problem.operator(), ksp_bras_method=method)
    (ksp.solveTranspose if transposed else ksp.solve)(vector_of(amat, rhs), x := amat.createVecRight())
    expected = np.linalg.pinv(singular.T if transposed else singular, rcond=1e-10) @ rhs
    assert ksp.is_converged
    assert close(whole(x), expected, 1e-8)


@pytest.mark.parametrize("transposed", [False, True])
def test_monitors_and_the_history_see_each_true_residual(system, transposed):
    ksp, seen = system.ksp(), []
    ksp.setConvergenceHistory(reset=True)
    ksp.setMonitor(lambda ksp, step, norm: seen.append((step, norm, ksp.buildResidual().norm())))
    for _ in range(2):
        seen.clear()
        (ksp.solveTranspose if transposed else ksp.solve)(system.b, system.x)
    steps, norms, true = np.array(seen).T
    assert steps.tolist() == list(range(ksp.its + 1))
    assert np.allclose(norms, true, rtol=1e-6, atol=1e-13)
    assert np.array_equal(ksp.getConvergenceHistory(), norms)
    assert ksp.norm == norms[-1]
    assert np.array_equal(whole(ksp.buildSolution()), whole(system.x))


def test_limits_and_tests_of_convergence(system):
    def outcome(test=None, **options):
        ksp = system.ksp(**options)
        if test:
            ksp.setConvergenceTest(test)
        ksp.solve(system.b, system.x)
        return ksp.reason, ksp.its

    assert outcome(ksp_max_it=0) == (REASON.DIVERGED_MAX_IT, 0)
    assert outcome(ksp_max_it=3, ksp_converged_maxits=True) == (REASON.CONVERGED_ITS, 3)
    assert outcome(ksp_max_it=3, ksp_convergence_test="skip") == (REASON.CONVERGED_ITS, 3)
    assert outcome(ksp_rtol=0.9, ksp_min_it=4) == (REASON.CONVERGED_RTOL, 4)
    assert outcome(lambda ksp, step, norm: REASON.CONVERGED_ATOL * (step == 5)) == (REASON.CONVERGED_ATOL, 5)
    assert outcome(ksp_max_it=400, ksp_norm_type="none") == (REASON.CONVERGED_ITS, 400)
    assert system.is_solved()
    with pytest.raises(PETSc.Error, match="has not converged"):
        outcome(lambda ksp, step, norm: REASON.DIVERGED_DTOL, ksp_error_if_not_converged=True)
    with pytest.raises(PETSc.Error, match="does not support"):
        outcome(ksp_norm_type="natural")


def test_an_indefinite_operator_is_reported_and_a_negative_one_solved():
    system = System("cells")
    mixed = distributed(np.diag(np.resize([1.0, -1.0], 92)), system.problem.rows)
    (ksp := make_ksp(mixed, FAST, system.pmat)).solve(system.b, system.x)
    assert ksp.reason == REASON.DIVERGED_INDEFINITE_MAT
    for method in ("cg", "chebyshev", "richardson"):
        ksp = make_ksp(distributed(-system.dense, system.problem.rows), FAST, system.pmat, ksp_bras_method=method)
        assert close(solve(ksp, system.rhs), np.linalg.solve(-system.dense, system.rhs), 1e-9)


def test_many_right_hand_sides(system):
    b, x = (PETSc.Mat().createDense(((system.problem.rows, None), (None, 2))).setUp() for _ in range(2))
    b.getDenseArray()[:] = np.outer(system.b.array_r, [1, 2])
    b.assemble()
    x.assemble()
    system.ksp().matSolve(b, x)
    expected = np.outer(np.linalg.solve(system.dense, system.rhs), [1, 2])
    assert close(np.vstack(COMM.allgather(x.getDenseArray())), expected, 1e-9)


def test_exceptions_reach_the_caller_and_leave_the_solver_usable(system):
    ksp = system.ksp()
    ksp.setMonitor(lambda ksp, step, norm: 1 / (2 - step))
    for _ in range(3):
        with pytest.raises(PETSc.Error) as caught:
            ksp.solve(system.b, system.x)
        assert isinstance(caught.value.__cause__, ZeroDivisionError)
    ksp.monitorCancel()
    system.b.scale(1)  # it is not left locked
    ksp.solve(system.b, system.x)
    assert system.is_solved()


def test_an_exception_in_the_operators_product_reaches_the_caller():
    system = System("shell")
    ksp, context = system.ksp(), system.amat.getPythonContext()
    ksp.setMonitor(lambda ksp, step, norm: step == 2 and setattr(context, "matrix", None))
    with PETSc.Log.Stage("events that never end"), pytest.raises(PETSc.Error) as caught:
        ksp.solve(system.b, system.x)
    assert isinstance(caught.value.__cause__.__cause__, AttributeError)


def test_a_residual_that_rounding_keeps_above_the_tolerance_is_no_success():
    problem = Problem.chain(0, shared=0, interior=2)
    problem.matrices[3] = [[1, 1 - 1e-11], [1 - 1e-11, 1]]
    operator = problem.operator()
    b, x = vector_of(operator, random(np.random.default_rng(0), 60)), operator.createVecRight()
    (ksp := make_ksp(operator, FAST, ksp_rtol=1e-10)).solve(b, x)
    assert ksp.reason == REASON.DIVERGED_BREAKDOWN
    assert ksp.norm == pytest.approx(true_residual(operator, x, b) * b.norm())
    system = System("cells")  # whereas here the residual is at the rounding of b itself
    (ksp := system.ksp(ksp_rtol=1e-18)).solve(system.b, system.x)
    assert ksp.is_converged
    assert true_residual(system.amat, system.x, system.b) < 1e-14


def test_a_step_of_cg_takes_one_reduction(system):
    events("OneSolve")
    event, counts = PETSc.Log.Event("OneSolve"), []
    for steps in (3, 9):
        (ksp := system.ksp(ksp_rtol=0, ksp_max_it=steps)).setUp()
        system.b.stateIncrease()  # or its norm would be cached
        before = event.getPerfInfo()["numReductions"]
        with event:
            ksp.solve(system.b, system.x)
        counts.append(event.getPerfInfo()["numReductions"] - before)
    assert counts[1] - counts[0] == 6 * (COMM.size > 1)
