"""petsc_bras.matrix_free, against dense algebra."""

import dataclasses

import numpy as np
import pytest

import petsc_bras
from petsc_bras.core.cell_matrix import PRODUCTS_BEFORE_KEEPING

from helpers import COMM, SOLVERS, Problem, applied, close, make_ksp, random, solve, vector_of, whole

pytestmark = [pytest.mark.arrays, pytest.mark.mpi, pytest.mark.filterwarnings("error:petsc-bras")]


@pytest.mark.three_ranks
@pytest.mark.parametrize("seed", range(4))
def test_products_and_the_diagonal_follow_the_arrays(seed):
    problem, rng = Problem.tangle(seed, idle=seed % 2), np.random.default_rng(seed)
    matrix = petsc_bras.matrix_free(problem.elements())
    for _ in range(2):
        problem.matrices += 0.1 * random(rng, *problem.matrices.shape)
        expected, given, y = problem.reference()[0], random(rng, problem.size), matrix.createVecLeft()
        for _ in range(PRODUCTS_BEFORE_KEEPING + 2):
            matrix.mult(vector_of(matrix, given), y)
            assert close(whole(y), expected @ given, 1e-13)
        assert close(applied(matrix.multTranspose, matrix), expected.T, 1e-13)
        assert close(whole(matrix.getDiagonal()), expected.diagonal(), 1e-13)


@pytest.mark.parametrize(
    "options", [*SOLVERS.values(), {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-11}]
)
def test_solves_follow_the_arrays(options):
    problem = Problem.chain(0, constrained=(0, 7))
    ksp, b = make_ksp(petsc_bras.matrix_free(problem.elements()), options), np.arange(problem.size) + 1.0
    for _ in range(2):
        problem.matrices[::2] *= 30
        assert close(solve(ksp, b), np.linalg.solve(problem.reference()[0], b), 1e-8)


@pytest.mark.three_ranks
@pytest.mark.parametrize("sign", [1, -1])
def test_cg_and_its_preconditioner_compute_the_element_matrices_once(sign):
    problem = Problem.chain(0, cells=300, constrained=(0, 7) if sign > 0 else ())
    problem.matrices *= sign
    elements = problem.elements()
    computed = []

    def counted(group):
        def matrices(cells):
            computed.append(len(cells))
            return group.matrices(cells)

        return dataclasses.replace(group, matrices=matrices)

    matrix = petsc_bras.matrix_free(dataclasses.replace(elements, groups=tuple(map(counted, elements.groups))))
    ksp = make_ksp(matrix, {"ksp_type": "cg", "pc_type": "bras", "ksp_rtol": 1e-11, "pc_bras_weights": "diagonal"})
    b = random(np.random.default_rng(0), problem.size)
    assert close(solve(ksp, b), np.linalg.solve(problem.reference()[0], b), 1e-8)
    assert 300 <= COMM.allreduce(sum(computed)) < 400 + 60 * COMM.size  # The rest are each rank's samples.

    # The shared product is right, and is given up when the arrays change on one rank, or the PC is destroyed.
    y = matrix.createVecLeft()
    for change in (lambda: None, lambda: problem.matrices[:1].__imul__(3), lambda: solve(ksp, b), ksp.destroy):
        change()
        matrix.multTranspose(vector_of(matrix, b), y)
        assert close(whole(y), problem.reference()[0].T @ b, 1e-13)


def test_a_slight_asymmetry_does_not_pass_for_a_tight_tolerance():
    problem = Problem.chain(1)
    problem.matrices[:, 0, 1] += 5e-11
    b = np.ones(problem.size)
    x = solve(make_ksp(petsc_bras.matrix_free(problem.elements()), SOLVERS["fast"], ksp_rtol=1e-13), b)
    assert np.linalg.norm(problem.reference()[0] @ x - b) < 2e-13 * np.linalg.norm(b)


def test_a_bad_argument():
    with pytest.raises(petsc_bras.BrasError, match=r"matrix_free\(\) takes"):
        petsc_bras.matrix_free(np.eye(2))
