"""The cost model's predictions beside the work that is counted in real solves."""

import itertools
import re

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse.linalg

from petsc_bras.bench import machine
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.precond import costs
from petsc_bras.precond.factor import forecast
from petsc_bras.precond.factor.analysis import count_factor

from cases import mass
from helpers import SOLVERS, command, events, make_ksp, traced_peak

SPACES = {"2D Lagrange": (2, 40, "CG", 2), "2D RT": (2, 30, "RT", 2), "3D Lagrange": (3, 7, "CG", 2)}


@pytest.fixture(scope="module", params=SPACES)
def matrix(request):
    dimension, cells, family, degree = SPACES[request.param]
    space = fd.FunctionSpace(unit_mesh(dimension, cells, perturb=0.15), family, degree)
    return fd.assemble(mass(space), mat_type="matfree").petscmat


def solver_of(matrix, **options):
    ksp = make_ksp(
        matrix, SOLVERS["fast"] | options, pc_bras_factor="never", ksp_bras_pairs="never", pc_bras_storage="element"
    )
    ksp.setUp()
    return ksp, ksp.getPythonContext().solver


def test_the_cost_of_a_solve_is_that_of_its_counted_products(matrix):
    ksp, solver = solver_of(matrix, pc_bras_history=0)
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

    assert prediction.memory / 3 < traced_peak(factor.set_up) < prediction.memory
    for estimated, predicted in zip(estimate, prediction, strict=True):
        assert predicted / 4 < estimated < 1.5 * predicted


def test_the_fit_recovers_the_constants_of_another_machine():
    other = {"substitution_entry": 3.0, "substitution_front": 25.0, "substitution_overhead": 5e4}
    samples = []
    for entries, fronts in itertools.product([1e4, 1e5, 1e6, 1e7], [10, 1e3, 1e5, 1e6]):
        sizes = forecast.GraphCounts(1, 1, 1), forecast.FactorCounts(entries, fronts, 1, 1, 1, 1)
        counts = machine.counts_of(lambda sizes=sizes: forecast.local_factor(*sizes, 1).solve)
        samples.append(machine.Sample("", "", 3 * entries + 25 * fronts + 5e4, counts))
    assert machine.fit(samples) == pytest.approx(other, rel=0.02)


def test_the_script_measures_the_constants(capfd, monkeypatch):
    monkeypatch.setattr(machine, "SPACES", [("Lagrange", 2, 2, 1)])
    command("measure_costs", "--dofs", 2000)
    row = re.search(r"^\| cell_entry .*", capfd.readouterr().out, re.MULTILINE)[0]
    _, in_use, measured = row.strip("|").split("|")
    assert float(in_use) == costs.MACHINE.cell_entry
    assert float(measured.replace(",", "")) >= 0
