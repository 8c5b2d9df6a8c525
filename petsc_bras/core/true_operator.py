"""The user's matrix, which alone says what the answer is."""

import numpy as np
from petsc4py import PETSc

from ..native import plugin
from ..native.kernels import Array
from .inner import destroy
from .probe import noise


class TrueOperator:
    """A matrix on arrays of this rank's rows. `diagonal` is its own on the constrained `rows`. Collective."""

    def __init__(self, matrix: PETSc.Mat, rows: Array, diagonal: Array) -> None:
        self.matrix, self.comm, self.rows, self.diagonal = matrix, matrix.comm.tompi4py(), rows, diagonal
        #: Whether the matrix may stand in for an adjoint that it lacks.
        self.is_hermitian = False
        #: For the matrix and for its adjoint, orthonormal rows that span what no product can reach.
        self.unreachable: dict[bool, Array] = {}
        self._vectors: tuple[PETSc.Vec, ...] = ()

    def times(self, x: Array, *, adjoint: bool) -> Array:
        self._vectors = source, target = self._vectors or self.matrix.createVecs()
        if not adjoint or (self.is_hermitian and not plugin.has_transpose(self.matrix)):
            source.array[:] = x
            self.matrix.mult(source, target)
            return target.array_r.copy()
        source.array[:] = x.conj()
        self.matrix.multTranspose(source, target)
        return np.conjugate(target.array_r)

    def consistent(self, f: Array, *, adjoint: bool) -> Array:
        """f without its unreachable part."""
        if (basis := self.unreachable.get(adjoint)) is None:
            return f
        return f - self.comm.allreduce(basis.conj() @ f) @ basis

    def residual(self, b: Array, x: Array, *, adjoint: bool) -> Array:
        product = self.times(x, adjoint=adjoint)
        return self.consistent(np.subtract(b, product, out=product), adjoint=adjoint)

    def terms(self, x: Array, *, adjoint: bool) -> Array:
        """About the size of the terms in each row of the product: under random signs they do not cancel."""
        return self.times(x * np.sign(noise(len(x), self.comm.rank).real), adjoint=adjoint)

    def solve_fixed(self, f: Array, x: Array, *, adjoint: bool) -> None:
        """x += the solution on the constrained rows."""
        if len(self.rows):
            x[self.rows] += f[self.rows] / (self.diagonal.conj() if adjoint else self.diagonal)

    def destroy(self) -> None:
        destroy(*self._vectors)
