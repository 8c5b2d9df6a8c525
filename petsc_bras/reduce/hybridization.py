"""A mixed system solved through its element inverses (Dobrev et al., SIAM J. Sci. Comput. 41, 2019).

With G = A_br^-1, and E taking a weighted mean of each DOF's copies:

    H = C G C^T,    H y = -C G E^T f,    x = E G (E^T f + C^T y).

The fields of A_br are first balanced, so that H is positive, and Hermitian if any scaling makes it so.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..cells.fast.batches import Batches, Layout, safe
from ..cells.fast.operator import CellOperator
from ..core.elements import Elements, chunks
from ..core.errors import BrasError, Refusal, together
from ..core.fields import RowFields
from ..core.matrices import cell_pattern
from ..core.numbering import FreeNumbering
from ..native.cell_inverses import CellInverses, Fields
from ..native.fronts import Piece
from ..native.kernels import Array, by_cell, in_lanes, kernels
from ..native.parts import Blocks, Encoding
from ..native.plugin import EPSILON, INDEX, SCALAR
from .balancing import Sample, balance, guess_labels
from .traces import Traces

#: An equilibrated matrix whose inverse has a larger norm is singular but for rounding.
SINGULAR_NORM = 1 / (1000 * EPSILON)
#: The largest entry of A - A^H, after equilibration, that is put down to rounding.
ASYMMETRY = 2000 * EPSILON
_PRODUCT_EVENT = PETSc.Log.Event("BRASTraceMult")


class Sizes(NamedTuple):
    """Of the system or of its adjoint."""

    #: The squared norm of each column, which is zero if that is constrained.
    columns: Array
    #: For each trace, the squared norm of the whole residual that a jump of 1 leaves.
    jumps: Array
    #: For each field's name, what balances its rows, and the unit of its unknowns in the cells' inverses.
    rows: Array
    units: Array


class Values(NamedTuple):
    """What a fill finds, over all ranks."""

    #: As in hybrid_shares() of src/cell_inverses.c.
    sums: Array
    is_hermitian: bool
    #: The largest norm of an equilibrated cell's inverse.
    condition: float
    fields: RowFields
    trace_fields: RowFields
    #: By whether it is the adjoint.
    sizes: dict[bool, Sizes]


class _Class:
    """Some cells of one group: their inverses, and their part of H."""

    def __init__(
        self, elements: Elements, batches: Batches, traces: Traces, numbering: FreeNumbering, order: Array
    ) -> None:
        self.group = group = elements.groups[batches.group]
        self.batches, self.order, self._remedy = batches, order, elements.remedy
        everything = slice(0, batches.count)
        rows = in_lanes(numbering.local.take(group.dofs.take(batches.cells, axis=0).take(order, axis=1)))
        self.dropped = ~batches.mute(everything, rows >= 0)
        signs = batches.mute(everything, in_lanes(traces.signs[batches.group][batches.cells]))
        self.inverses = CellInverses(order, safe(rows) if rows.min() < 0 else rows, batches.safe_index(), signs)
        self.part = Blocks(Encoding.PACKED, SCALAR, self.inverses.traces)

    def chunks(self) -> Iterator[slice]:
        return self.batches.chunks(self.inverses.n**2)

    def fill(self, fields: Fields, facet: Array, sums: Array, norms: Array, compliances: Array) -> float:
        """Adds to `sums`, to the two rows of `norms`, and to H's diagonal in size. Returns the worst condition."""
        cells, condition, self._traced_norms = self.inverses, 1.0, []
        cells.start(fields)
        self._fields = fields
        for span in self.chunks():
            found = cells.invert(span, self.group.matrices(some := self.batches.cells_of(span)), self.dropped[span])
            if not found.norm.max() < SINGULAR_NORM:
                raise BrasError(
                    f"The element matrix of {self.group.name(int(some[np.argmin(found.norm < SINGULAR_NORM)]))} is "
                    "singular or not finite, so bras_hybridization cannot invert it. Check the cell and the "
                    "coefficients there. If the spaces are not a stable pair on a single cell, or the first block has "
                    "no mass term, use fieldsplit with bras_schur." + self._remedy,
                    refusal=Refusal.SINGULAR_CELL,
                )
            if found.asymmetry.max() > ASYMMETRY:
                cells.keep_skew(span, found.skew)
            self.part.store(span, cells.shares(span, found.modes, facet, sums))
            squares = found.norms.reshape(-1, 2, cells.n, kernels.lanes)
            for side, total in enumerate(norms):
                kernels.accumulate(cells.rows[span], np.ascontiguousarray(squares[:, side]), total)
            self._traced_norms.append(squares[:, :, : cells.m].copy())
            cells.weights[span] = cells.diagonals(span)
            kernels.accumulate(self.batches.index[span], cells.weights[span], compliances)
            condition = max(condition, float(found.norm.max()))
        return condition

    def weigh(self, compliances: Array, jumps: Array) -> None:
        """The copy that yields less counts for more, so that a jump beside a tight cell leaves no large residual there.

        It adds to the two rows of `jumps`.
        """
        cells, totals = self.inverses, np.where(compliances == 0, 1, compliances)
        for span in self.chunks():
            index, squares = cells.traces[span], self._traced_norms.pop(0)
            others = np.where(
                (compliances[index] == 0) & (cells.signs[span] != 0), 0.5, cells.weights[span] / totals[index]
            )
            cells.weights[span] = 1 - others
            for side, units in enumerate((self._fields.units, self._fields.factors)):
                kernels.accumulate(index, squares[:, side] * (others * units[: cells.m, None]) ** 2, jumps[side])

    def piece(self) -> Piece:
        cells, even = self.inverses, self.part.unpack()
        if cells.skew is None:
            return Piece(self.batches.index, even)
        row, column = np.tril_indices(cells.m)
        odd = cells.skew[:, : len(row)] * (cells.signs[:, row] * cells.signs[:, column])
        return Piece(self.batches.index, np.ascontiguousarray(even + odd), np.ascontiguousarray(even - odd))

    def add_traces(self, z: Array, y: Array, *, adjoint: bool) -> None:
        """y += C A_br z / 2, in the cells' units. Both are ghosted."""
        cells, scale = self.inverses, self._fields.units if adjoint else self._fields.factors
        for span in self.chunks():
            matrices = self.group.matrices(self.batches.cells_of(span))[:, self.order[:, None], self.order]
            given = by_cell(z[cells.rows[span]] * ~self.dropped[span])[..., None]
            products = ((matrices.conj().swapaxes(1, 2) if adjoint else matrices) @ given)[..., 0] * scale
            kernels.accumulate(self.batches.index[span], in_lanes(products[:, : cells.m]) * cells.signs[span] / 2, y)


