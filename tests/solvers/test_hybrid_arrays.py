"""bras_hybridization on random element matrices, against dense solves."""

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras
from petsc_bras.precond.factor.package import HAS_MUMPS

from darcy import Darcy
from helpers import (
    SCALAR,
    Problem,
    adjoint,
    broken,
    close,
    distributed,
    events,
    make_ksp,
    random,
    random_spd,
    shell,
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
HYBRID = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-13, "pc_bras_factor": "never"}
KINDS = "symmetric", "negated row", "negative", "wave", "skew"


class Mixed(Problem):
    """A torus of cells, each with four facets, some fluxes inside and some pressures, in a random order."""

    @classmethod
    def torus(cls, seed, kind="symmetric", shape=None, **more):
        rng = np.random.default_rng(seed)
        (nx, ny), (width, inside, second) = shape or rng.integers(1, 5, 2), rng.integers((1, 0, 1), (6, 3, 3))
        second = min(second, width + inside)  # or the whole is singular
        cell, first = np.arange(nx * ny).reshape(nx, ny), 4 * width + inside
        facets = np.stack([2 * cell, 2 * cell + 1, 2 * np.roll(cell, 1, 0), 2 * np.roll(cell, 1, 1) + 1], -1)
        own = 2 * cell.size * width + np.arange(cell.size * (inside + second)).reshape(cell.size, -1)
        dofs = np.hstack([(facets[..., None] * width + np.arange(width)).reshape(cell.size, -1), own])
        mass, b = random_spd(rng, cell.size, first), random(rng, cell.size, second, first)
        a11 = -random_spd(rng, cell.size, second) * (kind == "wave")
        mass += (kind == "skew") * (np.triu(mass, 1) - np.tril(mass, -1)) / 2
        matrices = np.block([[mass, adjoint(b)], [-b if kind == "negated row" else b, a11]])
        order, sign = rng.permutation(dofs.shape[1]), -1 if kind == "negative" else 1
        fixed = tuple(rng.choice(2 * cell.size * width, min(cell.size - 1, 2), replace=False))
        return cls(sign * matrices[:, order][:, :, order], dofs[:, order], fixed, **more)

    def reference(self):
        m, p = broken(self.matrices, self.dofs, self.size, self.constrained)
        return [p.T @ m @ p + 3 * np.diag(np.isin(np.arange(self.size), self.constrained))]

    def check(self, ksp, matrix=None):
        rhs = random(np.random.default_rng(0), self.size)
        assert close(solve(ksp, rhs), np.linalg.solve(self.reference()[0] if matrix is None else matrix, rhs), 1e-8)


def traces_of(ksp):
    return ksp.pc.getPythonContext().trace_ksp


@pytest.mark.parametrize("seed", range(30))
def test_it_is_the_inverse_and_has_a_transpose(seed):
    problem = Mixed.torus(seed, kind := KINDS[seed % 5], idle=seed % 3 == 0)
    problem.check(
        ksp := make_ksp(matrix := problem.operator(), HYBRID, pc_bras_factor="always" if seed % 2 else "never")
    )
    assert traces_of(ksp).getType() == ("gmres" if kind == "skew" else "cg")
    rhs = random(np.random.default_rng(seed), problem.size)
    ksp.solveTranspose(vector_of(matrix, rhs), x := matrix.createVecRight())
    assert close(whole(x), np.linalg.solve(problem.reference()[0].T, rhs), 1e-8)


@pytest.mark.parametrize("kind", ["symmetric", "skew"])
@pytest.mark.parametrize("pc_type", ["none", "jacobi", "redundant"])
def test_other_trace_solvers(pc_type, kind, shared_folder):
    problem = Mixed.torus(1, kind, (3, 4))
    problem.check(ksp := make_ksp(problem.operator(), HYBRID, trace_pc_type=pc_type))
    assert ("aij" in traces_of(ksp).getOperators()[1].getType()) == (pc_type != "none")
    assert (traces_of(ksp).its <= 2) == (pc_type == "redundant")
    assert f"type: {pc_type}" in view_of(ksp, shared_folder)


@pytest.mark.parametrize("outer", ["preonly", "fgmres"])
def test_a_failed_trace_solve_fails_the_outer_solve_until_it_is_mended(outer):
    problem = Mixed.torus(2, shape=(4, 4))
    ksp = make_ksp(matrix := problem.operator(), HYBRID, ksp_type=outer, trace_ksp_max_it=1)
    ksp.solve(vector_of(matrix, np.ones(problem.size)), matrix.createVecRight())
    assert ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
    traces_of(ksp).setTolerances(max_it=500)
    problem.check(ksp)


