"""The front end for plain arrays: signs, several cell types, local indices, and what it refuses."""

import numpy as np
import pytest
import scipy.optimize
from petsc4py import PETSc

import petsc_bras

from helpers import (
    COMM,
    SCALAR,
    SOLVERS,
    Problem,
    close,
    dense,
    dense_bras,
    distributed,
    make_ksp,
    random,
    random_spd,
    solve,
    vector_of,
    whole,
)

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks, pytest.mark.arrays]


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("weights", ["diagonal", "block"])
def test_two_cell_types_with_signs_a_repeated_dof_and_a_local_map(name, weights):
    rng, size = np.random.default_rng(0), 31
    dofs = [2 * np.arange(9)[:, None] + np.arange(4), 18 + 2 * np.arange(6)[:, None] + np.arange(3)]
    dofs[0][0, 1] = 0
    dofs[1][0, 1] = 1
    matrices, signs = [random_spd(rng, *d.shape) for d in dofs], [rng.choice([-1, 1], d.shape) for d in dofs]
    signed = [
        s[:, None] * m * s
        for block, flips in zip(matrices, signs, strict=True)
        for m, s in zip(block, flips, strict=True)
    ]
    mass, inverse = dense_bras(signed, [*dofs[0], *dofs[1]], size, weights, constrained=[7])
    lgmap, operator = rng.permutation(size), distributed(mass)
    local = np.argsort(lgmap)
    mine = [
        [array[COMM.rank :: COMM.size] for array in arrays] for arrays in (matrices, [local[d] for d in dofs], signs)
    ]
    elements = petsc_bras.elements_from_arrays(
        *mine[:2], operator.getLocalSize()[0], lgmap=lgmap, signs=mine[2], constrained=[local[7]]
    )
    assert close(dense(petsc_bras.inverse_matrix(elements, weights=weights)), inverse, 1e-12)
    petsc_bras.attach(operator, elements)
    rhs = random(rng, size)
    assert close(
        solve(make_ksp(operator, SOLVERS[name], pc_bras_weights=weights), rhs), np.linalg.solve(mass, rhs), 1e-8
    )


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("scale", [1e-80, 1e-27, 1e60])
def test_scales_beyond_single_precision(name, scale):
    for problem in (
        Problem.chain(0),
        Problem(random_spd(np.random.default_rng(0), 40, 2), np.arange(80).reshape(40, 2) * 7 % 11),
    ):
        problem.matrices *= scale
        rhs = random(np.random.default_rng(0), problem.size)
        assert close(
            solve(make_ksp(problem.operator(), SOLVERS[name]), rhs), np.linalg.solve(problem.reference()[0], rhs), 1e-8
        )


BLOCKS, DOFS = np.array([[[2.0, 1], [1, 2]]] * 2), np.array([[0, 1], [1, 2]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"matrices": BLOCKS[:1]}, r"shape \(cells, n, n\)"),
        ({"matrices": BLOCKS.reshape(2, 4)}, r"shape \(cells, n, n\)"),
        ({"matrices": [BLOCKS, BLOCKS], "dofs": [DOFS]}, "same number of cell types"),
        ({"matrices": BLOCKS.astype(str)}, "scalars are"),
        ({"dofs": DOFS + 1}, "index 3, which is out of range"),
        ({"dofs": DOFS - 1}, "index -1, which is out of range"),
        ({"dofs": DOFS + 2**32}, "out of range"),
        ({"dofs": DOFS / 2}, "must hold integers"),
        ({"dofs": DOFS.clip(max=1)}, "Row 2 of the operator is in no cell"),
        ({"lgmap": [0, 1, 5]}, "`lgmap` holds the index 5"),
        ({"constrained": [9]}, "`constrained` holds the index 9"),
        ({"signs": np.zeros((2, 2))}, r"\+1 or -1"),
        ({"size": -1}, "`size` must be"),
        ({"matrices": BLOCKS + np.array([[0, 0.1], [0, 0]])}, "not symmetric"),
        ({"matrices": BLOCKS * (1 + 0.1j)}, "not symmetric" if np.dtype(SCALAR).kind == "c" else "scalars are"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_on_the_last_rank_is_raised_on_all(change, message):
    given = (
        {"matrices": BLOCKS, "dofs": DOFS, "size": 3} | change
        if COMM.rank == COMM.size - 1
        else {"matrices": [], "dofs": [], "size": 0}
    )
    with pytest.raises(petsc_bras.BrasError, match=message):
        petsc_bras.inverse_matrix(petsc_bras.elements_from_arrays(**given))


@pytest.mark.skipif(np.dtype(SCALAR).kind == "c", reason="bounds are real")
@pytest.mark.parametrize("name", SOLVERS)
def test_the_reduced_systems_of_a_solver_with_bounds(name):
    problem = Problem.chain(0)
    problem.matrices[:] = problem.matrices.real
    mass, target = problem.reference()[0].real, np.random.default_rng(0).standard_normal(problem.size)
    operator = problem.operator()
    snes, load = PETSc.SNES().create(), vector_of(operator, mass @ target)
    snes.setType("vinewtonrsls")
    snes.setFunction(lambda snes, x, f: operator.multAdd(x, -load, f), load.duplicate())
    snes.setJacobian(lambda *unused: None, operator)
    snes.setVariableBounds(vector_of(operator, np.zeros(92)), vector_of(operator, np.full(92, 9.0)))
    snes.setOptionsPrefix(make_ksp(operator, SOLVERS[name]).getOptionsPrefix())
    snes.setFromOptions()
    snes.solve(None, x := vector_of(operator, np.ones(92)))
    root = np.linalg.cholesky(mass).T
    assert close(whole(x), scipy.optimize.nnls(root, root @ target)[0], 1e-7)
