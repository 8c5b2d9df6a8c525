"""Static condensation of a Hermitian definite system: the DOFs inside cells, or inside pairs of cells, are eliminated.

The remaining DOFs are the skeleton. The cells' storage holds the factors of the interior blocks, and the Schur
complements. If the cells are negative definite, the skeleton's system is that of minus the operator.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..cells.fast.cellwise import CellSystem
from ..cells.fast.summed import SummedCells
from ..native.fronts import Piece
from ..native.kernels import Array, kernels
from ..native.parts import Interior
from ..native.plugin import SCALAR


class Condensation:
    """Reduction to the skeleton, and the system there. Collective throughout.

    Arrays on the skeleton must have at least one entry.
    """

    is_hermitian = True

    def __init__(self, cells: SummedCells) -> None:
        self.cells = cells
        self.reduced = cells.layout.skeleton
        self._kept = cells.layout.kept
        self._fixed = cells.layout.numbering.fixed

    def _interiors(self, y: Array, r: Array) -> Iterator[tuple[Interior, Array, Array]]:
        """Yield each class of cells that has interior DOFs, with the skeleton's vectors to read and to add to."""
        halo = self.cells.halo
        for batches, interior in self.cells.eliminated:
            if batches.halo:
                yield interior, halo.x, halo.y
            else:
                yield interior, y, r

    def _signed(self, f: Array) -> Array:
        return f if self.cells.sign > 0 else -f

    def _zeros(self) -> Array:
        return np.zeros(self.reduced.size + 1, SCALAR)

    def reduce(self, f: Array, r: Array, *, adjoint: bool = False) -> None:
        f = self._signed(f)
        if isinstance(self._kept, slice):
            r[: len(f)] = f
            r[self._fixed] = 0
            return

        kernels.take(self._kept, f, r)
        for interior, _, target in self._interiors(r, r):
            interior.condense(f, target)
        self.cells.halo.flush(r)

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool = False) -> None:
        if isinstance(self._kept, slice):
            x += y[: len(x)]
            return

        kernels.accumulate(self._kept, y, x)
        self.cells.halo.fetch(y)
        f = self._signed(f)
        for interior, source, _ in self._interiors(y, y):
            interior.recover(f, source, x)

    def precondition(
        self, b: Array, x: Array, fixed_diagonal: Array, on_skeleton: Callable[[Array, Array], None] | None = None
    ) -> None:
        """Set x = X b on all rows of the whole system. The interior DOFs are solved for exactly.

        `on_skeleton(r, y)` adds the approximate solution for r to y. By default it is BRAS.
        """
        if isinstance(self._kept, slice) and on_skeleton is None:
            self.cells.precondition(b, x, fixed_diagonal)
            return

        r = self._zeros()
        y = self._zeros()
        x.fill(0)
        self.reduce(b, r)
        (on_skeleton or self.cells.inverse.add)(r, y)
        self.recover(b, y, x)
        x[self._fixed] = b[self._fixed] / fixed_diagonal

    def add_whole_product(self, x: Array, y: Array, fixed_diagonal: Array) -> None:
        """Add M x to y on all rows of the whole system."""
        y[self._fixed] += fixed_diagonal * x[self._fixed]
        x = self._signed(x)
        if isinstance(self._kept, slice):
            self.cells.mass.add(x, y)
            return

        on_skeleton = self._zeros()
        product = self._zeros()
        kernels.take(self._kept, x, on_skeleton)
        self.cells.mass.add(on_skeleton, product)  # This also leaves the ghost values in the halo's buffer.
        for interior, source, target in self._interiors(on_skeleton, product):
            interior.expand(x, source, target, y)
        self.cells.halo.flush(product)
        kernels.accumulate(self._kept, product, y)

    def reduced_diagonal(self) -> Array:
        """Return the diagonal of the whole M on the skeleton's rows. It is zero on constrained rows."""
        return self.cells.diagonal[self._kept]

    def indices(self) -> list[Array]:
        return [batches.index for batches in self.cells.layout.classes if batches.n]

    def pieces(self) -> list[Piece]:
        assert isinstance(self.cells, CellSystem), "tensor storage has no matrices to factorise"
        return self.cells.pieces()
