"""The paper's lemmas, for the package's own X, on random element matrices and connectivity."""

import dataclasses

import numpy as np
import pytest
import scipy.linalg

import petsc_bras

from helpers import Problem, adjoint, broken, close, dense, distributed, random, random_spd, spectrum

pytestmark = [pytest.mark.arrays, pytest.mark.parametrize("seed", range(12))]


def operators(problem, weights="multiplicity"):
    """M_br, P, M, and our X."""
    m_br, p = broken(problem.matrices, problem.dofs, problem.size)
    return m_br, p, p.T @ m_br @ p, dense(petsc_bras.inverse_matrix(problem.elements(), weights=weights))


def unconstrained(seed):
    return dataclasses.replace(Problem.tangle(seed), constrained=())


def test_x_is_the_exact_inverse_plus_a_semidefinite_correction(seed):
    m_br, p, mass, inverse = operators(unconstrained(seed))
    c = scipy.linalg.null_space(p.T).T
    z = np.linalg.solve(p.T @ p, p.T) @ np.linalg.solve(m_br, c.T)
    s = -c @ np.linalg.solve(m_br, c.T)
    assert close(inverse, np.linalg.inv(mass) - z @ np.linalg.solve(s, adjoint(z)), 1e-11)
    lowest = spectrum(mass, inverse)[0]
    assert lowest == pytest.approx(1) if len(m_br) < 2 * len(mass) else lowest > 1 - 1e-10


def test_lambda_max_is_the_squared_norm_of_the_projector(seed):
    m_br, p, mass, inverse = operators(unconstrained(seed))
    q, root = p @ np.linalg.solve(p.T @ p, p.T), np.linalg.cholesky(m_br)
    assert spectrum(mass, inverse)[-1] == pytest.approx(np.linalg.norm(np.linalg.solve(root, q @ root), 2) ** 2)


def test_a_change_of_metric_multiplies_lambda_max_by_at_most_its_contrast(seed):
    problem, rng = unconstrained(seed), np.random.default_rng(seed)
    cells, n = problem.dofs.shape
    metrics, roots = np.eye(n) + rng.uniform(0.01, 1) * random_spd(rng, cells, n), np.linalg.cholesky(problem.matrices)
    mapped = dataclasses.replace(problem, matrices=roots @ metrics @ adjoint(roots))
    before, after = (spectrum(*operators(item)[2:])[-1] for item in (problem, mapped))
    values = np.linalg.eigvalsh(metrics)
    assert after <= values.max() / values.min() * before * (1 + 1e-10)


@pytest.mark.parametrize("weights", ["multiplicity", "diagonal", "block", None])
def test_the_schur_bounds(seed, weights):
    """Without weights, X is the inverse of the diagonal."""
    rng, (*_, mass, inverse) = np.random.default_rng(seed), operators(unconstrained(seed), weights or "diagonal")
    inverse = inverse if weights else np.diag(1 / mass.diagonal())
    g = random(rng, rng.integers(1, len(mass) + 1), len(mass))
    root = random(rng, len(g), rng.integers(1, len(g) + 1))

    def ends(c):
        ours = dense(petsc_bras.schur_matrix(*map(distributed, (inverse, adjoint(g), g, -c))))
        return scipy.linalg.eigvalsh(-ours, c + g @ np.linalg.solve(mass, adjoint(g)))[[0, -1]]

    (alpha_0, beta_0), (alpha_c, beta_c) = ends(np.zeros((len(g), len(g)))), ends(root @ adjoint(root))
    (low, high), slack = spectrum(mass, inverse)[[0, -1]], 1 + 1e-7
    assert low <= alpha_0 * slack
    assert beta_0 <= high * slack
    assert min(1, alpha_0) <= alpha_c * slack
    assert beta_c <= max(1, beta_0) * slack
    assert not weights or beta_c / alpha_c <= beta_0 * slack
