"""The numerical factor of a sum of cells: a multifrontal one on each rank, and PETSc's on the interface."""

from collections.abc import Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from ...core.errors import BrasError, together
from ...core.numbering import Numbering
from ...native.fronts import Fronts, Piece
from ...native.kernels import Array, kernels
from .interface import InterfaceFactor, PackageOptions, Triplets

_FACTORISE_EVENT = PETSc.Log.Event("BRASFactorise")
_SOLVE_EVENT = PETSc.Log.Event("BRASSubstitute")
#: The rows of a root's Schur complement, and its lower triangle; for a nonsymmetric matrix also that of its adjoint.
Root = tuple[Array, list[Array]]


def _both_triangles(rows: Array, columns: Array, lower: Array, adjoint: Array, diagonal: Array) -> Iterator[Triplets]:
    """Yield the entries of a matrix, given its lower triangle and that of its adjoint. An index of -1 drops one."""
    kept = (rows >= 0) & (columns >= 0)
    yield rows[kept], columns[kept], lower[kept]
    kept &= ~diagonal
    yield columns[kept], rows[kept], adjoint[kept].conj()


class MultifrontalFactor:
    """A factor without pivoting. Collective throughout. If any stage fails on one rank, all raise BrasError.

    `dofs` lists the local DOFs in the order of the `fronts`. It can solve once `factorise` has succeeded.
    """

    def __init__(self, numbering: Numbering, fronts: Fronts, dofs: Array) -> None:
        self._numbering = numbering
        self._fronts = fronts
        self._dofs = dofs
        #: The lower triangular factor, and for a nonsymmetric matrix also the adjoint of the upper one.
        self._triangles: list[Array] = []
        self.interface: InterfaceFactor | None = None

    def _allocate_vectors(self) -> None:
        self._x, self._scratch = self._fronts.vectors()
        is_owned = self._dofs < self._numbering.size
        self._ghosts = np.flatnonzero(~is_owned)
        self._sources = self._dofs
        self._targets = self._dofs
        if len(self._ghosts):
            self._sources = np.where(is_owned, self._dofs, 0)
            self._targets = np.where(is_owned, self._dofs, np.int32(-1))

    def factorise(self, pieces: Sequence[Piece], options: PackageOptions, *, hermitian: bool) -> None:
        fronts = self._fronts
        comm = self._numbering.comm
        with _FACTORISE_EVENT:
            with together(comm):
                self._allocate_vectors()
                position = np.full(self._numbering.total + 1, -1, np.int32)
                position[self._dofs] = np.arange(len(self._dofs), dtype=np.int32)
                found = fronts.factorise(pieces, position, 1 if hermitian else 2)
                if found is None:
                    raise BrasError("a pivot is not usable")
                self._triangles, roots = found

            if comm.allreduce(fronts.size - fronts.private):
                self.interface = InterfaceFactor(self._numbering, self._dofs[fronts.private :])
                self.interface.factorise(self._schur_complement(pieces, roots, position), options, hermitian=hermitian)

    def _schur_complement(self, pieces: Sequence[Piece], roots: list[Root], position: Array) -> Iterator[Triplets]:
        """Yield this rank's share of the interface's matrix: from the roots, and from the cells in no front."""
        for rows, triangles in roots:
            column, row = np.triu_indices(len(rows))
            kept = rows - self._fronts.private
            yield from _both_triangles(kept[row], kept[column], triangles[0], triangles[-1], row == column)

        place = position - self._fronts.private
        for index, lower, adjoint in pieces:
            batch, lane = np.nonzero(((place[index] >= 0) | (index < 0)).all(axis=1))
            kept = place[index[batch, :, lane]]
            row, column = np.tril_indices(index.shape[1])
            upper = lower if adjoint is None else adjoint
            yield from _both_triangles(
                kept[:, row], kept[:, column], lower[batch, :, lane], upper[batch, :, lane], row == column
            )

    def add(self, r: Array, y: Array, *, adjoint: bool = False) -> None:
        """Add A^-1 r, or A^-H r, to y on the owned rows."""
        fronts = self._fronts
        x = self._x
        first = self._triangles[0]
        second = self._triangles[-1]
        adjoint = adjoint and first is not second
        if adjoint:
            first, second = second, first

        with _SOLVE_EVENT:
            if len(r):
                kernels.take(self._sources, r, x)
            x[self._ghosts] = 0
            fronts.forward(first, x, self._scratch)
            if self.interface is not None:
                self.interface.solve(x[fronts.private : fronts.size], adjoint=adjoint)
            fronts.backward(second, x, self._scratch)
            kernels.accumulate(self._targets, x, y)

    def total_bytes(self) -> float | None:
        """Return the size of the factor over all ranks, or None if PETSc does not tell that of its part."""
        own = self._numbering.comm.allreduce(sum(triangle.nbytes for triangle in self._triangles))
        if self.interface is None:
            return own
        petscs = self.interface.total_bytes()
        return None if petscs is None else own + petscs

    def destroy(self) -> None:
        self._triangles = []
        if self.interface is not None:
            self.interface.destroy()
