"""A sum over cells as an operator, on one vector or several."""

from collections.abc import Sequence

from petsc4py import PETSc

from ...core.elements import spans
from ...core.halo import Halo
from ...native.kernels import Array
from ...native.loop import PartsOperator
from ...native.parts import Part
from .batches import Layout

#: Several vectors meet this many bytes of an operator in turn, while those stay in cache. Taking them batch by batch
#: is slower: the processor cannot prefetch so many vectors at once.
SHARED_BYTES = 1 << 21


class CellOperator(PartsOperator):
    """A sum over cells."""

    def __init__(self, halo: Halo, event: PETSc.LogEvent) -> None:
        super().__init__(event)
        self._halo, self._event = halo, event
        halo.connect(self)
        self.install([], [])

    def install_classes(self, layout: Layout, parts: Sequence[Part]) -> None:
        """One part for each of the layout's classes."""
        pairs = [*zip(layout.classes, parts, strict=True)]
        inside = [part for batches, part in pairs if not batches.halo and layout.skeleton.size and batches.n]
        self.install(inside, [part for batches, part in pairs if batches.halo])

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
