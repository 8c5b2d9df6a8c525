"""BRAS with a coarse space, on plain arrays."""

from unittest import mock

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras
from petsc_bras.cells.method_coarse import plain_coarse_space
from petsc_bras.cells.primal import cell_entities
from petsc_bras.core.errors import underlying
from petsc_bras.precond.coarse import dual, multigrid

from grids import assembled, grid
from helpers import (
    COMM,
    Problem,
    adjoint,
    applied,
    close,
    dense,
    make_ksp,
    random,
    solve,
    spectrum,
    vector_of,
    view_of,
    whole,
)

pytestmark = [pytest.mark.arrays, pytest.mark.mpi]
FAST = {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-10}
ITERATING = FAST | {"pc_bras_factor": "never"}
UNDER_CG = {"ksp_type": "cg", "pc_type": "bras", "ksp_rtol": 1e-10}


def operator(problem):
    return problem.operator(assembled(problem))


def check_solve(problem, options, matrix=None, **more):
    ksp = make_ksp(matrix or operator(problem), options, **more)
    expected = random(np.random.default_rng(1), problem.size)
    assert close(solve(ksp, assembled(problem) @ expected), expected, 1e-5)
    return ksp


def refusal_of(problem, options, **more):
    ksp = make_ksp(operator(problem), options, **more)
    with pytest.raises(PETSc.Error) as caught:
        solve(ksp, np.ones(problem.size))
    return str(underlying(caught.value))


def without_interiors(problem):
    """The Schur complements of the cells on the DOFs that some cell shares."""
    is_shared = (np.bincount(problem.dofs.ravel())[problem.dofs] > 1).any(axis=0)
    s, i = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
    a = problem.matrices
    schur = a[:, s][:, :, s] - a[:, s][:, :, i] @ np.linalg.solve(a[:, i][:, :, i], a[:, i][:, :, s])
    kept, dofs = np.unique(problem.dofs[:, s], return_inverse=True)
    constrained = tuple(np.searchsorted(kept, problem.constrained))
    return Problem(schur, dofs.reshape(len(a), -1), constrained, problem.idle)


def plain_preconditioner(problem):
    elements = problem.elements()
    dual_inverse, extension, coarse = map(dense, plain_coarse_space(elements, cell_entities(elements)))
    primal = np.flatnonzero(coarse.diagonal())
    extension = extension[:, primal]
    result = dual_inverse + extension @ np.linalg.solve(coarse[np.ix_(primal, primal)], adjoint(extension))
    result[problem.constrained, problem.constrained] = 1
    return result


@pytest.mark.parametrize(("cells", "degree"), [((4, 3), 2), ((3, 3), 4), ((3, 2, 3), 2)])
def test_the_primal_dofs_are_the_vertices(cells, degree):
    (entities,) = cell_entities(grid(cells, degree).elements())
    on_corner = (np.indices([degree + 1] * len(cells)) % degree == 0).all(axis=0)
    assert entities.primal.tolist() == on_corner.ravel().tolist()


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("cells", "degree", "idle"), [((5, 4), 2, False), ((3, 4), 3, True), ((3, 3, 2), 2, False), ((4, 4), 1, False)]
)
def test_the_kernels_apply_the_plain_formulas(cells, degree, idle):
    problem = without_interiors(grid(cells, degree, mass=3, contrast=1e3, idle=idle))
    # Cells from all over the grid leave a rank no position whose DOFs it could eliminate.
    order = np.argsort(np.arange(len(problem.dofs)) * 7 % len(problem.dofs), kind="stable")
    problem.matrices = problem.matrices[order]
    problem.dofs = problem.dofs[order]
    if problem.matrices.dtype.kind == "c":
        phases = np.exp(1j * np.random.default_rng(0).random(problem.size))[problem.dofs]
        problem.matrices *= phases[:, :, None] * phases[:, None, :].conj()
    matrix = operator(problem)
    ksp = make_ksp(matrix, UNDER_CG, pc_bras_coarse="always", bras_coarse_pc_type="redundant")
    ksp.setUp()

    expected = plain_preconditioner(problem)
    assert close(applied(ksp.pc.apply, matrix), expected, 1e-6)
    assert spectrum(assembled(problem), expected)[0] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(12))
