"""Cells in pairs: the same operator, fewer DOFs to iterate on, and faults still named by their cell."""

from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc

from petsc_bras.cells.fast import pairs
from petsc_bras.cells.fast.cellwise import CellSystem
from petsc_bras.cells.method import plain_inverse
from petsc_bras.core.numbering import FreeNumbering

import twins
from helpers import COMM, SOLVERS, Problem, close, dense, dense_bras, make_ksp, random, random_spd, solve, view_of

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
PAIRS = SOLVERS["fast"] | {"ksp_bras_pairs": "always"}


@pytest.fixture(autouse=True)
def pair_few_cells(monkeypatch):
    monkeypatch.setattr(pairs, "FEWEST_CELLS", 2)


def triangles(n, **more):
    """A grid of triangles, with a DOF on each vertex and edge and one inside, and random matrices."""
    vertex = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    a, b, c, d = (vertex[i : n + i, j : n + j].ravel() for i in (0, 1) for j in (0, 1))
    corners = np.stack([np.column_stack([a, b, c]), np.column_stack([b, d, c])], axis=1).reshape(-1, 3)[1:]
    ends = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)]), axis=0)
    names = np.hstack([corners, 1000 * (ends[0] + 1) + ends[1], -1 - np.arange(len(corners))[:, None]])
    dofs = np.unique(names, return_inverse=True)[1].reshape(names.shape)
    return Problem(random_spd(np.random.default_rng(n), len(dofs), 7), dofs, **more)


@pytest.mark.parametrize("seed", range(3))
def test_the_matching_is_that_of_its_twin(seed):
    dofs = np.array([np.random.default_rng([seed, k]).choice(40, 5, replace=False) for k in range(50)], np.int32)
    members, partner = pairs._matched(dofs, 40, 2)[0], twins.pair_cells(dofs, 2)
    assert len(members) > 10
    assert members.tolist() == [[k, other] for k, other in enumerate(partner) if other > k]


def test_the_pairs_sum_to_the_same_matrix_and_x_is_bras_on_them():
    problem = triangles(5, constrained=(60, 70))
    joined = pairs.paired(elements := problem.elements(), FreeNumbering(elements))
    cells = [
        (joined.lgmap[dofs], matrix)
        for group in joined.groups
        for dofs, matrix in zip(group.dofs, group.matrices(np.arange(len(group.dofs))), strict=True)
    ]
    dofs, matrices = zip(*(cell for some in COMM.allgather(cells) for cell in some), strict=True)
    mass, inverse = dense_bras(matrices, dofs, problem.size, "diagonal", problem.constrained)
    assert len(dofs) < 0.65 * len(problem.dofs)
    assert close(mass, problem.reference()[0], 1e-14)
    assert close(dense(plain_inverse(joined)), inverse, 1e-12)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("weights", ["diagonal", "block"])
def test_the_solve_is_right_on_fewer_dofs(sign, weights, shared_folder):
    problem = triangles(7, constrained=(120,), idle=sign < 0)
    problem.matrices *= sign
    mass, rhs, sizes = problem.reference()[0], random(np.random.default_rng(0), problem.size), []
    for options in (SOLVERS["fast"], PAIRS):
        ksp = make_ksp(problem.operator(mass), options, pc_bras_weights=weights)
        assert np.linalg.norm(mass @ solve(ksp, rhs) - rhs) <= 1.1e-11 * np.linalg.norm(rhs)
        sizes.append(ksp.getPythonContext().solver.cells.layout.skeleton.global_size)
    assert sizes[1] < sizes[0] - 35 * (COMM.size == 1)
    assert "with cells in pairs" in view_of(ksp, shared_folder)


def test_the_second_cell_of_a_pair_is_named():
    problem = triangles(7)
    operator = problem.operator()
    problem.matrices[2] *= -1
    with pytest.raises(PETSc.Error, match=r"cell 2\b.*mixed signs"):
        make_ksp(operator, PAIRS).setUp()


def test_a_front_end_is_asked_for_each_cell_once_and_in_order():
    elements, asked = triangles(7).elements(), []
    group = replace(
        elements.groups[0], matrices=lambda cells: asked.append(cells) or elements.groups[0].matrices(cells)
    )
    joined = pairs.paired(replace(elements, groups=(group,)), FreeNumbering(elements)).groups[0]
    last = len(joined.dofs) - 1
    assert np.array_equal(*joined.matrices(np.array([0, last, last]))[1:])
    assert all((np.diff(cells) > 0).all() for cells in asked)


def test_pairs_that_fail_on_one_rank_leave_single_cells(shared_folder, monkeypatch):
    fill_class = CellSystem._fill_class

    def fill_only_single_cells(self, *arguments, **keywords):
        if self.in_pairs and COMM.rank == 0:
            raise MemoryError
        fill_class(self, *arguments, **keywords)

    monkeypatch.setattr(CellSystem, "_fill_class", fill_only_single_cells)
    monkeypatch.setattr("petsc_bras.precond.bras.PAIRS_SET_UP_ITERATIONS", 1)
    problem = triangles(6)
    ksp = make_ksp(problem.operator(), SOLVERS["fast"], pc_bras_factor="never", pc_bras_history=0)
    for seed in range(3):
        expected = random(np.random.default_rng(seed), problem.size)
        assert close(solve(ksp, problem.reference()[0] @ expected), expected, 1e-9)
    assert "step: iteration; the iteration on pairs has failed: MemoryError" in view_of(ksp, shared_folder)
