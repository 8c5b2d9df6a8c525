"""The cost model's predictions beside the work that is counted in real solves."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse.linalg

from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.precond import costs
from petsc_bras.precond.factor.analysis import count_factor

from cases import mass
from helpers import SOLVERS, events, make_ksp, traced_peak

SPACES = {"2D Lagrange": (2, 40, "CG", 2), "2D RT": (2, 30, "RT", 2), "3D Lagrange": (3, 7, "CG", 2)}


@pytest.fixture(scope="module", params=SPACES)
def matrix(request):
    dimension, cells, family, degree = SPACES[request.param]
    space = fd.FunctionSpace(unit_mesh(dimension, cells, perturb=0.15), family, degree)
    return fd.assemble(mass(space), mat_type="matfree").petscmat


def solver_of(matrix):
    ksp = make_ksp(matrix, SOLVERS["fast"], pc_bras_factor="never", ksp_bras_pairs="never", pc_bras_storage="element")
    ksp.setUp()
    return ksp, ksp.getPythonContext().solver


def test_the_cost_of_a_solve_is_that_of_its_counted_products(matrix):
    ksp, solver = solver_of(matrix)
    x, b = matrix.createVecs()
    b.setRandom()
    before = events("BRASMassMult") + events("BRASInverseMult")
    ksp.solve(b, x)
    products = events("BRASMassMult") + events("BRASInverseMult") - before

    one_product = sum(costs.cells_product(len(cells.cells), cells.n) for cells in solver.cells.layout.classes)
    assert products * one_product < solver.selector.statistics.solve_cost
    assert solver.selector.statistics.solve_cost < 1.6 * products * one_product  # The rest is the passes over vectors.


def sparse_cholesky_counts(solver, dofs):
    """Return the entries and the updates of SciPy's factor of a matrix with the skeleton's pattern, in this order."""
    (cells,) = solver.cells.layout.classes
    rows = cells.index.swapaxes(1, 2).reshape(-1, cells.n)[: len(cells.cells)]
    incidence = scipy.sparse.csr_array((np.ones(rows.size), rows.ravel(), np.arange(0, rows.size + 1, cells.n)))
    pattern = (incidence.T @ incidence).tocsr()[dofs][:, dofs]
    dominant = scipy.sparse.diags_array(2 * pattern.sum(axis=1)) - pattern
    factor = scipy.sparse.linalg.splu(dominant.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
    lengths = np.diff(factor.L.indptr).astype(float)
    return lengths.sum(), (lengths**2).sum() / 2


def test_the_predicted_factor_is_the_one_that_is_made(matrix):
    _, solver = solver_of(matrix)
    factor = solver.selector.factor
    factor.analyse()
    estimate = factor.next_analysis().expected
    factor.analyse()
    prediction = factor.predict(0)

    # Small fronts are merged, which stores some zeros.
    counts = count_factor(factor.analysis.plan.fronts)
    entries, updates = sparse_cholesky_counts(solver, factor.analysis.plan.dofs)
    assert entries <= counts.entries < 1.7 * entries
    assert 0.8 * updates < counts.updates < 2 * updates

    assert 0.6 * prediction.memory < traced_peak(factor.set_up) < 1.5 * prediction.memory
    for estimated, predicted in zip(estimate, prediction, strict=True):
        assert predicted / 4 < estimated < 1.5 * predicted
