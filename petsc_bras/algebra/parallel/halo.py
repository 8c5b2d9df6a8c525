"""The exchange of values between the owners of DOFs and the cells of other ranks."""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...native.kernels import Array
from ...native.loop import PartsOperator
from ...native.plugin import SCALAR
from .numbering import Numbering, unit_of

_UNIT = unit_of(SCALAR)


class Halo:
    """Ghosted buffers `x` and `y` for the cells that touch a ghost. Only those cells' DOFs are ever copied."""

    def __init__(self, skeleton: Numbering, touched: Iterable[Array]) -> None:
        """`touched` holds those cells' DOFs, with -1 for none. Collective."""
        self._forest: PETSc.SF | None = None
        if skeleton.comm.size == 1:
            return
        self._members = np.unique(np.concatenate([[-1], *(index.ravel() for index in touched)]))[1:].astype(np.int32)
        self._forest = skeleton.forest(self._members)
        self.x, self.y = skeleton.zeros(), skeleton.zeros()

    def connect(self, operator: PartsOperator) -> None:
        if self._forest is not None:
            operator.connect(self._forest, self._members, self.x, self.y)

    def fetch(self, x: Array) -> None:
        """Fill the buffer `x` from the owners."""
        if self._forest is not None:
            self._forest.bcastBegin(_UNIT, x, self.x, MPI.REPLACE)
            self._forest.bcastEnd(_UNIT, x, self.x, MPI.REPLACE)

    def flush(self, y: Array) -> None:
        """Add the buffer `y` to the owners' entries, and clear it."""
        if self._forest is not None:
            self._forest.reduceBegin(_UNIT, self.y, y, MPI.SUM)
            self._forest.reduceEnd(_UNIT, self.y, y, MPI.SUM)
            self.y[self._members] = 0

    def destroy(self) -> None:
        if self._forest is not None:
            self._forest.destroy()


class Ghosted:
    """Passes between a rank's own entries and new ghosted arrays, such as `Numbering.zeros` gives. Collective."""

    def __init__(self, numbering: Numbering) -> None:
        self._numbering, self._forest = numbering, numbering.forest(np.arange(numbering.size, numbering.total))

    def spread(self, values: Array) -> Array:
        ghosted = self._numbering.zeros()
        ghosted[: self._numbering.size] = values
        self._forest.bcastBegin(_UNIT, ghosted, ghosted, MPI.REPLACE)
        self._forest.bcastEnd(_UNIT, ghosted, ghosted, MPI.REPLACE)
        return ghosted

    def collect(self, ghosted: Array) -> Array:
        """A view of the own entries, to which all ranks' ghosts have been added."""
        self._forest.reduceBegin(_UNIT, ghosted, ghosted, MPI.SUM)
        self._forest.reduceEnd(_UNIT, ghosted, ghosted, MPI.SUM)
        return ghosted[: self._numbering.size]

    def destroy(self) -> None:
        self._forest.destroy()
