"""Rows that are zero in the cells, and rows that were changed after assembly."""

import numpy as np
import pytest
from petsc4py import PETSc

from helpers import SOLVERS, Problem, adjoint, applied, close, make_ksp, solve, spectrum, view_of

pytestmark = [pytest.mark.arrays, pytest.mark.mpi, pytest.mark.filterwarnings("error:petsc-bras")]
HYBRID = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-11}


def operator_of(problem):
    """With 1 on the rows that no cell fills."""
    total = np.zeros((problem.size,) * 2, problem.matrices.dtype)
    np.add.at(total, (problem.dofs[:, :, None], problem.dofs[:, None]), problem.matrices)
    return total + np.diag(total.diagonal() == 0)


@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [*SOLVERS.values(), HYBRID], ids=[*SOLVERS, "hybrid"])
def test_zero_cells_and_rows_are_left_out_wherever_they_move(options, shared_folder):
    problem, b = Problem.chain(0), np.arange(92.0)
    given, ksp = problem.matrices.copy(), None
    for dead, cut in ((slice(4, 15), 20), (slice(22, 30), 3)):
        problem.matrices[:] = given
        problem.matrices[dead] = problem.matrices[cut, -1] = problem.matrices[cut, :, -1] = 0
        matrix = problem.operator(expected := operator_of(problem))
        ksp.setOperators(matrix) if ksp else (ksp := make_ksp(matrix, options))
        assert close(solve(ksp, b), np.linalg.solve(expected, b), 1e-8)
        assert "zero rows left out" in view_of(ksp, shared_folder)


def test_a_zero_cell_is_named_if_the_operator_is_singular_there():
    (problem := Problem.chain(0)).matrices[5] = 0
    matrix = problem.operator(operator_of(problem) - np.diag(np.arange(problem.size) == 17))
    with pytest.raises(PETSc.Error, match=r"cell 5 .*not positive definite"):
        solve(make_ksp(matrix, SOLVERS["fast"]), np.ones(problem.size))


def constrained(problem, scale):
    """Each fourth cell's first DOF is the slave of one far away, and keeps a 1."""
    problem.matrices *= scale
    slaves, tie = problem.dofs[:15:4, 0], np.eye(problem.size)
    tie[slaves] = 0.7 * np.eye(problem.size)[slaves + 46]
    return tie.T @ operator_of(problem) @ tie + np.diag(np.isin(np.arange(problem.size), slaves))


@pytest.mark.three_ranks
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("name", SOLVERS)
def test_multi_point_constraints_cost_few_iterations_in_any_units(name, scale, shared_folder):
    expected, plain = constrained(problem := Problem.chain(2), scale), Problem.chain(2)
    b, ksp = expected @ np.ones(problem.size), make_ksp(problem.operator(expected), SOLVERS[name])
    solve(free := make_ksp(plain.operator(), SOLVERS["element"]), b)
    assert np.linalg.norm(expected @ solve(ksp, b) - b) < 2e-11 * np.linalg.norm(b)
    assert ksp.its <= free.its + 3
    assert "8 rows are not those of the cells" in view_of(ksp, shared_folder)


def test_the_corrected_inverse_is_hermitian_and_definite():
    expected = constrained(problem := Problem.chain(2), 1e-3)
    matrix = problem.operator(expected)
    (ksp := make_ksp(matrix, SOLVERS["element"])).setUp()
    inverse = applied(ksp.pc.apply, matrix)
    assert close(inverse, adjoint(inverse), 1e-13)
    assert spectrum(expected, inverse)[0] > 0.5
