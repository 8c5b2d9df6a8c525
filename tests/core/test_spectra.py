"""Lanczos against dense eigenvalues."""

import numpy as np
import pytest
import scipy.linalg
from petsc4py import PETSc

import petsc_bras
from petsc_bras import BrasError, extreme_eigenvalues

from helpers import SOLVERS, Problem, distributed, make_ksp, spectrum
from saddle import EXACT, Saddle

pytestmark = [pytest.mark.mpi, pytest.mark.arrays]


def agrees(found, values, tolerance=1e-7):
    expected = values[0], values[-1], values[-1] / values[0]
    return (found.lambda_min, found.lambda_max, found.condition_number) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("seed", range(6))
def test_a_mass_matrix_under_a_pc_and_under_a_matrix(seed):
    problem = Problem.tangle(seed, idle=seed == 0)
    matrix, (mass, inverse) = problem.operator(), problem.reference()
    for preconditioner, x, tolerance in (
        (petsc_bras.inverse_matrix(problem.elements()), inverse, 1e-7),
        (make_ksp(matrix, SOLVERS["element"]).pc, inverse, 1e-5),  # stored in single precision
        (make_ksp(matrix, {"pc_type": "jacobi"}).pc, np.diag(1 / mass.diagonal()), 1e-7),
    ):
        assert agrees(extreme_eigenvalues(matrix, preconditioner, rtol=1e-8), spectrum(mass, x), tolerance)


def test_an_exact_inverse_ends_the_iteration_at_once():
    problem = Problem.chain(0, shared=0, interior=3)
    assert agrees(extreme_eigenvalues(problem.operator(), petsc_bras.inverse_matrix(problem.elements())), [1, 1])


@pytest.mark.parametrize("kind", ["zero", "definite"])
def test_a_negative_definite_schur_complement(kind):
    system = Saddle(kind)
    ksp = system.ksp(**{f"fieldsplit_0_{name}": value for name, value in EXACT.items()})
    ksp.setUp()
    second = ksp.pc.getFieldSplitSubKSP()[1]
    approximate, exact = (
        system.a10 @ x @ system.a01 - system.a11 for x in (system.inverse, np.linalg.inv(system.mass))
    )
    assert agrees(
        extreme_eigenvalues(second.getOperators()[0], second.pc, rtol=1e-8), scipy.linalg.eigvalsh(exact, approximate)
    )


def test_a_null_space_is_left_out():
    ring = 2 * np.eye(40) - np.roll(np.eye(40), 1, 0) - np.roll(np.eye(40), -1, 0)
    matrix = distributed(ring)
    matrix.setNullSpace(PETSc.NullSpace().create(constant=True))
    assert agrees(extreme_eigenvalues(matrix, distributed(np.eye(40)), rtol=1e-8), [2 - 2 * np.cos(2 * np.pi / 40), 4])


def test_what_lanczos_cannot_do_is_refused():
    values = np.linspace(1, 1e4, 300)
    identity, definite = distributed(np.eye(300)), distributed(np.diag(values))
    for arguments, message in (
        ((distributed(np.diag(values) + 500 * np.eye(300, k=1)), identity), "not symmetric"),
        ((distributed(np.diag(values - 100)), identity), "indefinite|not positive definite"),
        ((definite, distributed(-np.eye(300))), "opposite signs"),
        ((definite, np.eye(300)), "takes a PETSc Mat"),
    ):
        with pytest.raises(BrasError, match=message):
            extreme_eigenvalues(*arguments)
    with pytest.raises(BrasError, match="has not settled"):
        extreme_eigenvalues(definite, identity, max_it=25)