def test_any_connectivity_gives_a_definite_preconditioner(seed):
    problem = Problem.tangle(seed, idle=seed % 3 == 0)
    matrix = problem.operator()
    ksp = make_ksp(matrix, UNDER_CG, pc_bras_coarse="always", bras_coarse_pc_type="redundant")
    ksp.setUp()
    inverse = applied(ksp.pc.apply, matrix)
    assert close(inverse, adjoint(inverse), 1e-6)
    assert spectrum(problem.reference()[0], inverse)[0] > 0.999
    check_solve(problem, FAST, pc_bras_coarse="always")


@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [FAST, ITERATING, UNDER_CG, ITERATING | {"bras_coarse_pc_type": "gamg"}])
@pytest.mark.parametrize(
    "shape",
    [
        {"cells": (8, 8), "degree": 2},
        {"cells": (12, 12), "degree": 1, "idle": True},
        {"cells": (3, 3, 3), "degree": 2, "contrast": 1e4},
        {"cells": (6, 5), "degree": 3, "mass": 1, "lengths": (1e-6, 1e-6)},
        {"cells": (6, 5), "degree": 2, "mass": 1e-14, "lengths": (1e6, 1e5)},
    ],
)
def test_stiff_systems_are_solved(shape, options):
    check_solve(grid(**shape), options)


def test_the_iterations_depend_on_neither_the_step_nor_the_size():
    counts = []
    for cells, mass in [(6, 0), (19, 0), (19, 1e-4), (19, 1)]:
        counts.append(check_solve(grid((cells, cells), 2, mass=mass), ITERATING).its)
    assert max(counts) <= 1.25 * min(counts) + 1
    assert check_solve(grid((19, 19), 2, mass=1), ITERATING, pc_bras_coarse="never").its > 5 * max(counts)


@pytest.mark.parametrize("options", [FAST, UNDER_CG])
def test_a_mass_matrix_gets_no_coarse_space(options, shared_folder):
    ksp = check_solve(grid((6, 6), 2, mass=1e12), options)
    assert "coarse space" not in view_of(ksp, shared_folder)


@pytest.mark.parametrize("method", ["chebyshev", "richardson"])
def test_the_other_iterations_take_it_at_set_up(method, shared_folder):
    ksp = check_solve(grid((6, 6), 2), FAST, ksp_bras_method=method)
    assert "coarse space: 42 DOFs" in view_of(ksp, shared_folder)


def test_it_preconditions_another_operator():
    problem = grid((6, 6), 2)
    other = grid((6, 6), 2, contrast=2)
    with pytest.warns(RuntimeWarning, match="disagree"):
        ksp = check_solve(other, FAST, matrix=problem.operator(assembled(other)))
    assert ksp.its < 30


