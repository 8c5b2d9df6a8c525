"""The factor of the reduced system, and when it is made. Plain arrays, against dense solves."""

import re

import numpy as np
import pytest
from petsc4py import PETSc

from petsc_bras.native.fronts import Fronts
from petsc_bras.precond.factor.factor import Factor

from darcy import Darcy
from helpers import (
    COMM,
    SCALAR,
    SOLVERS,
    Problem,
    close,
    distributed,
    events,
    make_ksp,
    random,
    random_spd,
    solve,
    view_of,
)

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("error:petsc-bras"),
]
FAST, HYBRID = SOLVERS["fast"], {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-11}


class Grid(Problem):
    """Rectangles with `width` DOFs at each vertex and one inside. A small `gap` makes the iteration slow."""

    @classmethod
    def of(cls, n, width=1, gap=1e-3, **more):
        nodes, rng = np.arange((n + 1) ** 2).reshape(n + 1, n + 1), np.random.default_rng(0)
        corners = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[:-1, 1:], nodes[1:, 1:]], -1).reshape(-1, 4)
        dofs = np.column_stack(
            [(corners[..., None] * width + np.arange(width)).reshape(n * n, -1), nodes.size * width + np.arange(n * n)]
        )
        soft = np.eye(4 * width + 1) - (1 - gap) / (4 * width + 1)
        return cls(
            soft @ random_spd(rng, n * n, 4 * width + 1) @ soft + gap * np.eye(4 * width + 1), dofs, (0, 5), **more
        )

    reference = Darcy.reference


def check(ksp, problem):
    expected = random(np.random.default_rng(0), problem.size)
    assert close(solve(ksp, problem.reference()[0] @ expected), expected, 1e-7)
    return ksp.pc.getPythonContext().trace_ksp.its if ksp.getType() == "preonly" else ksp.its


both = pytest.mark.parametrize(
    ("make", "options"), [(lambda: Grid.of(16), FAST), (lambda: Darcy.grid(14, 14), HYBRID)], ids=["mass", "hybrid"]
)


@pytest.mark.parametrize("seed", range(16))
def test_a_factor_solves_any_mass_matrix_in_one_step(seed):
    problem = Problem.tangle(seed, idle=seed % 3 == 0)
    options = {"ksp_bras_condense": seed % 4 > 0, "pc_bras_storage": ("auto", "element")[seed % 2]}
    assert check(make_ksp(problem.operator(), FAST | options, pc_bras_factor="always"), problem) <= 1


@pytest.mark.parametrize("kind", ["large fronts", "compact rows", "shared matrices", "negative", "rank without cells"])
def test_each_kind_of_storage(kind, shared_folder):
    problem = Grid.of(9, 6) if kind == "large fronts" else Grid.of(14, idle=kind == "rank without cells")
    if kind == "compact rows":
        dofs = problem.dofs[:, :4]
        problem = Grid(
            problem.matrices[:, :3, :3].repeat(2, 0), np.stack([dofs[:, :3], dofs[:, 1:]], 1).reshape(-1, 3), (3,)
        )
    if kind == "shared matrices":
        problem.matrices[:] = np.linspace(1, 2, 196)[:, None, None] * problem.matrices[0]
    problem.matrices *= -1 if kind == "negative" else 1
    ksp = make_ksp(problem.operator(), FAST, pc_bras_factor="always")
    assert check(ksp, problem) == 1
    view = view_of(ksp, shared_folder)
    assert "step: factor, since solve 1: as asked" in view
    assert COMM.size > 1 or {"compact rows": "rows", "shared matrices": "shared1"}.get(kind, "packed") in view


@pytest.mark.parametrize("rotation", [0, 0.7])
def test_traces_whose_fronts_reach_blas(rotation):
    problem = Darcy.grid(26, 26, closed="s").fill(np.random.default_rng(0).uniform(1, 9, 676), rotation=rotation)
    assert check(make_ksp(problem.operator(), HYBRID, pc_bras_factor="always"), problem) <= 2


def test_auto_rents_then_buys_and_two_runs_take_the_same_steps(shared_folder):
    problem, runs = Grid.of(20, gap=0.3), []
    for _ in range(2):
        ksp = make_ksp(problem.operator(), FAST)
        load = random(np.random.default_rng(0), problem.size)
        runs.append([(solve(ksp, load), ksp.its)[1] for _ in range(1 if COMM.size > 1 else 60)])
    counts = runs[0]
    assert runs[0] == runs[1]
    assert counts[0] > 5
    assert COMM.allgather(counts) == [counts] * COMM.size
    if COMM.size == 1:  # on several, so small a factor would solve no faster
        assert counts == sorted(counts, reverse=True)
        assert counts[-1] == 1
        assert f"step: factor, since solve {counts.index(1) + 1}: the solves so far" in view_of(ksp, shared_folder)


@pytest.fixture
def dear_steps(monkeypatch):
    """As if the problem were large."""
    monkeypatch.setattr("petsc_bras.core.costs.cells_product", lambda cells, n: 1e5)


def test_a_crawl_goes_on_with_the_factor(shared_folder, dear_steps):
    problem = Grid.of(24, gap=1e-6)
    slow = check(make_ksp(problem.operator(), FAST, pc_bras_factor="never"), problem)
    (ksp := make_ksp(problem.operator(), FAST)).setConvergenceHistory()
    assert 24 < check(ksp, problem) < slow / 2
    assert len(ksp.getConvergenceHistory()) == ksp.its + 1
    assert "seen to crawl" in view_of(ksp, shared_folder)


