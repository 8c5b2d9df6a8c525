"""Darcy flow on a grid of rectangles, with one flux on each edge and one pressure in each cell, as plain arrays."""

import numpy as np
from petsc4py import PETSc

from helpers import SCALAR, Problem, vector_of

EDGE_MASS = np.array([[2, 1], [1, 2]]) / 6


class Darcy(Problem):
    """The fluxes come first. Those through the `closed` sides are constrained."""

    @classmethod
    def grid(cls, nx, ny, closed="", aspect=1.0, **more):
        across, up = np.arange((nx + 1) * ny).reshape(nx + 1, ny), np.arange(nx * (ny + 1)).reshape(nx, ny + 1)
        up += across.size
        heads = across.size + up.size + np.arange(nx * ny).reshape(nx, ny)
        dofs = np.stack([across[:-1], across[1:], up[:, :-1], up[:, 1:], heads], -1).reshape(-1, 5)
        sides = {"w": across[0], "e": across[-1], "s": up[:, 0], "n": up[:, -1]}
        problem = cls(np.zeros((nx * ny, 5, 5), SCALAR), dofs, tuple(k for s in closed for k in sides[s]), **more)
        problem.sides, problem.aspect = sides, aspect
        problem.field = (np.arange(problem.size) >= heads.min()).astype(int)
        return problem.fill()

    def fill(self, resistance=1.0, storage=0.0, rotation=0.0):
        """Each may be a number, or have one for each cell."""
        cell = np.kron(np.diag([self.aspect, 1 / self.aspect]), EDGE_MASS)
        cell += rotation * np.kron([[0, 1], [-1, 0]], np.ones((2, 2)) / 4)
        self.matrices[:, :4, :4] = np.reshape(resistance, (-1, 1, 1)) * cell
        self.matrices[:, 4, :4] = self.matrices[:, :4, 4] = 1, -1, 1, -1
        self.matrices[:, 4, 4] = -storage
        return self

    def reference(self):
        matrix, fixed = np.zeros((self.size,) * 2, SCALAR), list(self.constrained)
        np.add.at(matrix, (self.dofs[:, :, None], self.dofs[:, None, :]), self.matrices)
        matrix[fixed], matrix[:, fixed] = 0, 0
        matrix[fixed, fixed] = 1
        return [matrix]

    def null_space(self, matrix):
        (constant := vector_of(matrix, self.field)).normalize()
        return PETSc.NullSpace().create(vectors=[constant])


def field_errors(found, expected, field):
    """The relative error of each field."""
    return np.array(
        [
            np.linalg.norm((found - expected)[rows]) / np.linalg.norm(expected[rows])
            for rows in field == np.unique(field)[:, None]
        ]
    )
