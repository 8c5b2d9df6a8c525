"""bras_condensation on element matrices in plain arrays, against dense solves."""

import dataclasses

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras
from petsc_bras.precond.factor.package import HAS_MUMPS

from darcy import Darcy, field_errors
from helpers import (
    COMM,
    SCALAR,
    Problem,
    adjoint,
    close,
    distributed,
    events,
    make_ksp,
    random,
    random_spd,
    solve,
    vector_of,
    view_of,
    whole,
)

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("error:petsc-bras"),
]
CONDENSE = {"ksp_type": "preonly", "pc_type": "bras_condensation", "condensed_ksp_rtol": 1e-12}
KINDS = "definite", "negative", "quasi-definite", "nonsymmetric", "zero interior diagonal"


class Cells(Problem):
    """Rectangles with shared DOFs and interior ones. A rank owns the interior DOFs of its cells."""

    @classmethod
    def grid(cls, n, kind, *, on="vertices", width=2, inside=4, seed=0, **more):
        rng = np.random.default_rng(seed)
        if on == "vertices":
            nodes = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
            shared = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[:-1, 1:], nodes[1:, 1:]], -1).reshape(-1, 4)
        else:
            shared = Darcy.grid(n, n).dofs[:, :4]
        shared = (shared[..., None] * width + np.arange(width)).reshape(n * n, -1)
        dofs = np.hstack([shared, shared.max() + 1 + np.arange(n * n * inside).reshape(n * n, inside)])

        # Number the DOFs in the order of their first cells.
        order = np.unique(dofs, return_index=True)[1].argsort()
        dofs = order.argsort()[dofs]
        problem = cls(cls.values(rng, kind, n * n, 4 * width, inside), dofs, **more)
        problem.field = np.zeros(problem.size, int)
        problem.field[dofs[:, 1::2]] = 1
        return problem

    @staticmethod
    def values(rng, kind, count, shared, inside):
        size = shared + inside
        matrices = random_spd(rng, count, size)
        if kind == "negative":
            matrices *= -1
        if kind == "quasi-definite":
            matrices[:, 1::2, 1::2] *= -1
        if kind == "nonsymmetric":
            skew = random(rng, count, size, size)
            matrices += (skew - adjoint(skew)) / 4
        if kind == "zero interior diagonal":
            matrices[:, shared:, shared:] = np.roll(np.diag(np.arange(1.0, inside + 1)), 1, axis=0)
            matrices[:, :shared, :shared] += 20 * np.eye(shared)
        return matrices

    @property
    def rows(self):
        mine = self.share(len(self.dofs))
        return int(self.dofs[: mine.stop].max(initial=-1) - self.dofs[: mine.start].max(initial=-1))

    reference = Darcy.reference

    def check(self, ksp, seed=0):
        expected = random(np.random.default_rng(seed), self.size)
        assert close(solve(ksp, self.reference()[0] @ expected), expected, 1e-7)

    def reassemble(self, matrix):
        distributed(self.reference()[0], self.rows).copy(matrix)


def hdg(n, *, width=2, shift=0.0, **more):
    """A Laplacian on the graph that joins each cell's interior DOF with its traces."""
    problem = Cells.grid(n, "definite", on="edges", width=width, inside=1, **more)
    differences = np.hstack([np.eye(4 * width), -np.ones((4 * width, 1))])
    problem.matrices[:] = differences.T @ differences
    problem.matrices[:, -1, -1] += shift
    return problem


def stokes(n, **more):
    """Each cell has a pressure that is coupled with its shared DOFs alone."""
    problem = Cells.grid(n, "definite", inside=3, **more)
    problem.matrices[:, -1] = 0
    problem.matrices[:, -1, :8] = -1, -1, 1, -1, -1, 1, 1, 1
    problem.matrices[:, :, -1] = problem.matrices[:, -1]
    return problem


def inner_of(ksp):
    return ksp.pc.getPythonContext().condensed_ksp


