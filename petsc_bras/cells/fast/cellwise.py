"""M and X applied cell by cell, optionally with the cells' interior DOFs eliminated."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ...core.elements import Elements
from ...core.errors import BrasError, together
from ...core.numbering import FreeNumbering
from ...native.fronts import Piece
from ...native.kernels import in_lanes, kernels
from ...native.parts import Blocks, Part
from ..signs import positive
from .batches import Batches, Layout
from .chunk import check_definite
from .pairs import paired
from .shared import ENTRY_TOLERANCE
from .storage import Storage, Sums
from .summed import SummedCells
from .weights import Weighting


def prefers_rows(elements: Elements) -> bool:
    """Return whether `auto` storage sums the cells into rows: that is faster with more cells than DOFs. Collective."""
    cells = sum(len(group.dofs) for group in elements.groups)
    return elements.comm.allreduce(cells - elements.size) > 0


def _piece_of_rows(rows: Any) -> Piece:
    """Return compact rows as cells of two DOFs, each of which holds one entry of the matrix."""
    row, column, values = (np.pad(array, (0, -len(array) % kernels.lanes)) for array in rows.entries())
    on_diagonal = row == column

    index = np.column_stack([column, np.where(on_diagonal, np.int32(-1), row)])
    index[values == 0] = -1
    lower = np.column_stack([values * on_diagonal, values * ~on_diagonal, np.zeros_like(values)])
    return Piece(in_lanes(index), in_lanes(lower))


class CellSystem(SummedCells):
    """Storage of M and X as a dense matrix for each cell.

    Parameters
    ----------
    condense
        Eliminate the interior DOFs. `mass` is then their Schur complement, and `inverse` is BRAS applied to that.
    rows
        Sum the cells into compact rows.
    pairs
        Before condensing, join neighbouring cells in pairs where that is faster.
    """

    def __init__(
        self, elements: Elements, numbering: FreeNumbering, *, condense: bool, rows: bool, pairs: bool = False
    ) -> None:
        self._given = elements
        self._can_pair = condense and not rows
        if pairs and self._can_pair:
            elements = paired(elements, numbering)
        super().__init__(Layout(elements, numbering, condense=condense, merge=rows))

        self.in_pairs = elements is not self._given
        self.rows = rows
        #: The record of the cells, or of their pairs.
        self.elements = elements
        self._storages = [Storage(self.layout, batches, rows=rows) for batches in self.layout.classes]
        self.eliminated = [(storage.batches, storage.interior) for storage in self._storages if storage.batches.m]
        #: The stored M of each class of cells.
        self.mass_parts: list[Part] = []
        self._asymmetry = 0.0

    def gains_by_pairs(self) -> bool:
        """Return whether joining the cells in pairs would make an iteration faster."""
        return self._can_pair and paired(self._given, self.layout.numbering) is not self._given

    def own_mismatch(self) -> float:
        """Return a bound on the relative distance of the stored M, which is Hermitian, from the sum of the cells."""
        return self.layout.skeleton.comm.allreduce(self._asymmetry, op=MPI.MAX) + 2 * ENTRY_TOLERANCE

    @staticmethod
    def piece(batches: Batches, stored: Part) -> Piece:
        """Return the stored M of one class of cells as small dense matrices. Not collective."""
        if isinstance(stored, Blocks):
            return Piece(batches.index, stored.unpack())
        return _piece_of_rows(stored)

    def pieces(self) -> list[Piece]:
        """Return the whole stored M as small dense matrices. Not collective."""
        classes = zip(self.layout.classes, self.mass_parts, strict=True)
        return [self.piece(batches, stored) for batches, stored in classes if batches.n]

    def fill(self, weights: str | None, *, mass: bool) -> None:
        try:
            self._fill(weights, mass=mass)
        except BrasError:
            if self.in_pairs:  # The message should name the cell at fault, and not its pair.
                check_definite(positive(self._given), self.layout.numbering)
            raise

    def _fill(self, weights: str | None, *, mass: bool) -> None:
        elements = positive(self.elements)
        self.sign = elements.sign
        weighting = None
        if weights is not None:
            weighting = Weighting(elements, self.layout.numbering, weights)

        # Free the old values first, to keep the peak of memory low.
        self.mass.install([], [])
        self.inverse.install([], [])
        self.mass_parts.clear()

        total = Sums(self.layout)
        with together(elements.comm):
            for storage in self._storages:
                self._fill_class(storage, elements, weighting, total, mass=mass)

        if mass:
            self._install_mass(total)
        if weighting is not None:
            scale = weighting.scale(self.layout.skeleton, total.weights)
            if not mass:
                self.diagonal = weighting.diagonal(scale[: self.size])
            parts = [storage.buffers["inverse"].finish(scale) for storage in self._storages]
            self.inverse.install_classes(self.layout, parts)

    def _fill_class(
        self, storage: Storage, elements: Elements, weighting: Weighting | None, total: Sums, *, mass: bool
    ) -> None:
        """Store one class of cells, and add its sums to `total`. One pass serves M and X if they use the same cells."""
        one_pass = mass and weighting is not None and weighting.elements is elements
        if mass:
            sums = storage.fill(elements, weighting if one_pass else None, mass=True)
            total.diagonal += sums.diagonal
            total.interior += sums.interior
            total.asymmetry = max(total.asymmetry, sums.asymmetry)
            self.mass_parts.append(storage.buffers["mass"].finish(None))
        if weighting is not None:
            if not one_pass:
                sums = storage.fill(weighting.elements, weighting, mass=False)
            total.weights += sums.weights

    def _install_mass(self, total: Sums) -> None:
        layout = self.layout
        self.mass.install_classes(layout, self.mass_parts)
        self._asymmetry = total.asymmetry
        self.diagonal = np.ascontiguousarray(total.interior[: layout.numbering.size].real)
        self.diagonal[layout.kept] = layout.skeleton.reduce(total.diagonal)[: self.size].real
