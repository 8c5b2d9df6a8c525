"""-ksp_type bras on plain arrays, against dense solves and PETSc's own iterations."""

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras
from petsc_bras.cells.method import plain_inverse

from helpers import (
    COMM,
    SOLVERS,
    Problem,
    applied,
    close,
    dense,
    dense_bras,
    distributed,
    make_ksp,
    random,
    random_spd,
    solve,
    spectrum,
    vector_of,
    view_of,
    whole,
)

pytestmark = [pytest.mark.mpi, pytest.mark.arrays]
FAST, REASON = SOLVERS["fast"], PETSc.KSP.ConvergedReason
METHODS = ["cg", "chebyshev", "richardson"]


def system(problem):
    mass, rhs = problem.reference()[0], random(np.random.default_rng(0), problem.size)
    return mass, rhs, np.linalg.solve(mass, rhs)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("storage", ["auto", "element", "aij"])
def test_random_problems(method, storage):
    for seed in range(8):
        problem = Problem.tangle(seed, idle=seed % 3 == 0)
        mass, rhs, _ = system(problem)
        x = solve(make_ksp(problem.operator(), FAST, ksp_bras_method=method, pc_bras_storage=storage), rhs)
        assert np.linalg.norm(mass @ x - rhs) <= 1.1e-11 * np.linalg.norm(rhs)


def test_history_is_that_of_petscs_cg_and_condensing_is_no_worse():
    problem = Problem.chain(0, interior=3)
    histories = []
    for options in (SOLVERS["element"], FAST | {"ksp_bras_condense": False}, FAST):
        ksp = make_ksp(problem.operator(), options)
        ksp.setConvergenceHistory()
        solve(ksp, system(problem)[1])
        histories.append(ksp.getConvergenceHistory())
    assert np.allclose(histories[0][:12], histories[1][:12], rtol=1e-5, atol=0)
    assert len(histories[2]) < len(histories[1])


@pytest.mark.parametrize("method", METHODS)
def test_monitors_see_the_true_residual_from_any_guess(method):
    problem = Problem.chain(0, constrained=(5,))
    mass, rhs, expected = system(problem)
    ksp, seen = (
        make_ksp(operator := problem.operator(), FAST, ksp_bras_method=method, ksp_initial_guess_nonzero=True),
        [],
    )
    ksp.setMonitor(
        lambda ksp, step, norm: seen.append((step, norm, np.linalg.norm(rhs - mass @ whole(ksp.buildSolution()))))
    )
    ksp.solve(vector_of(operator, rhs), x := vector_of(operator, np.ones(problem.size)))
    steps, norms, true = np.array(seen).T
    assert steps.tolist() == list(range(ksp.its + 1))
    assert np.allclose(norms, true, rtol=1e-6, atol=1e-13)
    assert close(whole(x), expected, 1e-9)
    ksp.solve(vector_of(operator, rhs), x)
    assert ksp.its == 0
    assert ksp.is_converged


def test_reasons():
    problem = Problem.chain(0)
    operator, rhs = problem.operator(), system(problem)[1]

    def outcome(values, **options):
        ksp = make_ksp(operator, FAST, **options)
        ksp.solve(vector_of(operator, values), operator.createVecRight())
        return ksp.reason, ksp.its

    assert outcome(rhs, ksp_max_it=2) == (REASON.DIVERGED_MAX_IT, 2)
    assert outcome(rhs, ksp_atol=1e-3)[0] == REASON.CONVERGED_ATOL
    assert outcome(0 * rhs) == (REASON.CONVERGED_ATOL, 0)
    assert outcome(np.nan * rhs)[0] == REASON.DIVERGED_NANORINF
    assert outcome(rhs, ksp_norm_type="none", ksp_max_it=3) == (REASON.CONVERGED_ITS, 3)


@pytest.mark.parametrize("method", ["chebyshev", "richardson"])
def test_bounds_and_fixed_steps_give_a_symmetric_positive_operator(method):
    problem = Problem.chain(0, cells=10)
    options = {"ksp_bras_method": method, "ksp_bras_condense": False, "ksp_norm_type": "none", "ksp_max_it": 3}
    ksp = make_ksp(operator := problem.operator(), FAST | options)
    result, (mass, inverse) = applied(ksp.solve, operator), problem.reference()
    low, high = ksp.getPythonContext().solver.bounds
    assert low == 1
    assert 0.999 < high / spectrum(mass, inverse)[-1] < 1.03
    assert close(result, result.conj().T, 1e-12)
    assert spectrum(mass, result)[0] > 0
    if method == "richardson":
        error = np.linalg.matrix_power(np.eye(len(mass)) - 2 / (1 + high) * inverse @ mass, 3)
        assert close(np.eye(len(mass)) - result @ mass, error, 1e-5)


def test_a_difference_at_rounding_level_is_corrected():
    problem = Problem.chain(0)
    mass, rhs, _ = system(problem)
    mass += 3e-9 * np.eye(len(mass))
    x = solve(make_ksp(problem.operator(mass), FAST), rhs)
    assert np.linalg.norm(mass @ x - rhs) <= 1.1e-11 * np.linalg.norm(rhs)


