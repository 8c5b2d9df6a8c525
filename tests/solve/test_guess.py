"""The initial guess from earlier solutions. Plain arrays, against dense solves."""

import re

import numpy as np
import pytest
from petsc4py import PETSc
from reduced_systems import FAST, HYBRID, Grid

from petsc_bras.precond.base import Cost
from petsc_bras.solve.history import History
from petsc_bras.solve.statistics import FIRST_PAUSE, FIRST_TRIAL

from darcy import Darcy
from helpers import COMM, Problem, adjoint, close, distributed, make_ksp, random, vector_of, view_of, whole

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("error:petsc-bras"),
]
RTOL = 1e-8
ITERATING = {"pc_bras_factor": "never", "ksp_bras_pairs": "never", "ksp_rtol": RTOL, "trace_ksp_rtol": RTOL}
SYSTEMS = {
    "mass": lambda: (Grid.of(12, gap=0.1), FAST),
    "rank without cells": lambda: (Grid.of(12, gap=0.1, idle=True), FAST),
    "assembled X": lambda: (Grid.of(12, gap=0.1), FAST | {"pc_bras_storage": "aij"}),
    "hybrid": lambda: (Darcy.grid(10, 9).fill(np.linspace(1, 9, 90)), HYBRID),
    "nonsymmetric": lambda: (Darcy.grid(10, 9, idle=True).fill(storage=0.1, rotation=0.7), HYBRID),
}
systems = pytest.mark.parametrize("name", SYSTEMS)
two_systems = pytest.mark.parametrize("name", ["mass", "hybrid"])


class Loop:
    """A solver, whose every solve is checked against the dense matrix."""

    def __init__(self, name, **options):
        self.problem, given = SYSTEMS[name]() if isinstance(name, str) else name
        self.matrix = self.problem.reference()[0]
        self.operator = self.problem.operator()
        self.ksp = make_ksp(self.operator, given | ITERATING | options)
        self._modes = random(np.random.default_rng(0), 30, self.problem.size) * 0.6 ** np.arange(30)[:, None]

    def load(self, step, dt=0.004):
        return np.cos(np.arange(1, 31) * dt * step + np.arange(30)) @ self._modes

    @property
    def iterations(self):
        if self.ksp.getType() == "preonly":
            return self.ksp.pc.getPythonContext().trace_ksp.its
        return self.ksp.its

    def solve(self, load, transposed=False):
        x = self.operator.createVecRight()
        run = self.ksp.solveTranspose if transposed else self.ksp.solve
        run(vector_of(self.operator, load), x)
        assert self.ksp.is_converged
        self.x = whole(x)
        matrix = self.matrix.T if transposed else self.matrix
        assert np.linalg.norm(matrix @ self.x - load) <= 2 * RTOL * np.linalg.norm(load)
        return self.iterations

    def run(self, steps):
        return [self.solve(self.load(step)) for step in steps]


@systems
def test_a_smooth_loop_needs_few_iterations(name, shared_folder):
    loop = Loop(name)
    counts = loop.run(range(50))
    assert min(counts) >= 1
    assert np.mean(counts[20:]) < counts[0] / 3
    digits = re.search(r"initial guess: gains (\S+) digits", view_of(loop.ksp, shared_folder))
    assert float(digits[1]) > 6


@two_systems
@pytest.mark.parametrize("capacity", [1, 2, 5])
def test_a_short_history_gains_something_and_none_nothing(name, capacity):
    without = Loop(name, pc_bras_history=0).run(range(12))
    assert max(without) - min(without) <= 2
    assert sum(Loop(name, pc_bras_history=capacity).run(range(12))) < 0.9 * sum(without)


@pytest.mark.parametrize("is_hermitian", [True, False])
def test_the_guess_is_the_galerkin_projection(is_hermitian):
    rng = np.random.default_rng(0)
    size = 1061
    matrix = np.diag(rng.uniform(1, 9, size)) + random(rng, size, size) / size
    if is_hermitian:
        matrix = matrix + adjoint(matrix)
    vector = PETSc.Vec().createMPI(size)
    own = slice(*vector.getOwnershipRange())
    history = History(vector.getLocalSize(), 8, vector)

    def padded(values):
        return np.append(values[own], 0)

    solutions = random(rng, 20, size)
    found = padded(0 * solutions[0])
    for step, solution in enumerate(solutions):
        if step:
            history.project(padded(matrix @ solution), found)
        guess = np.concatenate(COMM.allgather(found[:-1]))
        if 0 < step <= 8:
            basis = solutions[:step].T
            expected = basis @ np.linalg.solve(adjoint(basis) @ matrix @ basis, adjoint(basis) @ matrix @ solution)
            assert close(guess, expected, 1e-10)
        correction = solution - guess
        adjoint_image = None if is_hermitian else padded(adjoint(matrix) @ correction)
        history.add(padded(correction), padded(matrix @ correction), adjoint_image)

    history.project(padded(matrix @ solutions[-1]), found)  # after several compressions
    assert close(np.concatenate(COMM.allgather(found[:-1])), solutions[-1], 1e-2)


