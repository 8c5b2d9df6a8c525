"""The factor of the reduced system, and when it is made. Plain arrays, against dense solves."""

import re

import numpy as np
import pytest
from petsc4py import PETSc
from reduced_systems import FAST, HYBRID, Grid, both, check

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
    solve,
    view_of,
)

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("error:petsc-bras"),
]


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


def test_auto_iterates_and_then_factorises_and_two_runs_take_the_same_steps(shared_folder):
    problem, runs = Grid.of(20, gap=0.3), []
    for _ in range(2):
        ksp = make_ksp(problem.operator(), FAST)
        runs.append([check(ksp, problem) for _ in range(1 if COMM.size > 1 else 60)])
    counts = runs[0]
    assert runs[0] == runs[1]
    assert counts[0] > 5
    assert COMM.allgather(counts) == [counts] * COMM.size
    if COMM.size == 1:  # on several, so small a factor would solve no faster
        assert set(counts[counts.index(1) :]) == {1}
        assert counts[-1] == 1
        assert f"step: factor, since solve {counts.index(1) + 1}: its predicted saving" in view_of(ksp, shared_folder)


@pytest.fixture
def costly_iterations(monkeypatch):
    """As if the problem were large."""
    monkeypatch.setattr("petsc_bras.precond.costs.cells_product", lambda cells, n: 1e5)


def test_a_slow_iteration_goes_on_with_the_factor(shared_folder, costly_iterations):
    problem = Grid.of(24, gap=1e-6)
    slow = check(make_ksp(problem.operator(), FAST, pc_bras_factor="never"), problem)
    ksp = make_ksp(problem.operator(), FAST)
    ksp.setConvergenceHistory()
    assert 24 < check(ksp, problem) < slow / 2
    assert len(ksp.getConvergenceHistory()) == ksp.its + 1
    assert "converged slowly" in view_of(ksp, shared_folder)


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


def test_the_factor_is_of_the_kept_matrix_though_its_arrays_have_moved_on(costly_iterations):
    problem = Grid.of(16, gap=0.3)
    ksp, matrix = make_ksp(problem.operator(), FAST, pc_bras_history=0), problem.reference()[0]
    ksp.setUp()
    problem.matrices[:] = np.nan
    for _ in range(30):
        found = solve(ksp, matrix.sum(axis=1))
    assert ksp.its == 1
    assert close(found, np.ones(problem.size), 1e-9)


@both
def test_a_factor_that_does_not_fit_is_not_made(make, options, shared_folder, costly_iterations):
    problem, before = make(), events("BRASFactorise")
    ksp = make_ksp(problem.operator(), options, pc_bras_factor_memory=1e-3)
    assert min(check(ksp, problem) for _ in range(6)) > 3
    assert events("BRASFactorise") == before
    assert re.search(r"step: iteration.*MB, over the limit of 0.001", view_of(ksp, shared_folder))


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
def test_an_explicit_choice_rules_out_the_factor(make, options):
    problem, before = make(), events("BRASFactorise")
    assert check(make_ksp(problem.operator(), options, pc_bras_factor="always", pc_bras_coarse="never"), problem) > 3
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
    for name in ("MINIMUM_DEGREE", "DISSECTION"):
        monkeypatch.setattr(f"petsc_bras.precond.factor.analysis.{name}", "nd")
    problem = Grid.of(12, 2)
    assert check(make_ksp(problem.operator(), FAST, pc_bras_factor="always"), problem) == 1


PARALLEL_PACKAGES = ["mumps" if PETSc.Sys.hasExternalPackage("mumps") else ""]


@pytest.mark.parametrize("package", PACKAGES if COMM.size == 1 else PARALLEL_PACKAGES)
def test_the_view_gives_the_size_of_a_factor_whoever_has_made_it(package, shared_folder):
    problem = Grid.of(20, 2)
    choices = [{"bras_factor_pc_factor_mat_solver_type": package} if package else {"bras_factor_pc_type": "redundant"}]
    if COMM.size == 1:
        choices.append({})
    sizes = []
    for options in choices:
        ksp = make_ksp(problem.operator(), FAST | options, pc_bras_factor="always")
        check(ksp, problem)
        sizes.append(re.findall(r"ordering, (\S+) MB", view_of(ksp, shared_folder)))
    if not package:  # Each rank has a copy of the interface's factor, whose size PETSc does not tell.
        assert sizes == [[]]
        return

    # A factor holds at least the matrix's triangle on the skeleton, and no more than about its band.
    skeleton = problem.reference()[0][:882, :882]
    rows, columns = np.nonzero(np.tril(skeleton))
    number = np.dtype(SCALAR).itemsize / 1e6
    index = np.dtype(PETSc.IntType).itemsize / 1e6
    for (size,) in sizes:
        assert float(size) >= len(rows) * number
        assert float(size) <= 2 * len(skeleton) * (rows - columns).max() * (number + index)


def test_the_smoother_takes_the_levels_of_its_incomplete_factor():
    problem = Darcy.grid(14, 14, aspect=5)
    options = HYBRID | {"trace_coarse_pc_type": "none"}
    counts = [check(make_ksp(problem.operator(), options, trace_smoother_pc_factor_levels=k), problem) for k in (0, 8)]
    assert counts[1] < counts[0]
