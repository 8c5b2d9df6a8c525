"""A small interface, as a dense matrix that every rank factorises with LAPACK."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ...core.errors import BrasError, together
from ...native.kernels import Array
from ...native.plugin import SCALAR
from .interface import Blocks, InterfaceSolver, add_blocks

#: The matrix is summed over the ranks in pieces of so many entries, as MPI allocates a buffer for each.
PIECE = 1 << 17
_factorise, _substitute = scipy.linalg.get_lapack_funcs(["getrf", "getrs"], dtype=SCALAR)


class DenseInterface(InterfaceSolver):
    """LU factor of the whole interface on each rank. A solve takes one reduction, and no other message."""

    def set_up(self, blocks: Iterable[Blocks], *, hermitian: bool) -> None:
        comm = self.numbering.comm
        size = self.numbering.global_size
        with together(comm):
            matrix = np.zeros((size, size), SCALAR)
            add_blocks(matrix, self.rows, blocks)
            self._load = np.zeros(size, SCALAR)

        entries = matrix.reshape(-1)
        for start in range(0, len(entries), PIECE):
            comm.Allreduce(MPI.IN_PLACE, entries[start : start + PIECE])

        with together(comm):
            # With a unit diagonal, the choice of pivots does not depend on units.
            diagonal = np.abs(matrix.diagonal())
            self._scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
            matrix *= self._scale
            matrix *= self._scale[:, None]

            # LAPACK stores by columns, so this factorises the transpose in place.
            self._factor, self._pivots, zero_pivot = _factorise(matrix.T, overwrite_a=True)
            if zero_pivot:
                raise BrasError("the matrix is singular")

    def solve(self, x: Array, *, adjoint: bool) -> None:
        load = self._load
        load.fill(0)
        load[self.rows] = x
        self.numbering.comm.Allreduce(MPI.IN_PLACE, load)

        load *= self._scale
        if adjoint:
            solution = _substitute(self._factor, self._pivots, load.conj())[0].conj()
        else:
            solution = _substitute(self._factor, self._pivots, load, trans=1)[0]
        solution *= self._scale
        x[:] = solution[self.rows]

    def describe(self) -> str:
        return f"each rank factorises the {self.numbering.global_size} DOFs of the interface as a dense matrix"

    def total_bytes(self) -> float:
        return self.numbering.comm.size * self._factor.nbytes