@pytest.mark.parametrize("method", METHODS)
def test_a_separate_preconditioning_matrix(method, shared_folder):
    problem = Problem.chain(0)
    mass, rhs, _ = system(problem)
    other = 0.3 * mass + 0.05 * np.eye(len(mass))
    ksp = make_ksp(distributed(other, problem.rows), FAST, problem.operator(), ksp_bras_method=method)
    assert close(solve(ksp, rhs), np.linalg.solve(other, rhs), 1e-9)
    assert "by its own product" in view_of(ksp, shared_folder)


def test_another_pc_is_refused():
    with pytest.raises(PETSc.Error, match=r"ksp_type bras needs -test\d+_pc_type bras, not jacobi"):
        make_ksp(Problem.chain(0).operator(), FAST, pc_type="jacobi").setUp()


@pytest.mark.parametrize(("rank", "form"), [(1, "shared1"), (2, "shared3"), (5, "shared6"), (7, "packed")])
def test_shared_matrices_are_detected_and_one_odd_cell_undoes_that(rank, form, monkeypatch):
    monkeypatch.setattr("petsc_bras.cells.fast.shared.LARGEST_RANK", 6)
    rng, problem = np.random.default_rng(rank), Problem.chain(0, cells=186, shared=3, interior=0)
    problem.matrices[:] = np.einsum("cr,rij->cij", rng.uniform(1, 2, (186, rank)), random_spd(rng, rank, 6))
    for odd in (False, True):
        problem.matrices[-1, 1, 1] *= 1 + odd * 1e-12  # in the last batch, which detection does not sample
        mass, rhs, _ = system(problem)
        ksp = make_ksp(problem.operator(mass), FAST)
        assert np.linalg.norm(mass @ solve(ksp, rhs) - rhs) <= 1.1e-11 * np.linalg.norm(rhs)
        assert close(applied(ksp.pc.apply, ksp.getOperators()[0]), dense(plain_inverse(problem.elements())), 1e-6)
        parts = ksp.getPythonContext().solver.cells.mass.inside
        if COMM.rank == COMM.size - 1:
            assert [part.name for part in parts] == ["packed" if odd else form]


@pytest.mark.parametrize(("gap", "form"), [(0.1, "packed single"), (1e-6, "factor single"), (1e-10, "factor double")])
def test_the_worst_cell_decides_how_x_is_rounded(gap, form):
    problem = Problem.chain(0, cells=186, shared=3, interior=0)
    problem.matrices[-1] = np.eye(6) - (1 - gap) / 6  # its least eigenvalue is `gap`
    ksp = make_ksp(operator := problem.operator(), SOLVERS["element"])
    inverse = applied(ksp.pc.apply, operator)
    assert spectrum(problem.reference()[0], inverse)[0] > 0.99
    assert close(inverse, dense(plain_inverse(problem.elements())), 1e-5)
    if COMM.rank == COMM.size - 1:
        assert [part.name for part in ksp.pc.getPythonContext().inverse(ksp.pc).storage.inverse.inside] == [form]


def test_a_tightened_tolerance_follows_the_excess_of_x():
    problem = Problem.chain(0, interior=0)
    problem.matrices[:] = np.eye(4) - 0.2499 * np.where(np.arange(30) % 2, 1, 0.1)[:, None, None]
    (mass, inverse), (_, rhs, exact) = problem.reference(), system(problem)
    excess = (np.vdot(rhs, inverse @ rhs) / np.vdot(rhs, exact)).real
    x = solve(make_ksp(problem.operator(), FAST, ksp_rtol=0.1, ksp_bras_tighten=True, pc_bras_coarse="never"), rhs)
    assert excess > 30
    assert np.linalg.norm(mass @ x - rhs) <= 0.1 / excess * np.linalg.norm(rhs)


def test_compact_rows_with_interior_and_constrained_dofs():
    """More cells than DOFs, as where most are at their bounds; and a second type of cell that has an interior."""
    rng, dofs = np.random.default_rng(0), [np.arange(80).reshape(40, 2) * 7 % 11, np.array([[0, 1, 11], [2, 3, 12]])]
    matrices = [random_spd(rng, *some.shape) for some in dofs]
    mass = dense_bras([*matrices[0], *matrices[1]], [*dofs[0], *dofs[1]], 13, "diagonal", [1])[0]
    mine = [[array[: len(array) * (COMM.rank == 0)] for array in arrays] for arrays in (matrices, dofs)]
    operator, rhs = distributed(mass, 13 * (COMM.rank == 0)), random(rng, 13)
    petsc_bras.attach(operator, petsc_bras.elements_from_arrays(*mine, 13 * (COMM.rank == 0), constrained=[1]))
    assert close(solve(ksp := make_ksp(operator, FAST), rhs), np.linalg.solve(mass, rhs), 1e-9)
    assert ksp.getPythonContext().solver.cells.rows
