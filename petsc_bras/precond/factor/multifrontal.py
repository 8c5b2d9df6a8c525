"""The numerical factor of a sum of cells: a multifrontal one on each rank, and a solver of the interface."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ...core.elements import chunks
from ...core.errors import BrasError, together
from ...core.numbering import Numbering
from ...native.fronts import Fronts, Piece
from ...native.kernels import Array, kernels
from ...native.plugin import SCALAR
from .interface import Blocks, InterfaceSolver

_FACTORISE_EVENT = PETSc.Log.Event("BRASFactorise")
_SOLVE_EVENT = PETSc.Log.Event("BRASSubstitute")
#: The rows of a root's Schur complement, and its lower triangle; for a nonsymmetric matrix also that of its adjoint.
Root = tuple[Array, list[Array]]
(_unpack_triangle,) = scipy.linalg.get_lapack_funcs(["tpttr"], dtype=SCALAR)


class UnusablePivot(BrasError):
    """The failure of a factor that pivoting might avoid."""


def _root_matrix(size: int, triangles: list[Array]) -> Array:
    """Return a root's Schur complement as a full matrix, from lower triangles that are stored by columns."""
    matrix = _unpack_triangle(size, triangles[-1], uplo="L")[0].T
    np.conjugate(matrix, out=matrix)
    np.fill_diagonal(matrix, 0)
    matrix += _unpack_triangle(size, triangles[0], uplo="L")[0]
    return matrix


def _cells_in_no_front(piece: Piece, place: Array) -> Iterator[Blocks]:
    """Yield the cells whose DOFs are all on the interface. `place` is each DOF's position there, or negative."""
    index, lower, adjoint = piece
    upper = lower if adjoint is None else adjoint
    size = index.shape[1]
    row, column = np.tril_indices(size)

    for span in chunks(len(index), size * size * kernels.lanes):
        positions = place[index[span]]
        is_on_interface = positions >= 0
        is_wanted = (is_on_interface | (index[span] < 0)).all(axis=1) & is_on_interface.any(axis=1)
        batch, lane = np.nonzero(is_wanted)
        if len(batch):
            values = np.empty((len(batch), size, size), SCALAR)
            values[:, column, row] = upper[span][batch, :, lane].conj()
            values[:, row, column] = lower[span][batch, :, lane]
            yield Blocks(np.maximum(positions[batch, :, lane], -1), values)


class MultifrontalFactor:
    """A factor without pivoting. Collective throughout. If any stage fails on one rank, all raise BrasError.

    Parameters
    ----------
    dofs
        The local DOFs in the order of the `fronts`.
    interface
        The solver for the DOFs that the fronts do not eliminate, or None if no rank has any. The factor destroys it.
    """

    def __init__(self, numbering: Numbering, fronts: Fronts, dofs: Array, interface: InterfaceSolver | None) -> None:
        self._numbering = numbering
        self._fronts = fronts
        self._dofs = dofs
        self.interface = interface
        #: The lower triangular factor, and for a nonsymmetric matrix also the adjoint of the upper one.
        self._triangles: list[Array] = []
        #: D of a Hermitian matrix L D L^H, or None if that is the identity.
        self._signs: Array | None = None

    def _allocate_vectors(self) -> None:
        self._x, self._scratch = self._fronts.vectors()
        is_owned = self._dofs < self._numbering.size
        self._ghosts = np.flatnonzero(~is_owned)
        self._sources = self._dofs
        self._targets = self._dofs
        if len(self._ghosts):
            self._sources = np.where(is_owned, self._dofs, 0)
            self._targets = np.where(is_owned, self._dofs, np.int32(-1))

    def factorise(self, pieces: Sequence[Piece], *, hermitian: bool) -> None:
        """Factorise the sum of the pieces."""
        comm = self._numbering.comm
        with _FACTORISE_EVENT:
            with together(comm):
                self._allocate_vectors()
                position = np.full(self._numbering.total + 1, -1, np.int32)
                position[self._dofs] = np.arange(len(self._dofs), dtype=np.int32)
                found = self._fronts.factorise(pieces, position, 1 if hermitian else 2)
            if comm.allreduce(found is None):
                raise UnusablePivot("a pivot is not usable")

            assert found is not None
            self._triangles, self._signs, roots = found
            del found
            if self.interface is not None:
                self.interface.set_up(self._schur_complement(pieces, roots, position), hermitian=hermitian)

    def _schur_complement(self, pieces: Sequence[Piece], roots: list[Root], position: Array) -> Iterator[Blocks]:
        """Yield this rank's share of the interface's matrix: from the roots, which it uses up, and from cells."""
        private = self._fronts.private
        while roots:
            rows, triangles = roots.pop()
            matrix = _root_matrix(len(rows), triangles)
            del triangles
            yield Blocks(rows[None] - private, matrix[None])

        place = position - private
        for piece in pieces:
            yield from _cells_in_no_front(piece, place)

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
            if self._signs is not None:
                x[: fronts.private] *= self._signs
            if self.interface is not None:
                self.interface.solve(x[fronts.private : fronts.size], adjoint=adjoint)
            fronts.backward(second, x, self._scratch)
            kernels.accumulate(self._targets, x, y)

    def total_bytes(self) -> float | None:
        """Return the size of the factor over all ranks, or None if PETSc does not tell that of its part."""
        own = self._numbering.comm.allreduce(sum(triangle.nbytes for triangle in self._triangles))
        if self.interface is None:
            return own
        shared = self.interface.total_bytes()
        return None if shared is None else own + shared

    def destroy(self) -> None:
        self._triangles = []
        if self.interface is not None:
            self.interface.destroy()
