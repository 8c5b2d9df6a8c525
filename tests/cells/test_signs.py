"""Negative definite blocks, on plain arrays."""

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras
from petsc_bras.cells.method import WEIGHTS

from helpers import SOLVERS, Problem, applied, close, dense, distributed, make_ksp, random, solve
from saddle import Saddle

pytestmark = [pytest.mark.mpi, pytest.mark.arrays, pytest.mark.filterwarnings("error::RuntimeWarning")]


def negative(seed):
    """With +1 on its constrained rows, as Firedrake leaves them."""
    problem = Problem.tangle(seed, idle=seed == 1)
    problem.matrices *= -1
    return problem


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("storage", ["auto", "element", "aij"])
def test_x_has_the_sign_and_the_fast_solve_is_right(storage, weights):
    for seed, method in enumerate(("cg", "chebyshev", "richardson"), 1):
        problem = negative(seed)
        (mass, inverse), rhs = problem.reference(weights), random(np.random.default_rng(0), problem.size)
        options = {"pc_bras_storage": storage, "pc_bras_weights": weights, "ksp_bras_method": method}
        ksp = make_ksp(operator := problem.operator(), SOLVERS["fast"] | options, ksp_initial_guess_nonzero=True)
        assert np.linalg.norm(mass @ solve(ksp, rhs) - rhs) <= 1.1e-11 * np.linalg.norm(rhs)
        assert close(applied(ksp.pc.apply, operator), inverse, 1e-6)
        assert close(dense(petsc_bras.inverse_matrix(problem.elements(), weights=weights)), inverse, 1e-12)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_sign_that_changes_between_solves(name):
    problem = Problem.chain(0)
    ksp, rhs = make_ksp(operator := problem.operator(), SOLVERS[name]), np.ones(92)
    first = solve(ksp, rhs)
    problem.matrices *= -1
    operator.scale(-1)
    assert close(solve(ksp, rhs), -first, 1e-9)


@pytest.mark.parametrize("inverse", ["bras", "diagonal"])
def test_under_bras_schur(inverse):
    system = Saddle(sign=-1)
    system.check_solves(ksp := system.ksp(fieldsplit_1_pc_bras_schur_inverse=inverse))
    system.check_schur(ksp, system.inverse if inverse == "bras" else np.diag(1 / system.mass.diagonal()))


def test_mixed_signs_are_refused_by_name():
    for sign, word in ((1, "positive"), (-1, "negative")):
        problem = Problem.chain(0)
        problem.matrices *= sign * np.where(np.arange(30) == 3, -1, 1)[:, None, None]
        with pytest.raises(PETSc.Error, match=f"cell 3.* is not {word} definite like the others.*mixed signs"):
            make_ksp(problem.operator(), SOLVERS["fast"]).setUp()
    with pytest.raises(petsc_bras.BrasError, match="negative diagonal entry"):
        petsc_bras.inverse_factor(negative(2).operator())
    system = Saddle()
    distributed(system.mass - 3 * np.diag(np.arange(38) % 2), system.problem.rows).copy(system.blocks[0])
    with pytest.raises(PETSc.Error, match="mixed signs"):
        system.check_solves(system.ksp(fieldsplit_0_pc_type="jacobi", fieldsplit_1_pc_bras_schur_inverse="diagonal"))
