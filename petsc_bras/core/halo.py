"""The exchange of values between the owners of DOFs and the cells of other ranks."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..native.kernels import Array
from ..native.loop import PartsOperator
from ..native.plugin import INDEX, SCALAR


def _unit(dtype: np.dtype) -> MPI.Datatype:
    """The type under which PETSc knows how to add these."""
    if dtype.kind == "i":
        return MPI.INT if dtype.itemsize == 4 else MPI.INT64_T
    return {"f": MPI.FLOAT, "d": MPI.DOUBLE, "F": MPI.C_FLOAT_COMPLEX, "D": MPI.C_DOUBLE_COMPLEX}[dtype.char]


class Halo:
    """Ghosted buffers `x` and `y` of `length` entries, of which only the `members` are ever copied. Collective.

    The members have the global `rows`, which the ranks own by `ranges`. `Numbering.halo` makes one.
    """

    def __init__(
        self, comm: MPI.Intracomm, ranges: Array, members: Array, rows: Array, length: int, dtype: np.dtype = SCALAR
    ) -> None:
        self._forest: PETSc.SF | None = None
        self._members, self._unit = members.astype(np.int32), _unit(dtype)
        self.x, self.y = np.zeros(length, dtype), np.zeros(length, dtype)
        if comm.size > 1:
            owners = np.searchsorted(ranges, rows, side="right") - 1
            roots = np.column_stack([owners, rows - ranges[owners]]).astype(INDEX)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(int(np.diff(ranges)[comm.rank]), members.astype(INDEX), roots)

    def connect(self, operator: PartsOperator) -> None:
        if self._forest is not None:
            operator.connect(self._forest, self._members, self.x, self.y)

    def fetch(self, x: Array) -> None:
        """Fill the buffer `x` from the owners."""
        if self._forest is not None:
            self._forest.bcastBegin(self._unit, x, self.x, MPI.REPLACE)
            self._forest.bcastEnd(self._unit, x, self.x, MPI.REPLACE)

    def flush(self, y: Array) -> None:
        """Add the buffer `y` to the owners' entries, and clear it."""
        if self._forest is not None:
            self._forest.reduceBegin(self._unit, self.y, y, MPI.SUM)
            self._forest.reduceEnd(self._unit, self.y, y, MPI.SUM)
            self.y[self._members] = 0

    def destroy(self) -> None:
        if self._forest is not None:
            self._forest.destroy()