@pytest.mark.parametrize("options", [ITERATING, UNDER_CG])
def test_it_comes_and_goes_with_the_step(options, shared_folder):
    problem = grid((6, 6), 2)
    matrix = operator(problem)
    ksp = make_ksp(matrix, options)
    elements = None
    for mass, has_coarse_space in [(1e7, False), (0, True), (1e7, False), (1e-2, True)]:
        problem.matrices[:] = grid((6, 6), 2, mass=mass).matrices
        elements = elements or problem.elements()
        operator(problem).copy(matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        petsc_bras.attach(matrix, elements)
        expected = random(np.random.default_rng(2), problem.size)
        assert close(solve(ksp, assembled(problem) @ expected), expected, 1e-6)
        assert ("coarse space:" in view_of(ksp, shared_folder)) == has_coarse_space


def neumann(degree):
    problem = grid((7, 6), degree, contrast=100, fixed_side=False)
    matrix = operator(problem)
    matrix.setNullSpace(PETSc.NullSpace().create(constant=True, comm=matrix.comm))
    return problem, matrix


@pytest.mark.three_ranks
@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("options", [ITERATING, FAST | {"pc_bras_factor": "always"}, UNDER_CG])
def test_a_pure_neumann_problem_gives_the_solution_of_least_norm(degree, options):
    problem, matrix = neumann(degree)
    ksp = make_ksp(matrix, options)
    rng = np.random.default_rng(3)
    for _ in range(4):
        expected = random(rng, problem.size)
        expected -= expected.mean()
        assert close(solve(ksp, assembled(problem) @ expected), expected, 1e-6)
        assert ksp.its < 40


def test_a_neumann_problem_with_a_net_source_fails():
    problem, matrix = neumann(2)
    ksp = make_ksp(matrix, FAST)
    x = matrix.createVecRight()
    ksp.solve(vector_of(matrix, np.arange(problem.size)), x)
    assert ksp.reason < 0


@pytest.mark.parametrize("penalty", [1e8, 1e16, 1e30])
def test_a_penalty_hides_no_error(penalty):
    problem = grid((8, 8), 2, fixed_side=False)
    on_side = problem.dofs < 17
    problem.matrices += penalty * on_side[:, :, None] * np.eye(9)
    expected = 1 + np.linspace(0, 1, problem.size) ** 2
    ksp = make_ksp(operator(problem), ITERATING, ksp_rtol=1e-8)
    assert close(solve(ksp, assembled(problem) @ expected), expected, 1e-6)


def test_a_stiff_part_of_the_domain_is_enough(shared_folder):
    problem = grid((8, 8), 2, mass=1e9)
    problem.matrices[-20:] = grid((8, 8), 2, mass=1).matrices[-20:]
    assert "coarse space: " in view_of(check_solve(problem, UNDER_CG), shared_folder)


def test_a_tolerance_below_rounding_is_met_as_a_direct_solver_would():
    problem = grid((40, 2), 3, lengths=(20, 1))
    load = np.ones(problem.size)
    ksp = make_ksp(operator(problem), ITERATING, ksp_rtol=1e-15)
    assert close(solve(ksp, load), np.linalg.solve(assembled(problem), load), 1e-9)


@pytest.mark.parametrize("options", [FAST, UNDER_CG])
def test_helmholtz_is_refused_with_a_remedy_that_works(options):
    problem = grid((6, 6), 2, mass=-100)
    assert "indefinite" in refusal_of(problem, options)
    check_solve(problem, {"ksp_type": "preonly", "pc_type": "bras_condensation"})


def test_cells_that_need_more_primal_dofs_are_refused_with_a_remedy_that_works():
    """Two components on a line. Its vertices look like facets, so only the first component is primal."""
    line = grid((12,), 1)
    dofs = (2 * line.dofs[:, :, None] + np.arange(2)).reshape(-1, 4)
    problem = Problem(np.kron(line.matrices, np.array([[2, 1], [1, 2]])), dofs, constrained=(0, 1))
    assert "stays singular" in refusal_of(problem, UNDER_CG)
    check_solve(problem, {"ksp_type": "preonly", "pc_type": "bras_condensation"})


def test_a_coarse_solver_that_fails_is_named():
    problem = grid((6, 6), 2)
    assert "bogus" in refusal_of(problem, ITERATING, bras_coarse_pc_type="bogus")


@pytest.mark.parametrize("option", [{"pc_bras_coarse": "never"}, {"pc_bras_storage": "aij"}])
def test_without_a_coarse_space_singular_cells_are_refused(option):
    assert "needs the coarse space" in refusal_of(grid((6, 6), 2), FAST | option)


def test_an_assembled_inverse_can_have_no_coarse_space():
    message = refusal_of(grid((3, 3), 2, mass=1), FAST, pc_bras_storage="aij", pc_bras_coarse="always")
    assert "needs -pc_bras_storage auto or element" in message


@pytest.mark.three_ranks
@pytest.mark.parametrize("options", [ITERATING, UNDER_CG])
@pytest.mark.parametrize(("module", "name"), [(dual, "reordered"), (dual, "_entity_sums"), (multigrid, "_on_diagonal")])
def test_if_it_fails_on_one_rank_all_go_on_without_it(options, module, name, shared_folder):
    fault = mock.Mock(side_effect=MemoryError) if COMM.rank == COMM.size - 1 else getattr(module, name)
    with mock.patch.object(module, name, fault):
        ksp = check_solve(grid((5, 5), 2, mass=0.01), options, bras_coarse_pc_type="gamg")
    assert "coarse space has failed: MemoryError" in view_of(ksp, shared_folder)


def test_after_a_breakdown_the_solve_goes_on_without_it(shared_folder):
    def not_finite(self, r, y, *, adjoint):
        y[:] = np.nan

    with mock.patch.object(multigrid.Multigrid, "apply", not_finite):
        ksp = check_solve(grid((5, 5), 2, mass=0.01), ITERATING, bras_coarse_pc_type="gamg")
    assert "has broken down" in view_of(ksp, shared_folder)


def test_negative_definite_cells_and_transposed_solves():
    problem = grid((6, 6), 2)
    problem.matrices *= -1
    ksp = check_solve(problem, ITERATING)
    matrix = ksp.getOperators()[0]
    load = random(np.random.default_rng(4), problem.size)
    x = matrix.createVecRight()
    ksp.solveTranspose(vector_of(matrix, load), x)
    assert close(whole(x), np.linalg.solve(assembled(problem).T, load), 1e-7)
