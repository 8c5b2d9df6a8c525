"""Gram factors and LS-AMG-DD on plain arrays."""

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import petsc_bras
from petsc_bras.cells.method import WEIGHTS
from petsc_bras.core.matrices import to_rows
from petsc_bras.core.sparse import padded
from petsc_bras.schur.lsamgdd import coarse_space, galerkin, smoother, subdomains

from helpers import (
    COMM,
    Problem,
    adjoint,
    applied,
    close,
    dense,
    distributed,
    make_ksp,
    random,
    solve,
    spectrum,
    view_of,
)

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks, pytest.mark.arrays]
LSAMGDD = {"ksp_type": "cg", "pc_type": "lsamgdd"}


def gram(factor):
    return adjoint(dense(factor)) @ dense(factor)


def least_squares(nx, ny, idle=False):
    """A = G^H G for second differences on a grid with random row scales and column phases, plus a small mass."""
    rng = np.random.default_rng(0)
    dx, dy = (scipy.sparse.diags([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)) for n in (nx, ny))
    parts = scipy.sparse.kron(dx, np.eye(ny)), scipy.sparse.kron(np.eye(nx), dy), 0.02 * scipy.sparse.identity(nx * ny)
    g, phases = scipy.sparse.vstack(parts).toarray(), random(rng, nx * ny)
    g = rng.uniform(0.5, 2, (len(g), 1)) * g * phases / np.abs(phases)
    rows = len(range(nx * ny)[Problem(None, None, idle=idle).share(nx * ny)])
    return adjoint(g) @ g, distributed(adjoint(g) @ g, rows), distributed(g, None, rows)


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_gram_factors(seed, weights):
    problem = Problem.tangle(seed, idle=seed == 3)
    (mass, inverse), elements = problem.reference(weights), problem.elements()
    of_mass, of_inverse = petsc_bras.mass_factor(elements), petsc_bras.inverse_factor(elements, weights=weights)
    assert close(gram(of_mass), mass, 1e-12)
    assert close(gram(of_inverse), inverse, 1e-12)
    assert close(gram(petsc_bras.inverse_factor(problem.operator())), np.diag(1 / mass.diagonal()), 1e-13)
    coupling = random(np.random.default_rng(0), *mass.shape)
    stacked = petsc_bras.schur_factor(of_inverse, distributed(coupling, problem.rows), of_mass)
    assert close(gram(stacked), mass + adjoint(coupling) @ inverse @ coupling, 1e-12)


def test_one_level_against_its_definition():
    a, matrix, factor = least_squares(24, 6)
    g, domains = dense(factor), subdomains.Subdomains(matrix, to_rows(factor))
    rows, members = np.append(domains.numbering.global_indices(), -1), np.arange(domains.count)
    aggregates = [
        w[w >= 0]
        for w in np.vstack(
            [
                np.pad(r, ((0, 0), (0, 99 - r.shape[1])), constant_values=-1)
                for r in COMM.allgather(rows[padded(domains.aggregates, members)])
            ]
        )
    ]
    assert sorted(np.concatenate(aggregates)) == list(range(len(a)))

    total = np.zeros((len(a) + 1, len(a) + 1), a.dtype)
    for block, index in zip(*coarse_space.local_matrices(domains, members), strict=True):
        np.add.at(total, np.ix_(rows[index], rows[index]), block)
    assert close(COMM.allreduce(total)[:-1, :-1], a, 1e-13)

    touches = np.array([g[:, w].any(axis=1) for w in aggregates])
    kept = []
    for w, touching in zip(aggregates, touches, strict=True):
        weighted = g[touching] / np.sqrt(touches.sum(axis=0)[touching, None])
        outside = np.delete(weighted, w, axis=1)
        rest = weighted[:, w] - outside @ np.linalg.lstsq(outside, weighted[:, w], rcond=1e-12)[0]
        kept.append((scipy.linalg.eigvalsh(adjoint(rest) @ rest, a[np.ix_(w, w)]) < 0.2).sum())
    transposed, counts = coarse_space.transposed_prolongation(domains, 0.2)
    assert np.concatenate(COMM.allgather(counts)).tolist() == kept

    coarse = galerkin.Galerkin(domains, transposed, counts)
    p, coarse_factor = dense(coarse.prolongation), np.vstack(COMM.allgather(coarse.factor().toarray()))
    assert close(dense(coarse.matrix()), adjoint(p) @ a @ p, 1e-12)
    assert close(adjoint(coarse_factor) @ coarse_factor, adjoint(p) @ a @ p, 1e-12)


def test_the_sweeps_are_multiplicative_schwarz_and_its_adjoint():
    a, matrix, factor = least_squares(30, 4)
    domains = subdomains.Subdomains(matrix, to_rows(factor))
    schwarz, rows, sets = (
        smoother.Schwarz(domains),
        domains.numbering.global_indices(),
        domains.aggregates + domains.overlaps,
    )
    error = np.eye(len(a))
    for stage in schwarz._stages:
        for ranks_sets in COMM.allgather([rows[sets[[i]].indices] for i in stage]):
            for o in ranks_sets:
                error = error - np.eye(len(a))[:, o] @ np.linalg.solve(a[np.ix_(o, o)], (a @ error)[o])
    forward, backward = (
        applied(lambda x, y, way=way: schwarz.sweep(x, y, backward=way), matrix) for way in (False, True)
    )
    assert close(np.eye(len(a)) - forward @ a, error, 1e-4)
    assert close(backward, adjoint(forward), 1e-12)


@pytest.mark.parametrize("idle", [False, True])
def test_the_cycle_is_symmetric_positive_definite_and_effective(idle, shared_folder):
    a, matrix, factor = least_squares(60, 8, idle)
    petsc_bras.attach_factor(matrix, factor)
    ksp = make_ksp(matrix, LSAMGDD, pc_lsamgdd_max_density=0.6, pc_lsamgdd_max_levels=3)
    cycle = applied(ksp.pc.apply, matrix)
    values = spectrum(a, cycle)
    assert close(cycle, adjoint(cycle), 1e-10)
    assert 0.2 < values[0] <= values[-1] < 1 + 1e-3
    assert close(solve(ksp, np.ones(len(a))), np.linalg.solve(a, np.ones(len(a))), 1e-7)
    text = view_of(ksp, shared_folder)
    assert text.split("level sizes: 480, ")[1].splitlines()[0].count(",") == 1
    assert "operator complexity" in text


def test_a_small_dense_matrix_is_solved_directly():
    a, matrix, factor = least_squares(3, 3)
    petsc_bras.attach_factor(matrix, factor)
    assert close(applied(make_ksp(matrix, LSAMGDD).pc.apply, matrix), np.linalg.inv(a), 1e-10)


def test_a_missing_or_wrong_factor_is_refused():
    _, matrix, factor = least_squares(8, 8)
    with pytest.raises(PETSc.Error, match=r"needs a Gram factor.*attach_factor"):
        make_ksp(matrix, LSAMGDD).setUp()
    petsc_bras.attach_factor(matrix, factor)
    matrix.shift(1e-4)
    with pytest.raises(PETSc.Error, match="G is not its Gram factor"):
        make_ksp(matrix, LSAMGDD).setUp()
