"""The sequences of stateful.py on plain arrays: a weighted quadratic mass matrix in 1D, in every type of matrix."""

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras

from helpers import SCALAR, Problem, distributed, shell
from stateful import play

pytestmark = [pytest.mark.mpi, pytest.mark.arrays]
CELLS, QUADRATIC = 14, np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30


class Line:
    def __init__(self, seed):
        dofs = 2 * np.arange(CELLS)[:, None] + np.arange(3)
        self.problem = Problem(np.zeros((CELLS, 3, 3), SCALAR), dofs, (0, 7) if seed % 2 else (), idle=seed % 5 == 0)
        self.factors = np.ones((2, CELLS))  # the weights and the lengths
        self.change(np.random.default_rng(seed), 0)
        self.actions = {
            "coefficient": lambda rng: self.change(rng, 0),
            "move": lambda rng: self.change(rng, 1),
            "reassemble": self.reassemble,
            "scale": lambda rng: self.entries[0].scale(rng.choice([0.3, 1 + 1e-8, 5])),
            "attach": lambda rng: petsc_bras.attach(self.pmat, self.problem.elements()),
            "announce": lambda rng: self.amat.assemble(),
        }

    def change(self, rng, which):
        self.factors[which] = rng.uniform(1, 2, CELLS)
        self.problem.matrices[:] = self.factors.prod(axis=0)[:, None, None] * QUADRATIC

    def assembled(self):
        return distributed(self.problem.reference()[0], self.problem.rows)

    def reassemble(self, rng):
        for matrix in self.entries[: rng.integers(1, 3)]:
            self.assembled().copy(matrix)

    def wrapped(self, kind):
        self.entries.append(matrix := self.assembled())
        if kind in ("baij", "dense"):
            matrix.convert(kind)
        if kind == "virtual":  # one of PETSc's own shells
            return PETSc.Mat().createTranspose(matrix)
        matrix = shell(matrix) if "python" in kind else matrix
        return PETSc.Mat().createNest([[matrix]]) if "nest" in kind else matrix

    def operators(self, rng):
        self.entries, kinds = [], ["aij", "baij", "dense", "python", "virtual", "nest", "nest of python"]
        self.amat = self.wrapped(str(rng.choice(kinds)))
        self.pmat = self.wrapped(str(rng.choice(kinds))) if rng.random() < 0.4 else self.amat
        petsc_bras.attach(self.pmat, self.problem.elements())
        return self.amat, self.pmat


@pytest.mark.parametrize("seed", range(12))
def test_random_sequences(seed, monkeypatch):
    monkeypatch.setattr("petsc_bras.algebra.fast.pairs.FEWEST_CELLS", 2)
    play(Line(seed), seed, steps=60)
