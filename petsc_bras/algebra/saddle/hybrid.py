"""A mixed system solved through its element inverses (Dobrev et al., SIAM J. Sci. Comput. 41, 2019).

With G = A_br^-1, and f_br sharing each entry of f equally among its copies:

    H = C G C^T,    H y = -C G f_br,    x = the mean of the copies of G (f_br + C^T y).

The rows of A_br are first scaled so that H is positive, and so that A_br is Hermitian if any such scaling makes it so.
"""

import numpy as np
from petsc4py import PETSc

from ...elements import CHUNK_BYTES, CellGroup, Elements, spans
from ...errors import BrasError, together
from ...native.hybrid import CellInverses, Fields
from ...native.kernels import Array, in_lanes, kernels
from ...native.parts import Blocks, Encoding
from ...native.plugin import EPSILON, INDEX, SCALAR
from ..fast.batches import Batches, Layout
from ..fast.operator import CellOperator
from ..parallel.halo import Ghosted, Halo
from ..parallel.matrices import cell_pattern
from ..parallel.numbering import FreeNumbering
from .fields import find_fields
from .traces import Traces

#: An equilibrated matrix whose inverse has a larger norm is singular but for rounding.
SINGULAR_NORM = 1 / (1000 * EPSILON)
#: The largest entry of A - A^H, after equilibration, that is put down to rounding.
ASYMMETRY = 2000 * EPSILON
_PRODUCT_EVENT = PETSc.Log.Event("BRASTraceMult")