class HybridSystem:
    """Its layout depends on the sparsity alone, and `fill` renews the values. Collective throughout.

    Arrays of traces must have at least one entry.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements, self.numbering, self.traces = elements, numbering, Traces(elements, numbering)
        traces, foreign = self.traces, (numbering.local >= numbering.size) | (numbering.size == 0)
        self._orders = [
            np.concatenate([places, np.setdiff1d(np.arange(group.dofs.shape[1]), places)])
            for group, places in zip(elements.groups, traces.positions, strict=True)
        ]
        border = [foreign[group.dofs].any(axis=1) for group in elements.groups if numbering.comm.size > 1]
        layout = Layout(traces.elements, traces.numbering, condense=False, merge=False, border=border)
        self.classes = [
            _Class(elements, batches, traces, numbering, self._orders[batches.group]) for batches in layout.classes
        ]
        outer = [item for item in self.classes if item.batches.halo]
        self._halo = traces.numbering.halo(item.batches.index for item in outer)
        self._whole = numbering.halo(item.inverses.rows[~item.dropped] for item in outer)
        #: The Hermitian part of H.
        self.operator = CellOperator(self._halo, _PRODUCT_EVENT)
        self.operator.install_classes(layout, [item.part for item in self.classes])
        #: C times the copies, as the last recovery has found them.
        self.jump = np.zeros(traces.numbering.size + 1, SCALAR)
        self.reduced = traces.numbering
        self._labelled: tuple[RowFields, RowFields] | None = None

    def _samples(self) -> dict[int, Sample]:
        """For each group that has cells, its first."""
        samples, named = {}, self._elements.fields
        with together(self.numbering.comm):
            for number, (group, order) in enumerate(zip(self._elements.groups, self._orders, strict=True)):
                if len(group.dofs):
                    matrix = group.matrices(np.zeros(1, np.int32))[0][np.ix_(order, order)]
                    matrix, dofs = np.nan_to_num(matrix, posinf=0, neginf=0), group.dofs[0, order]
                    shared = (
                        np.arange(len(order)) < len(self.traces.positions[number]) * self.traces.signs[number].any()
                    )
                    labels = guess_labels(matrix, shared) if named is None else named[dofs]
                    samples[number] = Sample(matrix, self.numbering.local[dofs] >= 0, shared, labels)
        return samples

    def _fields(self, samples: dict[int, Sample]) -> tuple[RowFields, RowFields]:
        """Those of the rows and of the traces."""
        if (labels := self._elements.fields) is None:
            labels, self._labelled = np.full(len(self._elements.lgmap), -1), None
            for number, sample in samples.items():
                labels[self._elements.groups[number].dofs[:, self._orders[number]]] = sample.labels
        if self._labelled is None:
            self._labelled = RowFields.of(self.numbering, labels), RowFields.of(self.traces.numbering, labels)
        return self._labelled

    def fill(self) -> Values:
        samples, comm, rows, traces = self._samples(), self.numbering.comm, self.numbering, self.traces.numbering
        scales = balance([*samples.values()], comm)
        sums = np.zeros((traces.total + 1, 2 + self.traces.width), SCALAR)
        norms, jumps, condition = np.zeros((2, rows.total + 1), SCALAR), np.zeros((2, traces.total + 1), SCALAR), 1.0
        compliances = traces.zeros()
        with together(comm):
            for item in self.classes:
                fields = scales.of(samples[item.batches.group])
                condition = max(condition, item.fill(fields, self.traces.facet, sums, norms, compliances))
        traces.reduce(compliances)
        for item in self.classes:
            item.weigh(compliances, jumps)
        hermitian = not comm.allreduce(any(item.inverses.skew is not None for item in self.classes))
        sizes = {
            adjoint: Sizes(
                rows.reduce(norms[side])[: rows.size].real.copy(),
                traces.reduce(jumps[side])[: traces.size].real.copy(),
                *np.abs((scales.units, scales.factors) if adjoint else (scales.factors, scales.units)),
            )
            for side, adjoint in enumerate((False, True))
        }
        self.values = Values(
            traces.reduce(sums), hermitian, max(comm.allgather(condition)), *self._fields(samples), sizes
        )
        return self.values

    def _apply(self, f: Array | None, y: Array | None, r: Array | None, x: Array | None, adjoint: bool) -> None:
        """See hybrid_apply() in src/cell_inverses.c."""
        if f is not None:
            self._whole.fetch(f)
        if y is not None:
            self._halo.fetch(y)
        pairs = (f, self._whole.x), (y, self._halo.x), (r, self._halo.y), (x, self._whole.y)
        buffers = [None if own is None else buffer for own, buffer in pairs]
        for item in self.classes:
            item.inverses.apply(*buffers if item.batches.halo else (f, y, r, x), adjoint=adjoint)
        if r is not None:
            self._halo.flush(r)
        if x is not None:
            self._whole.flush(x)

    def add_product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """r += H y, or H^H y."""
        if self.values.is_hermitian:
            self.operator.add(y, r)
            return
        with _PRODUCT_EVENT:
            self._apply(None, y if len(y) else self.jump, r if len(r) else self.jump, None, adjoint)

    def reduce(self, f: Array, r: Array, *, adjoint: bool) -> None:
        """r = the right-hand side of the traces."""
        r.fill(0)
        self._apply(f, None, r, None, adjoint)
        np.negative(r, out=r)

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        """x += the solution for f whose traces are y, on the free rows."""
        self.jump.fill(0)
        self._apply(f, y, self.jump, x, adjoint)

    def traces_of(self, z: Array, *, adjoint: bool) -> Array:
        """Those of a null vector of the system or of its adjoint. It reads the element matrices again."""
        given, y = self.numbering.zeros(), self.traces.numbering.zeros()
        given[: len(z)] = z
        self.numbering.reduce(given)
        with together(self.numbering.comm):
            for item in self.classes:
                item.add_traces(given, y, adjoint=adjoint)
        return self.traces.numbering.reduce(y)[: self.traces.numbering.size]

    @property
    def is_hermitian(self) -> bool:
        return self.values.is_hermitian

    def indices(self) -> list[Array]:
        return [item.batches.index for item in self.classes]

    def pieces(self) -> list[Piece]:
        """The cells' shares of H."""
        return [item.piece() for item in self.classes]

    def assembled(self) -> PETSc.Mat:
        """H as a new AIJ matrix."""
        matrix = cell_pattern(self.traces.elements, self.reduced)
        for index, lower, adjoint in self.pieces():
            row, column = np.tril_indices(m := index.shape[1])
            for span in chunks(len(index), m * m * kernels.lanes):
                rows = by_cell(index[span]).astype(INDEX, order="C")
                blocks = np.empty((len(rows), m, m), SCALAR)
                blocks[:, column, row] = by_cell((lower if adjoint is None else adjoint)[span]).conj()
                blocks[:, row, column] = by_cell(lower[span])
                matrix.setValuesLocalRCV(rows, rows, blocks.reshape(len(rows), -1), addv=True)
        matrix.assemble()
        return matrix

    def destroy(self) -> None:
        self._halo.destroy()
        self._whole.destroy()
