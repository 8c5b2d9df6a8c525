"""A DMPlex with PetscFE fields, from options alone."""

import numpy as np
import pytest
from petsc4py import PETSc

from helpers import SOLVERS, close, dense, make_ksp, random, solve

pytestmark = [pytest.mark.mpi, pytest.mark.arrays]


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
    assert close(solve(ksp, rhs), np.linalg.solve(dense(matrix), rhs), 1e-8) and ksp.its < 20


def test_an_unknown_operator_on_it_is_refused():
    matrix = plex_mass(2, (1, 2))
    matrix.shift(1)
    with pytest.raises(PETSc.Error, match="neither the DMPlex's mass matrix nor"):
        make_ksp(matrix, SOLVERS["element"]).setUp()