@two_systems
def test_loads_that_change_by_less_than_the_tolerance_do_not_freeze_the_solution(name):
    loop = Loop(name)
    first = loop.load(0)
    change = RTOL / 10 * loop.load(500)
    steps = 1000 if COMM.size == 1 else 100
    for step in range(steps + 1):
        assert loop.solve(first + step * change) >= 1
    moved = loop.x - np.linalg.solve(loop.matrix, first)
    assert close(moved, np.linalg.solve(loop.matrix, steps * change), 20 / steps)


@systems
def test_a_jump_a_zero_and_a_nan_in_the_middle(name):
    loop = Loop(name)
    first, *_ = loop.run(range(20))

    assert loop.solve(0 * loop.load(0)) == 0
    x = loop.operator.createVecRight()
    loop.ksp.solve(vector_of(loop.operator, np.nan * loop.load(0)), x)
    assert not loop.ksp.is_converged
    assert max(loop.run(range(20, 23))) < first / 2

    assert loop.solve(1e6 * random(np.random.default_rng(1), loop.problem.size)) <= first + 3
    assert max(loop.run(range(23, 26))) < first / 2


@systems
def test_the_same_load_again_takes_one_iteration(name):
    loop = Loop(name)
    assert np.mean(loop.run([0] * 40)[1:]) < 1.2


@two_systems
def test_the_history_serves_an_operator_that_changes_at_every_step(name):
    loop = Loop(name)
    counts = []
    for step in range(24):
        loop.problem.matrices[::3] *= 1.001
        loop.matrix = loop.problem.reference()[0]
        distributed(loop.matrix, loop.problem.rows).copy(loop.operator)
        counts.append(loop.solve(loop.load(step)))
    assert np.mean(counts[14:]) < counts[0] / 2


@systems
def test_transposed_solves_between_forward_ones_have_their_own_history(name):
    loop = Loop(name)
    counts = [(loop.solve(loop.load(step)), loop.solve(loop.load(900 - step), transposed=True)) for step in range(24)]
    assert (np.mean(counts[14:], axis=0) < np.array(counts[0]) / 3).all()


@pytest.mark.parametrize("has_null_space", [True, False])
def test_the_solutions_of_a_singular_system_stay_bounded(has_null_space):
    loop = Loop((Darcy.grid(9, 8, closed="wesn").fill(np.linspace(1, 3, 72)), HYBRID))
    if has_null_space:
        loop.operator.setNullSpace(loop.problem.null_space(loop.operator))
    counts = []
    for step in range(150):
        expected = loop.load(step)
        counts.append(loop.solve(loop.matrix @ expected))
        assert np.linalg.norm(loop.x) < (2 if has_null_space else 1000) * np.linalg.norm(expected)
    assert np.median(counts) < counts[0] / 2


@two_systems
def test_unrelated_loads_pause_the_guess_and_related_ones_bring_it_back(name, shared_folder):
    loop = Loop(name)
    rng = np.random.default_rng(1)
    for _ in range(3 * FIRST_TRIAL):
        first = loop.solve(random(rng, loop.problem.size))
    assert "initial guess: paused, as it gained only 0." in view_of(loop.ksp, shared_folder)
    assert max(loop.run(range(FIRST_PAUSE + 20))[-5:]) < first / 2


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_guess_serves_fields_in_any_units(unit):
    counts = []
    for scale in (1, unit):
        one = Problem.chain(0, cells=60)
        matrices = np.zeros((60, 10, 10), one.matrices.dtype)
        matrices[:, :5, :5] = one.matrices
        matrices[:, 5:, 5:] = scale**2 * Problem.chain(1, cells=60).matrices
        loop = Loop((Problem(matrices, np.hstack([one.dofs, one.dofs + one.size])), FAST))
        units = np.repeat([1, scale], one.size)
        loads = [units * np.append(loop.load(step)[: one.size], loop.load(2 * step)[one.size :]) for step in range(30)]
        counts.append(sum(map(loop.solve, loads)))
        assert close(loop.x * units, np.linalg.solve(loop.matrix / units / units[:, None], loads[-1] / units), 1e-6)
    assert abs(counts[1] - counts[0]) <= 0.2 * counts[0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mass", {"ksp_norm_type": "none", "ksp_max_it": 4}),
        ("mass", {"ksp_convergence_test": "skip", "ksp_max_it": 4}),
        ("mass", {"ksp_rtol": 1e-30, "ksp_max_it": 4}),
        ("mass", {"ksp_type": "cg"}),
        ("hybrid", {"trace_ksp_norm_type": "none", "trace_ksp_max_it": 4}),
        ("hybrid", {"trace_ksp_type": "preonly"}),
    ],
)
def test_a_fixed_operator_does_not_depend_on_earlier_solves(name, options):
    loop = Loop(name, **options)
    results = []
    for step in (0, 1, 2, 0):
        x = loop.operator.createVecRight()
        loop.ksp.solve(vector_of(loop.operator, loop.load(step)), x)
        results.append(whole(x))
    assert np.array_equal(results[0], results[-1])


