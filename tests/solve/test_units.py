"""A success means the same in any units. Plain arrays, against dense solves in units of 1."""

import numpy as np
import pytest

import petsc_bras

from darcy import Darcy, field_errors
from helpers import SOLVERS, Problem, distributed, make_ksp, random, shell, solve

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("ignore:petsc-bras"),
]
RTOL = 1e-7
FAST = SOLVERS["fast"] | {"ksp_rtol": RTOL}
HYBRID = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": RTOL}
each_step = pytest.mark.parametrize("factor", ["never", "always"])


def decades(rng, count):
    return 10.0 ** rng.integers(-12, 13, count)


def errors_in_units(problem, field, matrix, load, options, rows, columns, *, held=1.0, wrap=None):
    """Each field's equations are multiplied by `rows` and its unknowns divided by `columns`; conditions by `held`.

    `matrix` need not be the sum of the cells.
    """
    free = ~np.isin(np.arange(problem.size), problem.constrained)
    left, right = np.where(free, rows[field], 1), np.where(free, columns[field], 1)
    cells = rows[field][problem.dofs][:, :, None] * problem.matrices * columns[field][problem.dofs][:, None, :]
    scaled = Problem(cells, problem.dofs, problem.constrained, problem.idle)
    operator = distributed(left[:, None] * matrix * right, scaled.rows)
    petsc_bras.attach(operator := wrap(operator) if wrap else operator, scaled.elements())
    found = right * solve(make_ksp(operator, options), left * np.where(free, load, held * load))
    assert np.allclose(found[~free], held * load[~free], rtol=1e-6, atol=0)
    return field_errors(found[free], np.linalg.solve(matrix, load)[free], field[free])


def two_masses(seed, coupling):
    """An easy field and a hard one, in the same cells."""
    easy, hard = Problem.chain(seed, 20, 1, 1), Problem.chain(seed + 1, 20, 2, 0)
    matrices = np.zeros((20, 7, 7), easy.matrices.dtype)
    matrices[:, :3, :3], matrices[:, 3:, 3:] = easy.matrices + 3 * np.eye(3), hard.matrices
    matrices[:, 0, 4] = matrices[:, 4, 0] = coupling
    problem = Problem(matrices, np.hstack([easy.dofs, easy.size + hard.dofs]), (0, 45), idle=seed % 3 == 0)
    return problem, (np.arange(problem.size) >= easy.size).astype(int)


@pytest.mark.parametrize("seed", range(24))
def test_mass_solves(seed):
    rng, coupled, altered = np.random.default_rng(seed), seed % 4 == 3, seed % 3 == 1
    problem, field = two_masses(seed, 0.2 * coupled)
    matrix, load = problem.reference()[0], random(rng, problem.size)
    matrix += altered * 0.1 * np.diag(matrix.diagonal() * ~np.isin(np.arange(problem.size), problem.constrained))
    options = FAST | {"ksp_bras_method": "chebyshev" if seed % 8 == 2 else "cg", "ksp_bras_condense": seed % 5 > 0}
    options["pc_bras_factor"] = "always" if seed % 7 == 0 else "never"
    plain = errors_in_units(problem, field, matrix, load, options, *np.ones((2, 2)))
    rows = decades(rng, 2)
    columns = rows * decades(rng, 1) if coupled else decades(rng, 2)  # the matrix must stay symmetric
    scaled = errors_in_units(problem, field, matrix, load, options, rows, columns, held=decades(rng, 1))
    assert (plain < 30 * RTOL).all()
    assert (scaled <= 10 * np.maximum(plain, RTOL / 3)).all()


@each_step
@pytest.mark.parametrize("seed", range(16))
def test_hybridisation(seed, factor):
    rng, problem = np.random.default_rng(seed), Darcy.grid(6, 5, closed="sn", idle=seed % 3 == 0)
    problem.fill(rng.uniform(1, 9, 30), storage=seed % 2 * 0.1, rotation=0.3 * (seed % 4 == 3))
    matrix = problem.reference()[0] - (seed % 6 == 2) * 0.05 * np.diag(problem.field)
    load = random(rng, problem.size) * (problem.field == seed % 2 if seed % 5 else 1)
    options, wrap = HYBRID | ({"trace_pc_type": "redundant"} if seed % 7 == 0 else {}), shell if seed % 8 == 5 else None
    given = problem, problem.field, matrix, load, options | {"pc_bras_factor": factor}
    plain = errors_in_units(*given, *np.ones((2, 2)), wrap=wrap)
    scaled = errors_in_units(*given, decades(rng, 2), decades(rng, 2), held=decades(rng, 1), wrap=wrap)
    assert (plain < 30 * RTOL).all()
    assert (scaled <= 10 * np.maximum(plain, RTOL / 3)).all()


@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_boundary_values_do_not_make_the_other_rows_look_converged(size, guess):
    problem = Problem.chain(0, constrained=(0, 7))
    problem.matrices *= size
    free, expected = ~np.isin(np.arange(problem.size), problem.constrained), random(np.random.default_rng(0), 92)
    ksp = make_ksp(problem.operator(), FAST, ksp_initial_guess_nonzero=guess)
    assert (field_errors(solve(ksp, problem.reference()[0] @ expected), expected, free) < 10 * RTOL).all()


@pytest.mark.parametrize("contrast", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("layers", [[3], [2, 5]], ids=str)
@each_step
def test_the_flux_across_tight_layers_is_as_good_as_a_direct_solves(contrast, layers, factor):
    problem = Darcy.grid(8, 6, closed="sn")
    problem.fill(np.repeat(resistance := np.where(np.isin(np.arange(8), layers), contrast, 1), 6))
    load, exact = np.isin(np.arange(problem.size), problem.sides["w"]) * 1.0, 1 / resistance.sum()
    found = solve(make_ksp(problem.operator(), HYBRID | {"pc_bras_factor": factor}), load)
    assert np.abs(found[: 9 * 6] - exact).max() <= max(10 * RTOL, 2e-15 * contrast) * exact
    assert np.linalg.norm(problem.reference()[0] @ found - load) <= 3 * RTOL * np.linalg.norm(load)


@each_step
def test_a_state_at_rest_converges(factor):
    problem = Darcy.grid(6, 5, closed="sn").fill(np.linspace(1, 3, 30))
    found = solve(
        make_ksp(problem.operator(), HYBRID | {"pc_bras_factor": factor}),
        problem.reference()[0] @ (1e5 * problem.field),
    )
    assert np.abs(found - 1e5 * problem.field).max() < 1e-9


@each_step
def test_a_tolerance_beyond_rounding_gives_a_direct_solves_answer(factor):
    problem, rng = Darcy.grid(6, 5, closed="s"), np.random.default_rng(0)
    expected = random(rng, problem.size)
    found = solve(
        make_ksp(problem.operator(), HYBRID | {"pc_bras_factor": factor}, trace_ksp_rtol=1e-20),
        problem.reference()[0] @ expected,
    )
    assert (field_errors(found, expected, problem.field) < 1e-14).all()
