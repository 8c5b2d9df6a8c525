"""The exchange of values between the owners of DOFs and the cells of other ranks."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..native.kernels import Array
from ..native.loop import PartsOperator
from ..native.plugin import INDEX, SCALAR


def _mpi_type(dtype: np.dtype) -> MPI.Datatype:
    """Return the MPI type under which PETSc knows how to add numbers of a NumPy type."""
    if dtype.kind == "i":
        return MPI.INT if dtype.itemsize == 4 else MPI.INT64_T
    floating = {"f": MPI.FLOAT, "d": MPI.DOUBLE, "F": MPI.C_FLOAT_COMPLEX, "D": MPI.C_DOUBLE_COMPLEX}
    return floating[dtype.char]


class Halo:
    """Two ghosted buffers, `x` to read and `y` to add to, and their exchange with the DOFs' owners. Collective.

    `Numbering.halo` makes one. On a single rank nothing is exchanged.

    Parameters
    ----------
    comm, ranges
        The communicator, and its ranks' ownership ranges.
    members, rows
        The entries of the buffers that are exchanged, and their global rows. No other entry is ever copied.
    length, dtype
        Those of each buffer.
    """

    def __init__(
        self, comm: MPI.Intracomm, ranges: Array, members: Array, rows: Array, length: int, dtype: np.dtype = SCALAR
    ) -> None:
        self.x = np.zeros(length, dtype)
        self.y = np.zeros(length, dtype)
        self._members = members.astype(np.int32)
        self._mpi_type = _mpi_type(dtype)

        self._sf: PETSc.SF | None = None
        if comm.size > 1:
            owners = np.searchsorted(ranges, rows, side="right") - 1
            roots = np.column_stack([owners, rows - ranges[owners]]).astype(INDEX)
            owned_count = int(ranges[comm.rank + 1] - ranges[comm.rank])
            self._sf = PETSc.SF().create(comm)
            self._sf.setGraph(owned_count, members.astype(INDEX), roots)

    def connect(self, operator: PartsOperator) -> None:
        """Let an operator make this exchange itself, in C."""
        if self._sf is not None:
            operator.connect(self._sf, self._members, self.x, self.y)

    def fetch(self, x: Array) -> None:
        """Fill the buffer `self.x` from the owners' entries of `x`."""
        if self._sf is not None:
            self._sf.bcastBegin(self._mpi_type, x, self.x, MPI.REPLACE)
            self._sf.bcastEnd(self._mpi_type, x, self.x, MPI.REPLACE)

    def flush(self, y: Array) -> None:
        """Add the buffer `self.y` to the owners' entries of `y`, and clear it."""
        if self._sf is not None:
            self._sf.reduceBegin(self._mpi_type, self.y, y, MPI.SUM)
            self._sf.reduceEnd(self._mpi_type, self.y, y, MPI.SUM)
            self.y[self._members] = 0

    def destroy(self) -> None:
        """Destroy the PetscSF."""
        if self._sf is not None:
            self._sf.destroy()
