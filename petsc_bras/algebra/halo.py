"""Apply cell-wise operators across ranks, with the halo exchange hidden behind the other cells."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..native.kernels import Array
from ..native.loop import PartsOperator
from ..native.plugin import INDEX, SCALAR
from .batches import Layout, spans

_UNIT = {"f": MPI.FLOAT, "d": MPI.DOUBLE, "F": MPI.C_FLOAT_COMPLEX, "D": MPI.C_DOUBLE_COMPLEX}[SCALAR.char]
#: Several vectors meet this many bytes of an operator in turn, while those stay in cache. Taking them batch by batch
#: is slower: the processor cannot prefetch so many vectors at once.
SHARED_BYTES = 1 << 21


class Halo:
    """Ghosted buffers `x` and `y` for the cells that touch a ghost. Only those cells' DOFs are ever copied."""

    def __init__(self, layout: Layout) -> None:
        skeleton = layout.skeleton
        self._forest: PETSc.SF | None = None
        if skeleton.comm.size == 1:
            return
        touched = np.concatenate([[-1], *(batches.index.ravel() for batches in layout.classes if batches.halo)])
        self._members = np.unique(touched)[1:].astype(np.int32)
        rows = skeleton.global_indices()[self._members]
        owners = np.searchsorted(skeleton.ranges, rows, side="right") - 1
        remote = np.column_stack([owners, rows - skeleton.ranges[owners]]).astype(INDEX)
        self._forest = PETSc.SF().create(skeleton.comm)
        self._forest.setGraph(skeleton.size, self._members.astype(INDEX), remote)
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


class CellOperator(PartsOperator):
    """A sum over cells."""

    def __init__(self, halo: Halo, event: PETSc.LogEvent) -> None:
        super().__init__(event)
        self._halo, self._event = halo, event
        halo.connect(self)
        self.install([], [])

    def add_columns(self, x: Array, y: Array) -> None:
        """Y += A X for column-major blocks, reading the inside cells' data once. Collective."""
        addresses = [(source.ctypes.data, target.ctypes.data) for source, target in zip(x.T, y.T, strict=True)]
        with self._event:
            for part in self.inside:
                for span in spans(part.units, part.units * SHARED_BYTES // part.nbytes):
                    for pair in addresses:
                        part.add(span.start, span.stop, *pair)
            for column in range(x.shape[1]):
                self._halo.fetch(x[:, column])
                for part in self.border:
                    part.add(0, part.units, self._halo.x.ctypes.data, self._halo.y.ctypes.data)
                self._halo.flush(y[:, column])