def test_the_users_guesses_are_obeyed():
    loop = Loop("mass", ksp_initial_guess_nonzero=True)
    loop.run(range(5))
    load = loop.load(300)
    exact = np.linalg.solve(loop.matrix, load)
    x = vector_of(loop.operator, exact)
    loop.ksp.solve(vector_of(loop.operator, load), x)
    assert loop.ksp.its == 0
    assert np.array_equal(whole(x), exact)

    with_history, without = (Loop("mass", ksp_guess_type="fischer", pc_bras_history=n).run(range(9)) for n in (16, 0))
    assert with_history == without


def test_a_monitor_sees_the_load_and_then_iterates_that_include_the_guess():
    loop = Loop("mass")
    loop.run(range(4))
    load = loop.load(4)
    seen = []

    def monitor(ksp, iteration, norm):
        seen.append((norm, np.linalg.norm(load - loop.matrix @ whole(ksp.buildSolution()))))

    loop.ksp.setMonitor(monitor)
    loop.solve(load)
    assert seen[0][0] == pytest.approx(np.linalg.norm(load))
    assert np.allclose(*np.transpose(seen), rtol=1e-3)


@two_systems
@pytest.mark.parametrize("fault", ["memory", "nonsense", "not a number"])
def test_a_guess_that_goes_wrong_on_one_rank_does_no_harm(name, fault, monkeypatch):
    loop = Loop(name)
    loop.run(range(2))
    project = History.project

    def spoilt(self, load, guess):
        project(self, load, guess)
        guess[:5] += 1e9 if fault == "nonsense" else np.nan

    def out_of_memory(*unused, **more):
        raise MemoryError

    if COMM.rank == 0 and fault == "memory":
        monkeypatch.setattr("petsc_bras.solve.history.aligned", out_of_memory)
    elif COMM.rank == 0:
        monkeypatch.setattr(History, "project", spoilt)
    assert min(loop.run(range(2, 10))) >= 1


def test_a_solve_that_fails_after_a_guess_is_made_again_without_one(monkeypatch, shared_folder):
    loop = Loop("mass")
    loop.ksp.setTolerances(max_it=max(Loop("mass", pc_bras_history=0).run(range(3))))
    loop.run(range(2))
    softest = np.linalg.eigh(loop.matrix)[1][:, 0]
    kept = loop.ksp.getPythonContext().solver.cells.layout.kept

    def poor(self, load, guess):
        values = vector_of(loop.operator, 1e3 * softest + 1e3 * loop.load(700)).array_r[kept]
        guess[: len(values)] = values

    monkeypatch.setattr(History, "project", poor)
    monkeypatch.setattr("petsc_bras.solve.guess.WORST_RESIDUAL", np.inf)
    monkeypatch.setattr("petsc_bras.solve.guess.LARGEST_GROWTH", np.inf)
    loop.solve(loop.load(2))
    assert "a solve has failed with it" in view_of(loop.ksp, shared_folder)


def test_a_smooth_loop_needs_no_factor_where_unrelated_loads_get_one(monkeypatch, shared_folder):
    monkeypatch.setattr("petsc_bras.precond.costs.cells_product", lambda cells, n: 2e4)
    monkeypatch.setattr("petsc_bras.precond.factor.forecast.local_factor", lambda *unused: Cost(2e7, 3e5))
    monkeypatch.setattr("petsc_bras.precond.factor.forecast.interface", lambda *unused, **more: Cost(0, 0))
    for history, step in ((16, "step: iteration"), (0, "step: factor")):
        loop = Loop("mass", pc_bras_factor="auto", pc_bras_history=history)
        loop.run(range(150))
        assert step in view_of(loop.ksp, shared_folder)
