"""A DMPlex with PetscFE fields, from options alone."""

import numpy as np
import pytest
from petsc4py import PETSc

from helpers import SOLVERS, close, dense, make_ksp, random, solve

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks, pytest.mark.arrays]


def plex_mass(dim, *fields):
    dm = PETSc.DMPlex().createBoxMesh([3] * dim, simplex=False)
    points = dm.getCoordinatesLocal()
    points.array[:] **= 2
    dm.distribute()
    for number, (components, degree) in enumerate(fields):
        dm.setField(number, PETSc.FE().createLagrange(dim, components, False, degree, comm=dm.comm))
    dm.createDS()
    return dm.createMassMatrix(dm)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("space", [(2, (1, 3)), (3, (3, 1)), (2, (2, 2), (1, 1))], ids=str)
def test_its_mass_matrix(space, name):
    matrix = plex_mass(*space)
    ksp, rhs = make_ksp(matrix, SOLVERS[name]), random(np.random.default_rng(0), matrix.getSize()[0])
    assert close(solve(ksp, rhs), np.linalg.solve(dense(matrix), rhs), 1e-8)
    assert ksp.its < 20


def test_another_operator_on_it_is_solved_with_the_cells_of_the_mass_matrix():
    matrix = plex_mass(2, (1, 2))
    matrix.shift(1e-3)
    rhs = random(np.random.default_rng(0), matrix.getSize()[0])
    with pytest.warns(RuntimeWarning, match="the mass matrix of a DMPlex.*disagree"):
        assert close(solve(make_ksp(matrix, SOLVERS["fast"]), rhs), np.linalg.solve(dense(matrix), rhs), 1e-8)