@pytest.mark.parametrize("wrap", [lambda matrix: matrix, shell], ids=["aij", "shell"])
def test_it_is_set_up_again_only_when_the_operator_changes(wrap):
    problem = Mixed.torus(3, shape=(3, 3))
    petsc_bras.attach(matrix := wrap(entries := problem.operator()), problem.elements())
    before, ksp = events("BRASHybridSetUp"), make_ksp(matrix, HYBRID)
    for _ in range(2):
        problem.check(ksp)
        entries.assemble()
    assert events("BRASHybridSetUp") == before + 1
    problem.matrices[::2] *= 5
    distributed(problem.reference()[0], problem.rows).copy(entries)
    problem.check(ksp)
    assert events("BRASHybridSetUp") == before + 2
    ksp.reset()
    ksp.setOperators((problem := Mixed.torus(4)).operator())
    problem.check(ksp)


def test_an_operator_that_is_not_its_cells_is_still_solved_with_a_warning():
    problem = Mixed.torus(5, shape=(3, 3))
    altered = problem.reference()[0] + 0.01 * np.eye(problem.size, dtype=SCALAR)
    with pytest.warns(RuntimeWarning, match="disagree"):
        problem.check(make_ksp(problem.operator(altered), HYBRID, trace_ksp_rtol=1e-12), altered)


def test_refusals_name_the_cause_and_bras_condensation():
    crowded = Problem(random_spd(np.random.default_rng(0), 3, 2), np.array([[0, 1], [0, 2], [0, 3]]))
    singular, broken_down = Mixed.torus(6, shape=(3, 3)), Mixed.torus(6, shape=(3, 3))
    projector = np.eye(singular.dofs.shape[1]) - 1 / singular.dofs.shape[1]
    singular.constrained = ()
    singular.matrices[7] = projector @ singular.matrices[7] @ projector
    matrix = broken_down.operator()
    broken_down.matrices[7] = np.nan
    for operator, cause in (
        (crowded.operator(), "lies in 3 cells"),
        (singular.operator(), "singular"),
        (matrix, "finite"),
    ):
        with pytest.raises(PETSc.Error) as caught:
            make_ksp(operator, HYBRID).setUp()
        assert cause in str(caught.value.__cause__)
        assert "bras_condensation" in str(caught.value.__cause__)

    remedy = {"ksp_type": "preonly", "pc_type": "bras_condensation", "condensed_ksp_rtol": 1e-13}
    if HAS_MUMPS:
        singular.check(make_ksp(singular.operator(), remedy))
    else:
        with pytest.raises(PETSc.Error, match="use a PETSc that has MUMPS"):
            singular.check(make_ksp(singular.operator(), remedy))
    assert close(solve(make_ksp(crowded.operator(), remedy), crowded.reference()[0] @ np.ones(4)), np.ones(4), 1e-10)


def test_the_factor_of_earlier_values_preconditions_later_ones(monkeypatch, shared_folder):
    monkeypatch.setattr("petsc_bras.precond.costs.cells_product", lambda cells, n: 1e5)
    monkeypatch.setattr("petsc_bras.precond.factor.forecast.total", lambda *parts: type(parts[0])(5e6, 2e5))
    problem = Mixed.torus(3, shape=(4, 4))
    matrix = problem.operator()
    ksp = make_ksp(matrix, HYBRID, pc_bras_factor="auto")
    before = events("BRASFactorise")
    for step in range(5):
        problem.matrices[step::5] *= 1.001
        distributed(problem.reference()[0], problem.rows).copy(matrix)
        problem.check(ksp)
    assert events("BRASFactorise") == before + 1
    assert "the factor of an earlier matrix" in view_of(ksp, shared_folder)


def test_preonly_warns_once_if_it_solves_with_another_matrix_than_the_operator():
    problem = Darcy.grid(5, 4).fill(storage=0.1)
    matrix = problem.operator()
    operator = matrix.copy()
    ksp = make_ksp(operator, {"ksp_type": "preonly", "pc_type": "bras_hybridization"}, matrix)
    load = np.linspace(1, 2, problem.size)
    expected = np.linalg.solve(problem.reference()[0], load)
    assert close(solve(ksp, load), expected, 1e-6)  # Any warning would be an error here.

    operator.shift(0.01)
    with pytest.warns(RuntimeWarning, match="preonly solves with the preconditioning matrix"):
        assert close(solve(ksp, load), expected, 1e-6)
    operator.shift(0.01)
    solve(ksp, load)

    ksp = make_ksp(operator, {"ksp_type": "fgmres", "pc_type": "bras_hybridization"}, matrix)  # the warning's remedy
    assert close(solve(ksp, load), np.linalg.solve(problem.reference()[0] + 0.02 * np.eye(problem.size), load), 1e-7)
