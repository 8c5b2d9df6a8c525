"""The factor of a sum of cells. Collective throughout."""

from collections.abc import Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from ...core.errors import BrasError, together
from ...core.numbering import Numbering
from ...native.fronts import Fronts, Piece
from ...native.kernels import Array, kernels
from .remainder import Entries, MakePC, Remainder

_FACTORISE_EVENT, _SOLVE_EVENT = PETSc.Log.Event("BRASFactorise"), PETSc.Log.Event("BRASSubstitute")


def _both_triangles(rows: Array, columns: Array, lower: Array, adjoint: Array, diagonal: Array) -> Iterator[Entries]:
    """Entries that lie in a row or a column of -1 are left out."""
    kept = (rows >= 0) & (columns >= 0)
    yield rows[kept], columns[kept], lower[kept]
    kept &= ~diagonal
    yield columns[kept], rows[kept], adjoint[kept].conj()


class Factor:
    """`dofs` lists the local DOFs in the order of the `fronts`. It solves only after `factorise` has succeeded."""

    def __init__(self, numbering: Numbering, fronts: Fronts, dofs: Array) -> None:
        self._numbering, self._fronts, self._dofs = numbering, fronts, dofs
        self._x, self._t = fronts.vectors()
        self._ghosts = np.flatnonzero(dofs >= numbering.size)
        self._sources = np.where(dofs < numbering.size, dofs, 0) if len(self._ghosts) else dofs
        self._targets = np.where(dofs < numbering.size, dofs, np.int32(-1)) if len(self._ghosts) else dofs
        self._sides: list[Array] = []
        self.remainder: Remainder | None = None

    @property
    def nbytes(self) -> int:
        return sum(side.nbytes for side in self._sides)

    def factorise(self, pieces: Sequence[Piece], make: MakePC, *, hermitian: bool) -> str:
        """Returns why it has failed, or nothing."""
        fronts, comm, position = self._fronts, self._numbering.comm, np.full(self._numbering.total + 1, -1, np.int32)
        position[self._dofs] = np.arange(len(self._dofs), dtype=np.int32)
        with _FACTORISE_EVENT:
            try:
                with together(comm):
                    if (found := fronts.factorise(pieces, position, 1 if hermitian else 2)) is None:
                        raise BrasError("a pivot is not usable")
            except BrasError as error:  # a lack of memory too
                return str(error)
            self._sides, roots = found
            if not comm.allreduce(fronts.size - fronts.private):
                return ""
            self.remainder = Remainder(self._numbering, self._dofs[fronts.private :])
            entries = self._left(pieces, roots, position - fronts.private)
            return "" if self.remainder.factorise(entries, make, hermitian=hermitian) else "PETSc's part has failed"

    def _left(self, pieces: Sequence[Piece], roots: list[tuple[Array, list[Array]]], place: Array) -> Iterator[Entries]:
        """The roots' Schur complements, and the cells that no front has taken."""
        for rows, sides in roots:
            column, row = np.triu_indices(len(rows))
            kept = rows - self._fronts.private
            yield from _both_triangles(kept[row], kept[column], sides[0], sides[-1], row == column)
        for index, lower, adjoint in pieces:
            batch, lane = np.nonzero(((place[index] >= 0) | (index < 0)).all(axis=1))
            kept, (row, column) = place[index[batch, :, lane]], np.tril_indices(index.shape[1])
            sides = [side[batch, :, lane] for side in (lower, lower if adjoint is None else adjoint)]
            yield from _both_triangles(kept[:, row], kept[:, column], sides[0], sides[1], row == column)

    def add(self, r: Array, y: Array, *, adjoint: bool = False) -> None:
        """y += A^-1 r, or A^-H r, on the owned rows."""
        fronts, x, adjoint = self._fronts, self._x, adjoint and len(self._sides) > 1
        with _SOLVE_EVENT:
            if len(r):
                kernels.take(self._sources, r, x)
            x[self._ghosts] = 0
            fronts.forward(self._sides[-adjoint], x, self._t)
            if self.remainder is not None:
                self.remainder.solve(x[fronts.private : fronts.size], adjoint=adjoint)
            fronts.backward(self._sides[adjoint - 1], x, self._t)
            kernels.accumulate(self._targets, x, y)

    def destroy(self) -> None:
        self._sides = []
        if self.remainder is not None:
            self.remainder.destroy()
