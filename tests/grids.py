"""Problems `mass + stiffness` in Lagrange spaces on grids of boxes, from plain arrays."""

import functools
import itertools

import numpy as np
from numpy.polynomial import legendre

from helpers import SCALAR, Problem


def interval_matrices(degree):
    """The mass and the stiffness matrix on [0, 1], for equally spaced nodes."""
    to_legendre = np.linalg.inv(legendre.legvander(np.linspace(-1, 1, degree + 1), degree))
    points, weights = legendre.leggauss(degree + 1)
    values = legendre.legval(points, to_legendre)
    slopes = 2 * legendre.legval(points, legendre.legder(to_legendre))
    return values * weights @ values.T / 2, slopes * weights @ slopes.T / 2


def grid(cells, degree, *, mass=0.0, lengths=None, contrast=1.0, fixed_side=True, seed=0, **more):
    """A grid with so many cells along each axis. The stiffness of each cell is scaled by up to `contrast`."""
    dim = len(cells)
    widths = np.divide(lengths or np.ones(dim), cells)
    unit_mass, unit_stiffness = interval_matrices(degree)
    masses = [width * unit_mass for width in widths]
    stiffness = sum(
        functools.reduce(np.kron, [*masses[:axis], unit_stiffness / widths[axis], *masses[axis + 1 :]])
        for axis in range(dim)
    )

    nodes = np.arange(np.prod(degree * np.array(cells) + 1)).reshape(degree * np.array(cells) + 1)
    dofs = np.array(
        [
            nodes[tuple(slice(degree * k, degree * (k + 1) + 1) for k in corner)].ravel()
            for corner in itertools.product(*map(range, cells))
        ]
    )
    scales = contrast ** np.random.default_rng(seed).random((len(dofs), 1, 1))
    matrices = scales * stiffness + mass * functools.reduce(np.kron, masses)
    constrained = tuple(nodes[0].ravel()) if fixed_side else ()
    return Problem(matrices.astype(SCALAR), dofs, constrained, **more)


def assembled(problem):
    """The dense sum of the cells, with 1 on constrained rows."""
    total = np.zeros((problem.size, problem.size), SCALAR)
    np.add.at(total, (problem.dofs[:, :, None], problem.dofs[:, None, :]), problem.matrices)
    fixed = list(problem.constrained)
    total[fixed] = 0
    total[:, fixed] = 0
    total[fixed, fixed] = 1
    return total
