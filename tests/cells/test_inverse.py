"""X from plain arrays, against its definition."""

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras
from petsc_bras.cells.method import WEIGHTS, plain_inverse

from helpers import COMM, Problem, applied, close, dense, make_ksp, random, spectrum

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks, pytest.mark.arrays]


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("seed", range(6))
def test_the_plain_method_is_the_dense_formula_and_every_storage_is_the_plain_method(seed, weights):
    problem = Problem.tangle(seed, idle=seed % 2 == 1)
    mass, formula = problem.reference(weights)
    assert close(expected := dense(plain_inverse(problem.elements(), weights)), formula, 1e-12)
    matrix = petsc_bras.inverse_matrix(problem.elements(), weights=weights)
    assert close(dense(matrix), expected, 1e-12)
    assert spectrum(mass, dense(matrix))[0] >= 1 - 1e-12
    info = matrix.getInfo()
    assert info["nz_allocated"] == info["nz_used"] == np.count_nonzero(mass)
    assert info["mallocs"] == 0
    operator = problem.operator()
    for storage, tolerance in (("aij", 1e-12), ("element", 1e-6), ("auto", 1e-6)):
        pc = make_ksp(operator, {"pc_type": "bras", "pc_bras_weights": weights, "pc_bras_storage": storage}).pc
        result = applied(pc.apply, operator)
        assert close(result, expected, tolerance)
        assert close(result, result.conj().T, 1e-7 if storage == "auto" else 1e-14)
        assert close(applied(pc.applyTranspose, operator), expected.T, tolerance)


@pytest.mark.parametrize(
    ("lengths", "multiplicity", "diagonal"),
    [((1, 1, 1), 1.25, 1.25), ((0.1, 1, 1), 5.6, 1.3306), ((1, 4, 1, 4), 169 / 49, 91 / 75)],
)
def test_exact_condition_numbers_of_periodic_p1(lengths, multiplicity, diagonal):
    cells = np.arange(len(lengths))
    problem = Problem(np.multiply.outer(lengths, [[2, 1], [1, 2]]) / 6, np.column_stack([cells, np.roll(cells, -1)]))
    for weights, expected in (("multiplicity", multiplicity), ("diagonal", diagonal)):
        values = spectrum(problem.reference()[0], dense(petsc_bras.inverse_matrix(problem.elements(), weights=weights)))
        assert values[-1] / values[0] == pytest.approx(expected, rel=4e-5 if expected == 1.3306 else 1e-12)


@pytest.mark.parametrize("storage", ["aij", "element"])
def test_constrained_rows_invert_the_operators_own_diagonal(storage):
    problem = Problem.chain(0, constrained=(0, 17))
    mass, expected = problem.reference()
    mass[17, 17], expected[17, 17] = 4, 0.25
    operator = problem.operator(mass)
    assert close(
        applied(make_ksp(operator, {"pc_type": "bras", "pc_bras_storage": storage}).pc.apply, operator), expected, 1e-6
    )


@pytest.mark.parametrize("storage", ["aij", "element", "auto"])
@pytest.mark.parametrize("seed", [1, 4])
def test_many_vectors_at_once(storage, seed, monkeypatch):
    monkeypatch.setattr("petsc_bras.cells.fast.operator.SHARED_BYTES", 1)  # a run for each batch
    problem = Problem.tangle(seed, idle=True)
    operator, columns = problem.operator(), random(np.random.default_rng(0), problem.size, 3)
    x, y = (PETSc.Mat().createDense(((problem.rows, None), (None, 3))).setUp() for _ in range(2))
    x.getDenseArray()[:] = columns[problem.share(problem.size)]
    x.assemble()
    y.assemble()
    make_ksp(operator, {"pc_type": "bras", "pc_bras_storage": storage}).pc.matApply(x, y)
    assert close(np.vstack(COMM.allgather(y.getDenseArray())), problem.reference()[1] @ columns, 1e-6)


@pytest.mark.parametrize("fault", ["singular", "indefinite", "negative", "zero", "nan", "inf", "nan above", "interior"])
@pytest.mark.parametrize(
    "options", [{"pc_bras_storage": "aij"}, {"pc_bras_storage": "element"}, {"ksp_type": "bras"}], ids=str
)
def test_a_bad_cell_is_named_on_every_rank(fault, options):
    problem = Problem.chain(3)
    operator, bad = problem.operator(), problem.matrices[-2]
    if fault == "singular":
        values, vectors = np.linalg.eigh(bad)
        bad[:] = (vectors[:, 1:] * values[1:]) @ vectors[:, 1:].conj().T
    elif fault == "indefinite":
        bad[0, 4] = bad[4, 0] = 100
    elif fault in ("negative", "zero"):
        bad *= -(fault == "negative")
    elif fault == "interior":
        bad[2, 2] = -1
    else:
        bad[(0, 3) if fault == "nan above" else (3, 0)] = float(fault[:3])
    cell = COMM.bcast(len(problem.dofs[problem.share(30)]) - 2, root=COMM.size - 1)
    where = f"cell {cell}" + (f" on rank {COMM.size - 1}" if COMM.size > 1 else "")
    with pytest.raises(PETSc.Error, match=f"{where} is not positive definite") as caught:
        make_ksp(operator, {"pc_type": "bras"} | options).setUp()
    assert isinstance(caught.value.__cause__, petsc_bras.BrasError)
    with pytest.raises(petsc_bras.BrasError, match=f"{where} is not positive definite"):
        petsc_bras.inverse_matrix(problem.elements())
