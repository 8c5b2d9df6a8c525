"""The inverted element matrices of hybridisation, for one class of cells. Nothing here communicates."""

from collections.abc import Iterator

import numpy as np

from ..cells.fast.batches import Batches, safe
from ..core.elements import Elements
from ..core.errors import BrasError, Refusal
from ..core.numbering import FreeNumbering
from ..native.cell_inverses import CellInverses, Fields
from ..native.fronts import Piece
from ..native.kernels import Array, by_cell, in_lanes, kernels
from ..native.parts import Blocks, Encoding
from ..native.plugin import EPSILON, SCALAR
from .traces import Traces

#: An equilibrated matrix whose inverse has a larger norm is singular but for rounding.
SINGULAR_NORM = 1 / (1000 * EPSILON)
#: The largest entry of A - A^H, after equilibration, that is put down to rounding.
ASYMMETRY = 2000 * EPSILON


class BrokenCells:
    """The inverses of one class of cells, and their part of the trace matrix H.

    `order` lists the positions of a cell's DOFs, with those that can have traces first.
    """

    def __init__(
        self, elements: Elements, batches: Batches, traces: Traces, numbering: FreeNumbering, order: Array
    ) -> None:
        self.batches = batches
        self._group = elements.groups[batches.group]
        self._order = order

        everything = slice(0, batches.count)
        dofs = self._group.dofs.take(batches.cells, axis=0).take(order, axis=1)
        rows = in_lanes(numbering.local.take(dofs))
        #: Flags in lanes for the constrained DOFs and the padding.
        self.dropped = ~batches.mute(everything, rows >= 0)
        if rows.min() < 0:
            rows = safe(rows)

        signs = batches.mute(everything, in_lanes(traces.signs[batches.group][batches.cells]))
        self.inverses = CellInverses(order, rows, batches.safe_index(), signs)
        #: The Hermitian part of the cells' shares of H.
        self.part = Blocks(Encoding.PACKED, SCALAR, self.inverses.traces)
        #: For each chunk, the squared norms of the columns and rows that have traces. `weigh` uses them up.
        self._trace_norms: list[Array] = []

    def _chunks(self) -> Iterator[slice]:
        return self.batches.chunks(self.inverses.n**2)

    def _singular(self, cell: int) -> BrasError:
        return BrasError(
            f"The element matrix of {self._group.name(cell)} is singular or not finite, so bras_hybridization cannot "
            "invert it. Check the cell and the coefficients there. If they are right, use -pc_type bras_condensation. "
            "It solves HDG and methods that are hybridised by hand, as Firedrake's SCPC does, and also spaces that "
            "are no stable pair on a single cell.",
            refusal=Refusal.SINGULAR_CELL,
        )

    def fill(self, fields: Fields, facet: Array, sums: Array, norms: Array, compliances: Array) -> float:
        """Invert the cells, and return the largest norm of an equilibrated inverse.

        It adds to `sums` (see `Hybridization.fill`), to the squared `norms` of the columns and of the rows, and to
        `compliances`, which are the sizes of the diagonal entries of H.
        """
        inverses = self.inverses
        inverses.start(fields)
        self._fields = fields
        self._trace_norms = []

        condition = 1.0
        for span in self._chunks():
            cells = self.batches.cells_of(span)
            found = inverses.invert(span, self._group.matrices(cells), self.dropped[span])
            is_regular = found.norm < SINGULAR_NORM
            if not is_regular.all():
                raise self._singular(int(cells[np.argmin(is_regular)]))
            condition = max(condition, float(found.norm.max()))

            if found.asymmetry.max() > ASYMMETRY:
                inverses.keep_skew(span, found.skew)
            self.part.store(span, inverses.shares(span, found.modes, facet, sums))

            squares = found.norms.reshape(-1, 2, inverses.n, kernels.lanes)
            for side, total in enumerate(norms):
                kernels.accumulate(inverses.rows[span], np.ascontiguousarray(squares[:, side]), total)
            self._trace_norms.append(squares[:, :, : inverses.m].copy())

            inverses.weights[span] = inverses.diagonals(span)
            kernels.accumulate(self.batches.index[span], inverses.weights[span], compliances)
        return condition

    def weigh(self, compliances: Array, jumps: Array) -> None:
        """Set the weights by which the two copies of a DOF are averaged, and add to the two rows of `jumps`.

        The copy in the stiffer cell counts for more, so that a jump beside a tight cell leaves no large residual there.
        """
        inverses = self.inverses
        totals = np.where(compliances == 0, 1, compliances)
        for span in self._chunks():
            index = inverses.traces[span]
            is_rigid = (compliances[index] == 0) & (inverses.signs[span] != 0)
            other_weights = np.where(is_rigid, 0.5, inverses.weights[span] / totals[index])
            inverses.weights[span] = 1 - other_weights

            squares = self._trace_norms.pop(0)
            for side, units in enumerate((self._fields.units, self._fields.factors)):
                errors = other_weights * units[: inverses.m, None]
                kernels.accumulate(index, squares[:, side] * errors**2, jumps[side])

    def piece(self) -> Piece:
        """Return the cells' shares of H."""
        inverses = self.inverses
        hermitian = self.part.unpack()
        if inverses.skew is None:
            return Piece(self.batches.index, hermitian)

        row, column = np.tril_indices(inverses.m)
        skew = inverses.skew[:, : len(row)] * (inverses.signs[:, row] * inverses.signs[:, column])
        return Piece(self.batches.index, np.ascontiguousarray(hermitian + skew), np.ascontiguousarray(hermitian - skew))

    def add_traces(self, z: Array, y: Array, *, adjoint: bool) -> None:
        """Add C A_br z / 2 to y, in the cells' units. Both arrays are ghosted."""
        inverses = self.inverses
        scale = self._fields.units if adjoint else self._fields.factors
        for span in self._chunks():
            matrices = self._group.matrices(self.batches.cells_of(span))[:, self._order[:, None], self._order]
            if adjoint:
                matrices = matrices.conj().swapaxes(1, 2)
            values = by_cell(z[inverses.rows[span]] * ~self.dropped[span])
            products = (matrices @ values[..., None])[..., 0] * scale
            halves = in_lanes(products[:, : inverses.m]) * inverses.signs[span] / 2
            kernels.accumulate(self.batches.index[span], halves, y)
