"""A sum over cells as an operator, on one vector or several."""

from collections.abc import Iterable, Sequence

from petsc4py import PETSc

from ...core.elements import spans
from ...core.halo import Halo
from ...native.kernels import Array
from ...native.loop import PartsOperator
from ...native.parts import Part
from .batches import Batches, Layout

#: This many bytes of an operator are applied to each of several vectors in turn, while they stay in cache. Going batch
#: by batch is slower: the processor cannot prefetch so many vectors at once.
SHARED_BYTES = 1 << 21


class CellOperator(PartsOperator):
    """An operator that is a sum over cells.

    Its `inside` parts work on the owned DOFs directly, and its `border` parts on the halo's buffers.
    """

    def __init__(self, halo: Halo, event: PETSc.LogEvent) -> None:
        super().__init__(event)
        self._halo = halo
        self._event = event
        halo.connect(self)
        self.install([], [])

    def install_classes(self, layout: Layout, parts: Sequence[Part]) -> None:
        """Make the operator the sum of these parts, of which there is one for each of the layout's classes."""
        self.install_parts(layout, zip(layout.classes, parts, strict=True))

    def install_parts(self, layout: Layout, parts: Iterable[tuple[Batches, Part]]) -> None:
        """Make the operator the sum of any number of parts, each of which comes with its class of cells."""
        inside = []
        border = []
        for batches, part in parts:
            if batches.halo:
                border.append(part)
            elif layout.skeleton.size and batches.n:
                inside.append(part)
        self.install(inside, border)

    def add_columns(self, x: Array, y: Array) -> None:
        """Add A X to Y for column-major blocks of vectors, reading the inside cells' data once. Collective."""
        addresses = [(source.ctypes.data, target.ctypes.data) for source, target in zip(x.T, y.T, strict=True)]
        with self._event:
            for part in self.inside:
                units_in_cache = part.units * SHARED_BYTES // part.nbytes
                for span in spans(part.units, units_in_cache):
                    for source, target in addresses:
                        part.add(span.start, span.stop, source, target)

            for column in range(x.shape[1]):
                self._halo.fetch(x[:, column])
                for part in self.border:
                    part.add(0, part.units, self._halo.x.ctypes.data, self._halo.y.ctypes.data)
                self._halo.flush(y[:, column])
