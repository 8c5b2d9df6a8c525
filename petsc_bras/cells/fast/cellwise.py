"""M and X applied cell by cell, optionally with the cells' interior DOFs eliminated."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ...core.elements import Elements
from ...core.errors import BrasError, together
from ...core.numbering import FreeNumbering
from ...native.fronts import Piece
from ...native.kernels import Array, in_lanes, kernels
from ...native.parts import Blocks, Part
from ..signs import positive
from .batches import Layout
from .chunk import check_definite
from .pairs import paired
from .shared import ENTRY_TOLERANCE
from .storage import Storage, Sums
from .summed import SummedCells
from .weights import Weighting


def prefers_rows(elements: Elements) -> bool:
    """The rule of `auto` storage: summed rows are faster where there are more cells than DOFs. Collective."""
    return elements.comm.allreduce(sum(len(group.dofs) for group in elements.groups) - elements.size) > 0


def _links(rows: Any) -> Piece:
    """Compact rows as cells of two DOFs, each with one entry."""
    row, column, values = (np.pad(some, (0, -len(some) % kernels.lanes)) for some in rows.entries())
    index = np.where(
        values[:, None] == 0, np.int32(-1), np.column_stack([column, np.where(row == column, np.int32(-1), row)])
    )
    return Piece(
        in_lanes(index), in_lanes(np.column_stack([values * (row == column), values * (row != column), 0 * values]))
    )


class CellSystem(SummedCells):
    """Cells stored with their dense matrices.

    With `condense`, `mass` is the Schur complement of the interior DOFs, and `inverse` is BRAS applied to that.
    With `pairs` as well, neighbouring cells are joined first where that is faster.
    """

    def __init__(
        self, elements: Elements, numbering: FreeNumbering, *, condense: bool, rows: bool, pairs: bool = False
    ) -> None:
        self._given, self._pairable = elements, condense and not rows
        elements = paired(elements, numbering) if pairs and self._pairable else elements
        self.in_pairs = elements is not self._given
        super().__init__(Layout(elements, numbering, condense=condense, merge=rows))
        self._elements, self.rows = elements, rows
        self._storages = [Storage(self.layout, batches, rows=rows) for batches in self.layout.classes]
        self._eliminated = [(storage.batches, storage.interior) for storage in self._storages if storage.batches.m]
        self._parts: list[Part] = []
        self._asymmetry = 0.0
        #: These make it a system that the ladder can factorise.
        self.reduced, self.is_hermitian = self.layout.skeleton, True

    def gains_by_pairs(self) -> bool:
        return self._pairable and paired(self._given, self.layout.numbering) is not self._given

    def own_mismatch(self) -> float:
        """A bound on the relative distance of the stored M, which is Hermitian, from the sum of the given cells."""
        return self.layout.skeleton.comm.allreduce(self._asymmetry, op=MPI.MAX) + 2 * ENTRY_TOLERANCE

    def indices(self) -> list[Array]:
        return [batches.index for batches in self.layout.classes if batches.n]

    def pieces(self) -> list[Piece]:
        pairs = zip(self.layout.classes, self._parts, strict=True)
        return [Piece(b.index, part.unpack()) if isinstance(part, Blocks) else _links(part) for b, part in pairs if b.n]

    def fill(self, weights: str | None, *, mass: bool) -> None:
        try:
            self._fill(weights, mass=mass)
        except BrasError:
            if self.in_pairs:  # name the very cell, and its own fault
                check_definite(positive(self._given), self.layout.numbering)
            raise

    def _fill(self, weights: str | None, *, mass: bool) -> None:
        skeleton, elements = self.layout.skeleton, positive(self._elements)
        self.sign = elements.sign
        weighting = None if weights is None else Weighting(elements, self.layout.numbering, weights)
        for operator in (self.mass, self.inverse):
            operator.install([], [])
        total, parts = Sums(self.layout), self._parts
        parts.clear()
        one_pass = weighting is not None and weighting.elements is elements
        with together(skeleton.comm):
            for storage in self._storages:
                if mass:
                    share = storage.fill(elements, weighting if one_pass else None, mass=True)
                    total.diagonal += share.diagonal
                    total.interior += share.interior
                    total.asymmetry = max(total.asymmetry, share.asymmetry)
                    parts.append(storage.buffers["mass"].finish(None))
                if weighting is not None:
                    if not (mass and one_pass):
                        share = storage.fill(weighting.elements, weighting, mass=False)
                    total.weights += share.weights
        if mass:
            self.mass.install_classes(self.layout, parts)
            self._asymmetry = total.asymmetry
            self.diagonal = np.ascontiguousarray(total.interior[: self.layout.numbering.size].real)
            self.diagonal[self.layout.kept] = skeleton.reduce(total.diagonal)[: self.size].real
        if weighting is not None:
            scale = weighting.scale(skeleton, total.weights)
            if not mass:
                self.diagonal = weighting.diagonal(scale[: self.size])
            self.inverse.install_classes(
                self.layout, [storage.buffers["inverse"].finish(scale) for storage in self._storages]
            )
