"""A11 - A10 X A01 from the cells' inverses, without an assembled X or any other intermediate product.

X is a sum over cells of (F_K D^-1)^H (F_K D^-1), with the triangular F_K of the kernels. So each cell adds one small
dense matrix, on the columns that its rows of A01 and of A10^H reach. A constrained DOF counts as a cell of its own.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..cells.fast.batches import Layout
from ..cells.fast.chunk import Chunk
from ..cells.fast.weights import Weighting
from ..cells.signs import positive
from ..core.elements import Elements, chunks
from ..core.errors import together
from ..core.matrices import fetch_rows, from_rows, to_rows
from ..core.numbering import FreeNumbering
from ..core.sparse import Sparse, padded, pattern, sizes, stacked
from ..native.kernels import Array, by_cell, kernels
from ..native.plugin import INDEX, SCALAR, matrix_state


class _Couplings(NamedTuple):
    """The owned rows, the ghost rows and one empty row of A01 and of A10^H, with local column indices."""

    a01: Sparse
    a10_adjoint: Sparse
    #: The global column of each local one, and -1 at the end for the padding.
    global_columns: Array


def _unpacked(packed: Array, n: int) -> Array:
    """Return the (cells, n, n) lower triangular matrices that are packed in lanes."""
    entries = by_cell(packed)
    rows, columns = np.tril_indices(n)
    matrices = np.zeros((len(entries), n, n), SCALAR)
    matrices[:, rows, columns] = entries
    return matrices


class CellSchur:
    """A11 - A10 X A01 as the AIJ `matrix`, which this object owns. Collective.

    Its pattern is kept for as long as the blocks and their patterns stay the same.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self.matrix: PETSc.Mat = None
        self._elements = elements
        self._numbering = numbering
        self._layout = Layout(elements, numbering, condense=False, merge=True)
        self._patterns: list[tuple[int, ...]] = []
        #: For each class of cells, and then for the constrained DOFs: the set of columns that each cell reaches.
        self._column_sets: list[csr_array] = []

    def update(self, weights: str, fixed: Array, a01: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat | None) -> PETSc.Mat:
        """Compute `matrix`, and return it.

        Parameters
        ----------
        weights
            The weights of BRAS, which must not be "auto".
        fixed
            The diagonal of A00 on its constrained rows.
        a01, a10, a11
            The other blocks, as AIJ matrices. `a11` is None for a zero block.
        """
        elements = positive(self._elements)
        factors, scale = self._factorise_cells(elements, weights)
        a01_rows, a10_adjoint_rows, global_columns = self._local_rows(a01, a10)

        patterns = [matrix_state(block)[:2] for block in (a01, a10, a11) if block]
        if patterns != self._patterns:
            self.destroy()
            self._column_sets = self._reached_columns(pattern(a01_rows) + pattern(a10_adjoint_rows))
            self.matrix = self._create_matrix(global_columns, a01, a11)
            self._patterns = patterns

        couplings = _Couplings(Sparse(a01_rows), Sparse(a10_adjoint_rows), np.append(global_columns, INDEX.type(-1)))
        self.matrix.zeroEntries()
        try:
            with together(self._numbering.comm):
                self._subtract_all(couplings, factors, scale, elements.sign, fixed)
        finally:
            self.matrix.assemble()  # after an error too, or it could not be filled again

        if a11:
            self.matrix.axpy(1, a11, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return self.matrix

    def destroy(self) -> None:
        """Destroy the matrix. `update` may be called again."""
        if self.matrix is not None:
            self.matrix.destroy()
        self.matrix = None
        self._patterns = []
        self._column_sets = []

    def _factorise_cells(self, elements: Elements, weights: str) -> tuple[list[list[Array]], Array]:
        """Return the F_K, as a list of chunks in lanes for each class, and D^-1."""
        weighting = Weighting(elements, self._numbering, weights)
        weight_sums = self._numbering.zeros()
        factors = []
        with together(self._numbering.comm):
            for batches in self._layout.classes:
                class_factors = []
                for span in batches.chunks():
                    chunk = Chunk(weighting.elements, batches, span)
                    weight = weighting.of(chunk)
                    kernels.accumulate(chunk.index, weight, weight_sums)
                    class_factors.append(chunk.invert(weight))
                factors.append(class_factors)
        return factors, weighting.scale(self._numbering, weight_sums)

    def _ghosted_rows(self, block: PETSc.Mat) -> csr_array:
        """Return a block's owned rows, its ghost rows, and an empty row for the dropped DOFs."""
        empty_row = csr_array((1, block.getSize()[1]), dtype=SCALAR)
        return stacked(to_rows(block), fetch_rows(block, self._numbering.ghosts), empty_row)

    def _local_rows(self, a01: PETSc.Mat, a10: PETSc.Mat) -> tuple[csr_array, csr_array, Array]:
        """Return the ghosted rows of A01 and of A10^H with local column indices, and the global column of each."""
        a10_adjoint = a10.hermitianTranspose(PETSc.Mat())
        a01_rows = self._ghosted_rows(a01)
        a10_adjoint_rows = self._ghosted_rows(a10_adjoint)
        a10_adjoint.destroy()
        if self._numbering.comm.size == 1:
            return a01_rows, a10_adjoint_rows, np.arange(a01.getSize()[1], dtype=INDEX)

        global_columns = np.union1d(a01_rows.indices, a10_adjoint_rows.indices).astype(INDEX)

        def with_local_columns(rows: csr_array) -> csr_array:
            columns = np.searchsorted(global_columns, rows.indices)
            return csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(global_columns)))

        return with_local_columns(a01_rows), with_local_columns(a10_adjoint_rows), global_columns

    def _cell_rows(self) -> list[Array]:
        """Return the (cells, n) rows of each class, and then of the constrained DOFs, among the ghosted rows."""
        indices = [by_cell(batches.index) for batches in self._layout.classes]
        indices.append(self._numbering.fixed[:, None])
        empty_row = self._numbering.total
        return [np.where(index < 0, empty_row, index).astype(np.int32) for index in indices]

    def _reached_columns(self, row_pattern: csr_array) -> list[csr_array]:
        """Return the `_column_sets`, given the columns that each of the ghosted rows reaches."""
        column_sets = []
        for rows in self._cell_rows():
            cell_count, n = rows.shape
            csr = (np.ones(rows.size, bool), rows.ravel(), n * np.arange(cell_count + 1))
            incidence = csr_array(csr, (cell_count, row_pattern.shape[0]))
            column_sets.append((incidence @ row_pattern).sorted_indices())
        return column_sets

    def _create_matrix(self, global_columns: Array, a01: PETSc.Mat, a11: PETSc.Mat | None) -> PETSc.Mat:
        """Return a zero matrix with the pattern of [C; I]^T [C; A11 + I], where C has the `_column_sets` as rows."""
        first, last = a01.getOwnershipRangeColumn()
        size = last - first
        global_size = a01.getSize()[1]
        incidences = [
            csr_array((sets.data, global_columns[sets.indices], sets.indptr), (sets.shape[0], global_size))
            for sets in self._column_sets
        ]

        def below_incidences(rows: csr_array) -> PETSc.Mat:
            return from_rows(scipy.sparse.vstack([*incidences, rows], format="csr"), size, self._numbering.comm)

        identity = csr_array((np.ones(size, bool), np.arange(first, last), np.arange(size + 1)), (size, global_size))
        a11_pattern = identity
        if a11:
            a11_pattern = identity + pattern(to_rows(a11))
        left = below_incidences(identity)
        right = below_incidences(a11_pattern)

        product = left.transposeMatMult(right)
        matrix = product.duplicate()
        for finished in (product, left, right):
            finished.destroy()
        return matrix

    def _subtract_all(
        self, couplings: _Couplings, factors: list[list[Array]], scale: Array, sign: int, fixed: Array
    ) -> None:
        """Subtract A10 X A01 from the matrix. This empties `factors` as it goes, to free them. Not collective."""
        *class_rows, fixed_rows = self._cell_rows()
        *class_sets, fixed_sets = self._column_sets

        for rows, column_sets, class_factors in zip(class_rows, class_sets, factors, strict=True):
            first_cell = 0
            while class_factors:
                factor = _unpacked(class_factors.pop(0), rows.shape[1])
                cells = first_cell + np.arange(len(factor))
                first_cell += len(factor)
                factor *= scale[rows[cells]][:, None, :]
                self._subtract_cells(couplings, column_sets, rows, cells, factor, sign)

        if len(fixed):
            ones = np.ones((len(fixed), 1, 1))
            self._subtract_cells(couplings, fixed_sets, fixed_rows, np.arange(len(fixed)), ones, 1 / fixed)

    def _subtract_cells(
        self,
        couplings: _Couplings,
        column_sets: csr_array,
        rows: Array,
        cells: Array,
        factor: Array,
        multiplier: Array | int,
    ) -> None:
        """Subtract c (F A10^H)^H (F A01) for some `cells` of the class that has these `column_sets` and `rows`.

        `factor` has the F of each of those cells, and `multiplier` the c of each, or one for all.
        """
        widest = int(sizes(column_sets[cells]).max())
        # The runs are four times as long as fit the cache, because further calls would cost more than the misses.
        for run in chunks(len(cells), widest**2 // 4):
            columns = padded(column_sets, cells[run])
            run_rows = rows[cells[run]]
            left = factor[run] @ couplings.a10_adjoint.blocks(run_rows, columns)
            right = factor[run] @ couplings.a01.blocks(run_rows, columns)
            if isinstance(multiplier, int):
                right *= -multiplier
            else:
                right *= -multiplier[run, None, None]

            blocks = left.conj().swapaxes(1, 2) @ right
            indices = couplings.global_columns[columns]
            self.matrix.setValuesRCV(indices, indices, blocks.reshape(len(blocks), -1), PETSc.InsertMode.ADD_VALUES)