@pytest.mark.parametrize("seed", range(20))
def test_it_is_the_inverse_and_has_a_transpose(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % 5]
    on = rng.choice(["vertices", "edges"])
    inside = 2 * rng.integers(kind == "zero interior diagonal", 6)
    problem = Cells.grid(rng.integers(1, 6), kind, on=on, inside=inside, seed=seed, idle=seed % 3 == 0)
    problem.constrained = tuple(rng.choice(problem.dofs[:, :8].ravel(), 2))
    matrix = problem.operator()
    ksp = make_ksp(matrix, CONDENSE, pc_bras_factor="always" if seed % 2 else "never")
    problem.check(ksp)

    load = random(rng, problem.size)
    x = matrix.createVecRight()
    ksp.solveTranspose(vector_of(matrix, load), x)
    assert close(whole(x), np.linalg.solve(problem.reference()[0].T, load), 1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_cells_and_rows_may_be_dealt_out_in_any_way(seed):
    problem = Problem.tangle(seed, idle=seed % 2 == 0)
    load = random(np.random.default_rng(seed), problem.size)
    found = solve(make_ksp(problem.operator(), CONDENSE), load)
    assert close(found, np.linalg.solve(problem.reference()[0], load), 1e-8)


@pytest.mark.parametrize(
    ("kind", "method", "step"),
    [
        ("definite", "cg", "an incomplete factor (i"),
        ("negative", "cg", "an incomplete factor (i"),
        ("nonsymmetric", "fgmres", "an incomplete factor (ilu)"),
        ("quasi-definite", "fgmres", "step: factor"),
    ],
)
def test_the_view_shows_the_method(kind, method, step, shared_folder):
    problem = Cells.grid(4, kind)
    ksp = make_ksp(problem.operator(), CONDENSE, pc_bras_factor="never")
    problem.check(ksp)
    view = view_of(ksp, shared_folder)
    assert inner_of(ksp).getType() == method
    assert step in view
    assert "condensed system of 50 DOFs" in view
    assert ("nonsymmetric condensed" in view) == (kind == "nonsymmetric")


@pytest.mark.parametrize("width", [1, 2, 5])
def test_traces_get_two_levels_whose_iterations_do_not_grow(width, shared_folder):
    counts = []
    for n in (4, 12):
        problem = hdg(n, width=width, shift=1e-3)
        ksp = make_ksp(problem.operator(), CONDENSE, pc_bras_factor="never", condensed_coarse_pc_type="redundant")
        problem.check(ksp)
        counts.append(inner_of(ksp).its)
    assert f"block Jacobi on facets of up to {width} traces" in view_of(ksp, shared_folder)
    assert counts[1] <= counts[0] + 12


@pytest.mark.parametrize("on", ["vertices", "edges"])
def test_an_indefinite_system_with_a_positive_diagonal_turns_to_the_factor(on, shared_folder):
    problem = Cells.grid(5, "definite", on=on, inside=2)
    problem.matrices[:, :8, :8] += 3 * (np.eye(8, k=2) + np.eye(8, k=-2))
    ksp = make_ksp(problem.operator(), CONDENSE, pc_bras_factor="never")
    problem.check(ksp)
    assert "the iteration has broken down" in view_of(ksp, shared_folder)


def test_a_singular_interior_block_keeps_one_dof_a_cell(shared_folder):
    problem = stokes(4)
    ksp = make_ksp(problem.operator(), CONDENSE)
    problem.check(ksp)
    view = view_of(ksp, shared_folder)
    assert "condensed system of 66 DOFs" in view
    assert "with pivoting" in view
    assert ("mumps" in view) == HAS_MUMPS


def test_an_interior_block_may_become_singular_later():
    problem = stokes(3)
    problem.matrices[:, -1, -1] = -1
    matrix = problem.operator()
    ksp = make_ksp(matrix, CONDENSE, pc_bras_factor="always")
    problem.check(ksp)
    problem.matrices[4, -1, -1] = 0
    problem.reassemble(matrix)
    problem.check(ksp)


@pytest.mark.parametrize("factor", ["always", "never"])
def test_a_singular_system_is_solved_with_its_null_space(factor):
    problem = hdg(5)
    matrix = problem.operator()
    matrix.setNullSpace(PETSc.NullSpace().create(constant=True))
    expected = random(np.random.default_rng(0), problem.size)
    expected -= expected.mean()
    ksp = make_ksp(matrix, CONDENSE, pc_bras_factor=factor)
    assert close(solve(ksp, problem.reference()[0] @ expected), expected, 1e-8)

    ksp.solve(vector_of(matrix, np.ones(problem.size)), matrix.createVecRight())
    assert not ksp.is_converged


def test_a_singular_saddle_point_system_names_the_null_space_which_mends_it():
    problem = Darcy.grid(4, 4, closed="wesn")
    matrix = problem.operator()
    expected = random(np.random.default_rng(0), problem.size)
    expected[problem.field == 1] -= expected[problem.field == 1].mean()
    load = problem.reference()[0] @ expected
    ksp = make_ksp(matrix, CONDENSE)
    if HAS_MUMPS:
        with pytest.raises(PETSc.Error) as caught:
            solve(ksp, load)
        assert "set its null space" in str(caught.value.__cause__)
    else:  # The perturbed pivots make the factor regular.
        assert close(problem.reference()[0] @ solve(ksp, load), load, 1e-8)

    matrix.setNullSpace(problem.null_space(matrix))
    assert close(solve(ksp, load), expected, 1e-8)


@pytest.mark.parametrize("kind", ["quasi-definite", "nonsymmetric"])
@pytest.mark.parametrize(("rows", "columns"), [(1e-9, 1), (1e9, 1e-7), (1, 1e8)])
def test_each_field_is_accurate_in_any_units(kind, rows, columns):
    problem = Cells.grid(5, kind)
    problem.matrices[:, 1::2] *= rows
    problem.matrices[:, :, 1::2] *= columns
    matrix = problem.operator()
    elements = problem.elements()
    named = problem.field[elements.lgmap].astype(np.uint8)
    petsc_bras.attach(matrix, dataclasses.replace(elements, fields=named))

    expected = random(np.random.default_rng(0), problem.size) / np.where(problem.field, columns, 1)
    ksp = make_ksp(matrix, CONDENSE, condensed_ksp_rtol=1e-7, pc_bras_factor="never")
    found = solve(ksp, problem.reference()[0] @ expected)
    assert field_errors(found, expected, problem.field).max() < 2e-6


def test_the_same_values_are_not_factorised_again():
    problem = Cells.grid(4, "nonsymmetric")
    matrix = problem.operator()
    ksp = make_ksp(matrix, CONDENSE, pc_bras_factor="always")
    before = events("BRASFactorise")
    for seed in range(3):
        problem.check(ksp, seed)
        problem.reassemble(matrix)
    assert events("BRASFactorise") == before + 1


def test_the_factor_of_earlier_values_preconditions_until_they_have_changed_too_much(monkeypatch, shared_folder):
    monkeypatch.setattr("petsc_bras.precond.costs.cells_product", lambda cells, n: 1e3)
    monkeypatch.setattr("petsc_bras.precond.factor.forecast.total", lambda *parts: type(parts[0])(5e6, 4e5))
    problem = Cells.grid(5, "quasi-definite")
    matrix = problem.operator()
    ksp = make_ksp(matrix, CONDENSE)
    before = events("BRASFactorise")
    for seed in range(4):
        problem.check(ksp, seed)
        problem.matrices[seed::4] *= 1.001
        problem.reassemble(matrix)
    assert events("BRASFactorise") == before + 1
    assert "the factor of an earlier matrix" in view_of(ksp, shared_folder)

    problem.matrices[:] = Cells.grid(5, "quasi-definite", seed=1).matrices
    problem.reassemble(matrix)
    problem.check(ksp)
    assert events("BRASFactorise") == before + 2


@pytest.mark.parametrize("pc_type", ["jacobi", "redundant"])
def test_the_user_may_choose_the_inner_solver(pc_type):
    problem = Cells.grid(4, "nonsymmetric")
    ksp = make_ksp(problem.operator(), CONDENSE, condensed_pc_type=pc_type)
    problem.check(ksp)
    assert (inner_of(ksp).its <= 2) == (pc_type == "redundant")


def test_the_element_matrices_are_computed_once_for_each_set_of_values():
    problem = Cells.grid(4, "nonsymmetric")
    elements = problem.elements()
    computed = []

    def counted(group):
        def matrices(cells):
            computed.extend(set(cells))
            return group.matrices(cells)

        return dataclasses.replace(group, matrices=matrices)

    matrix = problem.operator()
    petsc_bras.attach(matrix, dataclasses.replace(elements, groups=tuple(map(counted, elements.groups))))
    problem.check(make_ksp(matrix, CONDENSE))
    assert COMM.allreduce(len(computed)) == 16 + COMM.size  # and one sample on each rank


def test_an_operator_that_is_not_its_cells_is_still_solved_with_a_warning():
    problem = Cells.grid(3, "nonsymmetric")
    altered = problem.reference()[0] + 0.01 * np.eye(problem.size, dtype=SCALAR)
    load = np.ones(problem.size)
    with pytest.warns(RuntimeWarning, match="disagree"):
        found = solve(make_ksp(problem.operator(altered), CONDENSE), load)
    assert close(found, np.linalg.solve(altered, load), 1e-8)


def test_a_cell_that_is_not_finite_is_named_on_all_ranks():
    problem = Cells.grid(3, "definite")
    matrix = problem.operator()
    ksp = make_ksp(matrix, CONDENSE)
    entry = problem.matrices[7, 0, 1]
    problem.matrices[7, 0, 1] = np.nan
    with pytest.raises(PETSc.Error) as caught:
        ksp.setUp()
    assert "is not finite, so bras_condensation cannot" in str(caught.value.__cause__)

    problem.matrices[7, 0, 1] = entry
    problem.check(make_ksp(matrix, CONDENSE))


def test_a_matrix_without_cells_is_solved_once_they_are_attached():
    problem = Cells.grid(3, "nonsymmetric")
    matrix = distributed(problem.reference()[0], problem.rows)
    ksp = make_ksp(matrix, CONDENSE)
    with pytest.raises(PETSc.Error) as caught:
        ksp.setUp()
    assert "bras_condensation has no usable element matrices" in str(caught.value.__cause__)

    petsc_bras.attach(matrix, problem.elements())
    problem.check(ksp)


def test_an_iteration_that_runs_out_is_reported_and_a_factor_mends_it():
    problem = Cells.grid(5, "nonsymmetric")
    matrix = problem.operator()
    options = CONDENSE | {"condensed_ksp_max_it": 2, "pc_bras_factor_memory": 0}
    ksp = make_ksp(matrix, options)
    ksp.solve(vector_of(matrix, np.ones(problem.size)), matrix.createVecRight())
    assert ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
    problem.check(make_ksp(matrix, options, pc_bras_factor="always"))


def test_a_single_application_of_the_factor_is_exact_for_new_values_too():
    problem = Cells.grid(4, "quasi-definite")
    matrix = problem.operator()
    ksp = make_ksp(matrix, CONDENSE, condensed_ksp_type="preonly")
    before = events("BRASFactorise")
    for _ in range(2):
        problem.matrices[::2] *= 1.01
        problem.reassemble(matrix)
        problem.check(ksp, 0)
        problem.check(ksp, 1)
    assert events("BRASFactorise") == before + 2


@pytest.mark.parametrize("contrast", [1e4, 1e8, 1e14])
def test_an_interior_block_that_is_almost_singular_costs_no_accuracy(contrast):
    problem = stokes(4)
    problem.matrices[:, -1, -1] = -1 / contrast
    problem.check(make_ksp(problem.operator(), CONDENSE, condensed_ksp_rtol=1e-9))


@pytest.mark.parametrize("factor", ["always", "never"])
def test_cells_of_very_different_sizes(factor):
    problem = hdg(6, shift=0.01)
    problem.matrices *= 10 ** np.random.default_rng(0).uniform(-12, -6, (36, 1, 1))
    problem.check(make_ksp(problem.operator(), CONDENSE, pc_bras_factor=factor))
