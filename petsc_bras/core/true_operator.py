"""The user's matrix, which alone says what the answer is."""

import numpy as np
from petsc4py import PETSc

from ..native import plugin
from ..native.kernels import Array
from .inner import destroy
from .probe import noise


class TrueOperator:
    """The user's matrix, applied to arrays of this rank's rows. Collective.

    `rows` are the constrained rows, and `diagonal` holds the matrix's entries on them.
    """

    def __init__(self, matrix: PETSc.Mat, rows: Array, diagonal: Array) -> None:
        self.matrix = matrix
        self.comm = matrix.comm.tompi4py()
        self.rows = rows
        self.diagonal = diagonal
        #: Whether the matrix may stand in for an adjoint that it lacks.
        self.is_hermitian = False
        #: By whether it is the adjoint: orthonormal rows that span the complement of its range.
        self.unreachable: dict[bool, Array] = {}
        self._vectors: tuple[PETSc.Vec, ...] = ()

    def times(self, x: Array, *, adjoint: bool) -> Array:
        """Return the product of the matrix, or of its adjoint, with x."""
        if not self._vectors:
            self._vectors = self.matrix.createVecs()
        source, target = self._vectors

        if not adjoint or (self.is_hermitian and not plugin.has_transpose(self.matrix)):
            source.array[:] = x
            self.matrix.mult(source, target)
            return target.array_r.copy()
        source.array[:] = x.conj()
        self.matrix.multTranspose(source, target)
        return np.conjugate(target.array_r)

    def consistent(self, f: Array, *, adjoint: bool) -> Array:
        """Return the part of f that lies in the range."""
        basis = self.unreachable.get(adjoint)
        if basis is None:
            return f
        return f - self.comm.allreduce(basis.conj() @ f) @ basis

    def residual(self, b: Array, x: Array, *, adjoint: bool) -> Array:
        """Return the part of b - A x that lies in the range."""
        residual = self.times(x, adjoint=adjoint)
        np.subtract(b, residual, out=residual)
        return self.consistent(residual, adjoint=adjoint)

    def terms(self, x: Array, *, adjoint: bool) -> Array:
        """Return about the size of the terms in each row of A x. Under random signs they do not cancel."""
        signs = np.sign(noise(len(x), self.comm.rank).real)
        return self.times(x * signs, adjoint=adjoint)

    def solve_fixed(self, f: Array, x: Array, *, adjoint: bool) -> None:
        """Add to x the solution for f on the constrained rows."""
        if len(self.rows):
            diagonal = self.diagonal.conj() if adjoint else self.diagonal
            x[self.rows] += f[self.rows] / diagonal

    def destroy(self) -> None:
        destroy(*self._vectors)