def test_an_operator_that_changes_at_every_step_pays_for_no_factor():
    problem, before = Grid.of(16, gap=0.5), events("BRASFactorise")
    ksp = make_ksp(problem.operator(), FAST)
    for _ in range(40):
        problem.matrices *= 1.01
        ksp.getOperators()[0].scale(1.01)
        solve(ksp, np.ones(problem.size))
    assert events("BRASFactorise") == before


@both
def test_a_change_just_after_the_factor_is_made_keeps_its_ordering(make, options, shared_folder):
    problem = make()
    check(ksp := make_ksp(operator := problem.operator(), options, pc_bras_factor="always"), problem)
    before = events("MatGetOrdering"), events("BRASFactorise")
    problem.matrices[::3] *= 4
    distributed(problem.reference()[0], problem.rows).copy(operator)
    assert check(ksp, problem) <= 2
    assert "step: factor, since solve 2" in view_of(ksp, shared_folder)
    assert events("BRASFactorise") == before[1] + 1
    assert COMM.size > 1 or events("MatGetOrdering") == before[0]


def test_the_factor_is_of_the_kept_matrix_though_its_arrays_have_moved_on(dear_steps):
    problem = Grid.of(16, gap=0.3)
    ksp, matrix = make_ksp(problem.operator(), FAST), problem.reference()[0]
    ksp.setUp()
    problem.matrices[:] = np.nan
    for _ in range(30):
        found = solve(ksp, matrix.sum(axis=1))
    assert ksp.its == 1
    assert close(found, np.ones(problem.size), 1e-9)


@both
def test_a_factor_that_does_not_fit_is_not_made(make, options, shared_folder, dear_steps):
    problem, before = make(), events("BRASFactorise")
    ksp = make_ksp(problem.operator(), options, pc_bras_factor_memory=1e-3)
    assert min(check(ksp, problem) for _ in range(6)) > 3
    assert events("BRASFactorise") == before
    assert re.search(r"step: iteration.*MB, over the limit of 0.001", view_of(ksp, shared_folder))


def exhausted(*unused):
    raise MemoryError("no room")


@both
@pytest.mark.parametrize("fault", [lambda *unused: None, exhausted], ids=["pivot", "memory"])
def test_a_factor_that_fails_on_one_rank_leaves_the_iteration(make, options, fault, shared_folder, monkeypatch):
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(Fronts, "factorise", fault)
    problem = make()
    assert check(ksp := make_ksp(problem.operator(), options, pc_bras_factor="always"), problem) > 3
    assert re.search("step: iteration; the factor has failed: .*(pivot|no room)", view_of(ksp, shared_folder))


def test_a_factor_that_is_wrong_is_given_up(shared_folder, monkeypatch):
    monkeypatch.setattr(
        Factor, "add", lambda self, r, y, adjoint=False: np.add(y, r * np.resize([1, 1e-4], len(r)), out=y)
    )
    problem = Darcy.grid(14, 14)
    check(ksp := make_ksp(problem.operator(), HYBRID, pc_bras_factor="always"), problem)
    assert "too inaccurate" in view_of(ksp, shared_folder)


def test_a_singular_system_without_its_null_space_gets_no_factor_and_no_false_success(shared_folder):
    problem = Darcy.grid(8, 8, closed="wesn").fill(np.linspace(1, 3, 64))
    ksp = make_ksp(operator := problem.operator(), HYBRID, pc_bras_factor="always", trace_ksp_max_it=100)
    x, b = operator.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert not ksp.is_converged
    assert "the factor has failed" in view_of(ksp, shared_folder)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: Grid.of(6), FAST | {"ksp_bras_method": "chebyshev"}),
        (lambda: Grid.of(6), FAST | {"pc_bras_storage": "aij"}),
        (lambda: Grid.of(6, gap=0.5), FAST | {"ksp_norm_type": "none", "ksp_max_it": 60}),
        (lambda: Grid.of(6), SOLVERS["element"]),
        (lambda: Darcy.grid(6, 6), HYBRID | {"trace_pc_type": "jacobi"}),
        (lambda: Darcy.grid(6, 6), HYBRID | {"trace_coarse_pc_type": "jacobi"}),
    ],
)
def test_an_explicit_choice_turns_the_ladder_off(make, options):
    problem, before = make(), events("BRASFactorise")
    assert check(make_ksp(problem.operator(), options, pc_bras_factor="always"), problem) > 3
    assert events("BRASFactorise") == before


PACKAGES = (
    ["petsc"]
    if np.dtype(SCALAR).kind == "c" or not PETSc.Sys.hasExternalPackage("cholmod")
    else ["petsc", "mumps", "cholmod"]
)


@both
@pytest.mark.parametrize("package", PACKAGES)
def test_petscs_packages_can_be_chosen(make, options, package, shared_folder):
    name = ("bras" if options is FAST else "trace") + "_factor_"
    chosen = {name + "pc_factor_mat_solver_type": package}
    if COMM.size > 1 and package != "mumps":
        chosen = {name + "pc_type": "redundant", name + "redundant_pc_factor_mat_solver_type": package}
        chosen |= {name + "redundant_pc_type": "lu" if package == "petsc" else "cholesky"}
    problem = make()
    assert check(ksp := make_ksp(problem.operator(), options | chosen, pc_bras_factor="always"), problem) <= 2
    assert f"package used to perform factorization: {package}" in view_of(ksp, shared_folder)


def test_a_petsc_without_amd_or_metis_orders_by_its_own(monkeypatch):
    for name in ("QUICK", "THOROUGH"):
        monkeypatch.setattr(f"petsc_bras.solve.ladder.{name}", "nd")
    problem = Grid.of(12, 2)
    assert check(make_ksp(problem.operator(), FAST, pc_bras_factor="always"), problem) == 1