class _Class:
    """Some cells of one group: their inverses, and their part of H."""

    def __init__(
        self, group: CellGroup, batches: Batches, traces: Traces, numbering: FreeNumbering, order: Array
    ) -> None:
        self.group, self.batches, real = group, batches, len(batches.cells) - batches.padding
        rows = numbering.local.take(group.dofs.take(batches.cells, axis=0).take(order, axis=1))
        signs = traces.signs[batches.group][batches.cells]
        rows[real:], signs[real:] = -1, 0
        rows[rows < 0] = numbering.total
        index = (
            np.where(batches.index < 0, np.int32(traces.numbering.total), batches.index)
            if batches.masked
            else batches.index
        )
        self.inverses = CellInverses(order, in_lanes(rows), index, in_lanes(signs), numbering.total)
        self.part = Blocks(Encoding.PACKED, SCALAR, batches.safe_index())

    def chunks(self) -> list[slice]:
        return [*spans(self.batches.count, CHUNK_BYTES // (self.inverses.n**2 * kernels.lanes * SCALAR.itemsize))]

    def fill(self, fields: Fields, facet: Array, sums: Array) -> None:
        self.inverses.start(fields)
        for span in self.chunks():
            found = self.inverses.invert(span, self.group.matrices(cells := self.batches.cells_of(span)))
            if not found.norm.max() < SINGULAR_NORM:
                raise BrasError(
                    f"The element matrix of {self.group.name(int(cells[np.argmin(found.norm < SINGULAR_NORM)]))} is "
                    "singular or not finite, so bras_hybridization cannot invert it. Check the cell and the "
                    "coefficients there. If the spaces are not a stable pair on a single cell, or the first block has "
                    "no mass term, use fieldsplit with bras_schur."
                )
            if found.asymmetry.max() > ASYMMETRY:
                self.inverses.keep_skew(span, found.skew)
            self.part.store(span, self.inverses.shares(span, found.modes, facet, sums))


class HybridSystem:
    """Its layout depends on the sparsity alone, and `fill` renews the values. Collective throughout."""

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements, self.numbering, self.traces = elements, numbering, Traces(elements, numbering)
        traces = self.traces
        self._orders = [
            np.concatenate([places, np.setdiff1d(np.arange(group.dofs.shape[1]), places)])
            for group, places in zip(elements.groups, traces.positions, strict=True)
        ]
        layout = Layout(traces.elements, traces.numbering, condense=False, merge=False)
        self.classes = [
            _Class(elements.groups[batches.group], batches, traces, numbering, self._orders[batches.group])
            for batches in layout.classes
        ]
        self._halo = Halo(traces.numbering, (item.batches.index for item in self.classes if item.batches.halo))
        #: The Hermitian part of H.
        self.operator = CellOperator(self._halo, _PRODUCT_EVENT)
        self.operator.install_classes(layout, [item.part for item in self.classes])
        self._whole, self._on_traces = Ghosted(numbering), Ghosted(traces.numbering)
        self.is_hermitian = True

    def _fields(self) -> dict[int, Fields]:
        """For each group that has cells, from its first cell."""
        samples = {}
        with together(self.numbering.comm):
            for number, (group, order) in enumerate(zip(self._elements.groups, self._orders, strict=True)):
                if len(group.dofs):
                    matrix = group.matrices(np.zeros(1, np.int32))[0][np.ix_(order, order)]
                    free = self.numbering.local[group.dofs[0, order]] >= 0
                    samples[number] = matrix, free, len(self.traces.positions[number])
        votes = sum(
            np.count_nonzero(self.traces.signs[k]) * (-1 if s[0][0, 0].real < 0 else 1) for k, s in samples.items()
        )
        sign = -1 if self.numbering.comm.allreduce(votes) < 0 else 1
        return {number: find_fields(*sample, sign) for number, sample in samples.items()}

    def fill(self) -> Array:
        """Returns the `sums` of hybrid_shares() in src/hybrid.c, over all ranks."""
        fields, traces = self._fields(), self.traces
        sums = np.zeros((traces.numbering.total + 1, 2 + traces.width), SCALAR)
        with together(self.numbering.comm):
            for item in self.classes:
                item.fill(fields[item.batches.group], traces.facet, sums)
        self.is_hermitian = not self.numbering.comm.allreduce(any(i.inverses.skew is not None for i in self.classes))
        return traces.numbering.reduce(sums)

    def _apply(self, f: Array | None, y: Array | None, r: Array | None, x: Array | None, adjoint: bool) -> None:
        for item in self.classes:
            item.inverses.apply(f, y, r, x, adjoint=adjoint)

    def product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """r = H y, or H^H y."""
        if self.is_hermitian:
            r.fill(0)
            self.operator.add(y, r)
            return
        with _PRODUCT_EVENT:
            self._apply(None, self._on_traces.spread(y), sums := self.traces.numbering.zeros(), None, adjoint)
            r[:] = self._on_traces.collect(sums)

    def condense(self, f: Array, r: Array, *, adjoint: bool) -> None:
        """r = the right-hand side of the traces."""
        self._apply(self._whole.spread(f), None, sums := self.traces.numbering.zeros(), None, adjoint)
        np.negative(self._on_traces.collect(sums), out=r)

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        """x = the solution for f whose traces are y, with zeros on the constrained rows."""
        self._apply(self._whole.spread(f), self._on_traces.spread(y), None, sums := self.numbering.zeros(), adjoint)
        x[:] = self._whole.collect(sums)

    def assembled(self) -> PETSc.Mat:
        """H as a new AIJ matrix."""
        matrix = cell_pattern(self.traces.elements, self.traces.numbering)
        for item in self.classes:
            cells, m = item.inverses, item.inverses.m
            row, column = np.tril_indices(m)
            for span in item.chunks():
                even, odd = cells.hermitian[span, : len(row)], 0 if cells.skew is None else cells.skew[span, : len(row)]
                signs, blocks = cells.signs[span], np.empty((len(even), m, m, kernels.lanes), SCALAR)
                blocks[:, column, row] = (even - odd).conj()
                blocks[:, row, column] = even + odd
                blocks *= signs[:, :, None] * signs[:, None]
                index = item.batches.index[span].transpose(0, 2, 1).astype(INDEX, order="C").reshape(-1, m)
                values = np.ascontiguousarray(blocks.transpose(0, 3, 1, 2)).reshape(len(index), -1)
                matrix.setValuesLocalRCV(index, index, values, addv=True)
        matrix.assemble()
        return matrix

    def destroy(self) -> None:
        for finished in (self._halo, self._whole, self._on_traces):
            finished.destroy()
