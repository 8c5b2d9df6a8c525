"""Hybridisation: a mixed system reduced to traces by its element inverses (Dobrev et al., SIAM J. Sci. Comput. 41).

A_br is block diagonal with the element matrices, and G is its inverse. C takes the jump between the two copies of each
shared DOF, and E takes their weighted mean. The traces y are the multipliers that make the jumps zero:

    H = C G C^T,    H y = -C G E^T f,    x = E G (E^T f + C^T y).

The fields of A_br are first balanced, so that H is positive, and Hermitian if any scaling makes it so.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..cells.fast.batches import Layout
from ..cells.fast.operator import CellOperator
from ..core.elements import Elements
from ..core.errors import together
from ..core.fields import RowFields
from ..core.numbering import FreeNumbering
from ..native.cell_inverses import galerkin_blocks
from ..native.fronts import Piece
from ..native.kernels import Array
from ..native.plugin import SCALAR
from .balancing import Sample, balance, guess_labels
from .base import JumpNorms, Sizes, Values
from .broken_cells import BrokenCells
from .traces import Traces

_PRODUCT_EVENT = PETSc.Log.Event("BRASTraceMult")


class Hybridization:
    """Reduction to the traces, and the trace system H. Collective throughout.

    Its layout depends on the sparsity alone, and `fill` computes the values. Arrays of traces must have at least one
    entry.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements = elements
        self.numbering = numbering
        self.traces = Traces(elements, numbering)
        self.reduced = self.traces.numbering
        self._orders = [
            np.concatenate([with_traces, np.setdiff1d(np.arange(group.dofs.shape[1]), with_traces)])
            for group, with_traces in zip(elements.groups, self.traces.positions, strict=True)
        ]

        border = []
        if numbering.comm.size > 1:
            is_foreign = (numbering.local >= numbering.size) | (numbering.size == 0)
            border = [is_foreign[group.dofs].any(axis=1) for group in elements.groups]
        layout = Layout(self.traces.elements, self.reduced, condense=False, merge=False, border=border)
        self.classes = [
            BrokenCells(elements, batches, self.traces, numbering, self._orders[batches.group])
            for batches in layout.classes
        ]

        on_border = [cells for cells in self.classes if cells.batches.halo]
        self._trace_halo = self.reduced.halo(cells.batches.index for cells in on_border)
        self._whole_halo = numbering.halo(cells.inverses.rows[~cells.dropped] for cells in on_border)
        #: The Hermitian part of H.
        self._operator = CellOperator(self._trace_halo, _PRODUCT_EVENT)
        self._operator.install_classes(layout, [cells.part for cells in self.classes])

        #: The jumps between the copies of each shared DOF that the last recovery has left.
        self.jump = np.zeros(self.reduced.size + 1, SCALAR)
        #: Pass this to `reduce` and `recover` as f, to correct those jumps without a product with the operator.
        self.only_jumps = np.zeros(numbering.size, SCALAR)
        self._row_and_trace_fields: tuple[RowFields, RowFields] | None = None

    def _sample(self, number: int) -> Sample:
        """Return the first cell of a group."""
        group = self._elements.groups[number]
        order = self._orders[number]
        matrix = group.matrices(np.zeros(1, np.int32))[0][np.ix_(order, order)]
        matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
        dofs = group.dofs[0, order]

        is_shared = np.zeros(len(order), bool)
        if self.traces.signs[number].any():
            is_shared[: len(self.traces.positions[number])] = True
        named = self._elements.fields
        labels = guess_labels(matrix, is_shared) if named is None else named[dofs]
        return Sample(matrix, self.numbering.local[dofs] >= 0, is_shared, labels)

    def _fields(self, samples: dict[int, Sample]) -> tuple[RowFields, RowFields]:
        """Return the fields of the rows and those of the traces. Guessed fields may change with the values."""
        labels = self._elements.fields
        if labels is None:
            self._row_and_trace_fields = None
            labels = np.full(len(self._elements.lgmap), -1)
            for number, sample in samples.items():
                labels[self._elements.groups[number].dofs[:, self._orders[number]]] = sample.labels
        if self._row_and_trace_fields is None:
            self._row_and_trace_fields = RowFields.of(self.numbering, labels), RowFields.of(self.reduced, labels)
        return self._row_and_trace_fields

    def fill(self) -> Values:
        """Invert the element matrices as they are now."""
        rows = self.numbering
        traces = self.reduced
        comm = rows.comm
        with together(comm):
            groups = enumerate(self._elements.groups)
            samples = {number: self._sample(number) for number, group in groups if len(group.dofs)}
        scales = balance([*samples.values()], comm)

        sums = np.zeros((traces.total + 1, 2 + self.traces.width), SCALAR)
        norms = np.zeros((2, rows.total + 1), SCALAR)
        compliances = traces.zeros()
        condition = 1.0
        with together(comm):
            for cells in self.classes:
                fields = scales.of(samples[cells.batches.group])
                condition = max(condition, cells.fill(fields, self.traces.facet, sums, norms, compliances))

        traces.reduce(compliances)
        jumps = np.zeros((2, traces.total + 1), SCALAR)
        for cells in self.classes:
            cells.weigh(compliances, jumps)

        def sizes_of(side: int, row_scales: Array, units: Array) -> Sizes:
            column_norms = rows.reduce(norms[side])[: rows.size].real.copy()
            jump_norms = traces.reduce(jumps[side])[: traces.size].real.copy()
            return Sizes(column_norms, jump_norms, np.abs(row_scales), np.abs(units))

        has_skew_part = comm.allreduce(any(cells.inverses.skew is not None for cells in self.classes))
        row_fields, trace_fields = self._fields(samples)
        #: For each trace: the shares of its two cells in the constant, and its row of its facet's diagonal block of H.
        self._sums = traces.reduce(sums)
        self.values = Values(
            is_hermitian=not has_skew_part,
            is_definite=not has_skew_part,
            condition=max(comm.allgather(condition)),
            fields=row_fields,
            trace_fields=trace_fields,
            sizes={False: sizes_of(0, scales.factors, scales.units), True: sizes_of(1, scales.units, scales.factors)},
        )
        return self.values

    def _apply(self, f: Array | None, y: Array | None, r: Array | None, x: Array | None, *, adjoint: bool) -> None:
        """With u = G (E^T f + C^T y), add C u to r and E u to x. None stands for zero, or for a result not wanted."""
        if f is not None:
            self._whole_halo.fetch(f)
        if y is not None:
            self._trace_halo.fetch(y)

        owned = f, y, r, x
        buffers = self._whole_halo.x, self._trace_halo.x, self._trace_halo.y, self._whole_halo.y
        ghosted = [None if array is None else buffer for array, buffer in zip(owned, buffers, strict=True)]
        for cells in self.classes:
            arrays = ghosted if cells.batches.halo else owned
            cells.inverses.apply(*arrays, adjoint=adjoint)

        if r is not None:
            self._trace_halo.flush(r)
        if x is not None:
            self._whole_halo.flush(x)

    def add_product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """Add H y, or H^H y, to r."""
        if self.values.is_hermitian:
            self._operator.add(y, r)
            return
        if not len(y):  # The padding of the cells' batches needs an entry to point to.
            y = self.jump
            r = self.jump
        with _PRODUCT_EVENT:
            self._apply(None, y, r, None, adjoint=adjoint)

    def add_hermitian_product(self, y: Array, r: Array) -> None:
        """Add the product of H's Hermitian part with y to r."""
        self._operator.add(y, r)

    def jump_norms(self, jump: Array, on: PETSc.Object, *, adjoint: bool) -> JumpNorms:
        """Return each field's norms of some jumps. Their weights are the squared residuals that a jump of 1 leaves."""
        norms = self.values.trace_fields.norms(jump, self.values.sizes[adjoint].jumps, on)
        return JumpNorms(norms.plain, norms.times_root)

    def reduce(self, f: Array, r: Array, *, adjoint: bool) -> None:
        if f is self.only_jumps:
            np.negative(self.jump, out=r)
            return
        r.fill(0)
        self._apply(f, None, r, None, adjoint=adjoint)
        np.negative(r, out=r)

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        if f is not self.only_jumps:
            self.jump.fill(0)
        self._apply(f, y, self.jump, x, adjoint=adjoint)

    def traces_of(self, z: Array, *, adjoint: bool) -> Array:
        """Return the traces of a null vector of the system or of its adjoint. It reads the element matrices again."""
        ghosted = self.numbering.zeros()
        ghosted[: len(z)] = z
        self.numbering.reduce(ghosted)

        y = self.reduced.zeros()
        with together(self.numbering.comm):
            for cells in self.classes:
                cells.add_traces(ghosted, y, adjoint=adjoint)
        return self.reduced.reduce(y)[: self.reduced.size]

    @property
    def is_hermitian(self) -> bool:
        return self.values.is_hermitian

    def ghosted_diagonal(self) -> Array:
        """Return the diagonal of H on the owned and the ghost traces, and a 1 for the index -1. Not collective."""
        rows = np.arange(self.reduced.total)
        return np.append(self._sums[rows, 2 + rows - self.traces.facet[:-1]], 1)

    def reduced_diagonal(self) -> Array:
        return np.abs(self.ghosted_diagonal()[: self.reduced.size])

    def cell_modes(self) -> Array:
        """Return each trace's share in the constants of its two cells, `traces.cells`. Not collective.

        The two shares add up to the trace of the function 1.
        """
        diagonal = self.ghosted_diagonal()
        return self._sums[:, :2] / np.where(diagonal == 0, 1, diagonal)[:, None]

    def constant_trace(self) -> Array:
        """Return the trace of the function 1. Not collective."""
        return self.cell_modes()[: self.reduced.size].sum(axis=1)

    def facet_rows(self) -> Array:
        """Return each trace's row of its facet's diagonal block of H. Not collective."""
        return self._sums[:, 2:]

    def coarse_blocks(self, modes: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the columns and the blocks of the cells' shares of Z^H H Z. Not collective."""
        size = self.traces.neighbours + 1
        for cells in self.classes:
            inverses = cells.inverses
            for span in cells.batches.chunks(size * size):
                arrays = (inverses.traces[span], inverses.signs[span], inverses.hermitian[span])
                yield galerkin_blocks(*arrays, modes, self.traces.cells, size, has_signs=False)

    def cell_sizes(self) -> list[tuple[int, int]]:
        """Return the number of cells in each class, and of their traces. Not collective."""
        return [(len(cells.batches.cells), cells.inverses.m) for cells in self.classes]

    def indices(self) -> list[Array]:
        return [cells.batches.index for cells in self.classes]

    def pieces(self) -> list[Piece]:
        return [cells.piece() for cells in self.classes]

    def destroy(self) -> None:
        self._trace_halo.destroy()
        self._whole_halo.destroy()
