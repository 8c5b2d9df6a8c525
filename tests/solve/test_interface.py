"""The solvers of the interface between ranks, the forecast for many ranks, and the limit on memory."""

import re

import numpy as np
import pytest
from reduced_systems import FAST, HYBRID, Grid, both, check

from petsc_bras.native.fronts import Fronts
from petsc_bras.precond.base import Cost
from petsc_bras.precond.direct import DirectFactor
from petsc_bras.precond.factor import forecast
from petsc_bras.precond.factor.forecast import InterfaceCounts, Method
from petsc_bras.precond.factor.package import HAS_MUMPS
from petsc_bras.solve.selector import FactorPolicy, Selector
from petsc_bras.solve.statistics import SolveStatistics

from darcy import Darcy
from helpers import COMM, Problem, close, distributed, events, make_ksp, random, vector_of, view_of, whole

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("error:petsc-bras"),
]
IN_VIEW = {Method.DENSE: "as a dense matrix", Method.ITERATION: "CG with BRAS solves", Method.PACKAGE: "PETSc factor"}


@pytest.fixture(params=IN_VIEW, ids=lambda method: method.name)
def method(request, monkeypatch):
    """Make one solver of the interface look the cheapest."""
    predict = forecast.interface

    def biased(method, *arguments, **more):
        cost = predict(method, *arguments, **more)
        return cost._replace(set_up=0, solve=0) if method is request.param else cost

    monkeypatch.setattr(forecast, "interface", biased)
    return request.param


@pytest.mark.parametrize("seed", range(6))
def test_each_solver_of_the_interface_solves_any_mass_matrix(method, seed):
    problem = Problem.tangle(seed, idle=seed % 3 == 0)
    assert check(make_ksp(problem.operator(), FAST, pc_bras_factor="always"), problem) <= 2


def test_the_view_names_it(method, shared_folder):
    problem = Grid.of(16, 2, gap=0.5)
    ksp = make_ksp(problem.operator(), FAST, pc_bras_factor="always", ksp_rtol=1e-9)
    assert check(ksp, problem) == 1
    assert (IN_VIEW[method] in view_of(ksp, shared_folder)) == (COMM.size > 1)


@pytest.mark.parametrize("rotation", [0, 0.7])
def test_traces_get_a_factor_even_if_a_ranks_own_matrix_is_singular(method, rotation, shared_folder):
    problem = Darcy.grid(12, 12, closed="wes").fill(np.linspace(1, 9, 144), rotation=rotation)
    operator = problem.operator()
    ksp = make_ksp(operator, HYBRID, pc_bras_factor="always")
    assert check(ksp, problem) <= 2

    expected = random(np.random.default_rng(1), problem.size)
    x = operator.createVecRight()
    ksp.solveTranspose(vector_of(operator, problem.reference()[0].T @ expected), x)
    assert close(whole(x), expected, 1e-7)
    assert "step: factor" in view_of(ksp, shared_folder)


@both
def test_a_factor_with_an_unusable_pivot_is_made_again_with_pivoting(make, options, shared_folder, monkeypatch):
    original = Fronts.factorise
    monkeypatch.setattr(Fronts, "factorise", lambda self, *more: None if self.private else original(self, *more))
    problem = make()
    ksp = make_ksp(problem.operator(), options, pc_bras_factor="always")
    iterations = check(ksp, problem)
    view = view_of(ksp, shared_folder)
    if HAS_MUMPS:
        assert iterations <= 2
        assert "with pivoting" in view
    else:
        assert "the factor has failed: a pivot is not usable" in view


@pytest.fixture
def costly_iterations(monkeypatch):
    """As if the problem were large."""
    monkeypatch.setattr("petsc_bras.precond.costs.cells_product", lambda cells, n: 1e5)
    monkeypatch.setattr(forecast, "interface", lambda *unused, **more: Cost(0, 0))


def test_solvers_share_the_memory_limit(shared_folder, costly_iterations, monkeypatch):
    monkeypatch.setattr(forecast, "local_factor", lambda *unused: Cost(1e5, 1e4, 2e6))
    problem = Grid.of(16, gap=0.3)
    options = FAST | {"pc_bras_factor_memory": 3.5, "ksp_bras_pairs": "never"}
    first, second = (make_ksp(problem.operator(), options) for _ in range(2))
    for ksp in (first, second):
        for _ in range(20):
            check(ksp, problem)
    assert "step: factor" in view_of(first, shared_folder)
    assert re.search("step: iteration.*MB of other solvers, over the limit", view_of(second, shared_folder))

    first.destroy()
    assert check(second, problem) == 1


def test_the_factor_of_earlier_values_preconditions_later_ones(shared_folder, costly_iterations, monkeypatch):
    monkeypatch.setattr(forecast, "local_factor", lambda *unused: Cost(3e7, 1e4))
    problem = Grid.of(16, gap=0.01)
    operator = problem.operator()
    ksp = make_ksp(operator, FAST, ksp_bras_pairs="never")
    before = events("BRASFactorise")
    counts = []
    for _ in range(30):
        problem.matrices[::3] *= 1.002
        distributed(problem.reference()[0], problem.rows).copy(operator)
        counts.append(check(ksp, problem))
    assert 1 <= events("BRASFactorise") - before <= 3
    assert max(counts[15:]) < counts[0] / 3
    assert "the factor of an earlier matrix" in view_of(ksp, shared_folder)


def least_bytes(method, size):
    """What the worst rank certainly holds for the interface. MUMPS was seen to gather 8.5 bytes for each entry."""
    return {Method.DENSE: 8 * size.total**2, Method.ITERATION: 16 * size.own**2, Method.PACKAGE: 8.5 * size.entries}[
        method
    ]


@pytest.mark.parametrize("ranks", [64, 1024, 10_000])
@pytest.mark.parametrize("may_iterate", [True, False])
def test_on_many_ranks_no_method_is_chosen_that_would_pass_the_limit(ranks, may_iterate, monkeypatch):
    problem = Grid.of(8)
    ksp = make_ksp(problem.operator(), FAST)
    ksp.setUp()
    solver = ksp.getPythonContext().solver
    factor = solver.selector.factor
    while factor.next_analysis() is not None:
        factor.analyse()
    if not may_iterate:
        factor.excluded.add(Method.ITERATION)

    chosen = []
    monkeypatch.setattr(DirectFactor, "set_up", lambda self: chosen.append(self._choose()[0]))
    outcomes = set()
    for own in (3, 30, 300, 1120, 3000, 30_000):
        size = InterfaceCounts(ranks, ranks * own // 2, own, float(ranks) * own**2)
        factor.analysis.interface = size
        statistics = SolveStatistics()
        statistics.count(1e18)  # No factor could be slower than this.
        Selector(solver.selector.candidates[:1], factor, FactorPolicy("auto", 512), statistics).start_solve(
            may_switch=True
        )
        outcomes.add(bool(chosen))
        if chosen:
            assert least_bytes(chosen.pop(), size) <= 512e6
    assert outcomes == {True, False}
