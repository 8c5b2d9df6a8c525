"""A11 - A10 X A01 from the cells' inverses, without an assembled X or any other intermediate product.

X is a sum over cells of (F_K D^-1)^H (F_K D^-1), with the triangular F_K of the kernels. So each cell adds one small
dense matrix, on the columns that its rows of A01 and of A10^H reach.
"""

import contextlib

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

_ADD = PETSc.InsertMode.ADD_VALUES


class CellSchur:
    """Owns `matrix`, whose pattern stays for as long as those of the blocks do. Collective."""

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements, self._numbering = elements, numbering
        self._layout = Layout(elements, numbering, condense=False, merge=True)
        self.matrix: PETSc.Mat = None
        self._patterns: list[tuple[int, ...]] = []
        #: For each class of cells, and then for the constrained DOFs as cells of their own: the columns of each.
        self._sets: list[csr_array] = []

    def _indices(self) -> list[Array]:
        """The rows of each cell, in the order of `_sets`. A dropped DOF has an empty one after the ghosts'."""
        indices = [*(by_cell(batches.index) for batches in self._layout.classes), self._numbering.fixed[:, None]]
        return [np.where(index < 0, self._numbering.total, index).astype(np.int32) for index in indices]

    def _local_rows(self, a01: PETSc.Mat, a10: PETSc.Mat) -> tuple[list[csr_array], Array]:
        """The owned and the ghost rows of A01 and of A10^H, and the global numbers of their columns."""
        adjoint, ghosts, empty = a10.hermitianTranspose(PETSc.Mat()), self._numbering.ghosts, (1, a01.getSize()[1])
        both = [stacked(to_rows(m), fetch_rows(m, ghosts), csr_array(empty, dtype=SCALAR)) for m in (a01, adjoint)]
        adjoint.destroy()
        if self._numbering.comm.size == 1:
            return both, np.arange(empty[1], dtype=INDEX)
        columns = np.union1d(both[0].indices, both[1].indices).astype(INDEX)
        shape = both[0].shape[0], len(columns)
        return [csr_array((m.data, np.searchsorted(columns, m.indices), m.indptr), shape) for m in both], columns

    def _allocate(self, reach: csr_array, columns: Array, a01: PETSc.Mat, a11: PETSc.Mat | None) -> None:
        """The pattern is that of [C; I]^T [C; A11 + I], where C is the incidence of cells and columns."""
        self.destroy()
        for index in self._indices():
            incidence = np.ones(index.size, bool), index.ravel(), index.shape[1] * np.arange(len(index) + 1)
            self._sets.append((csr_array(incidence, (len(index), reach.shape[0])) @ reach).sorted_indices())
        (first, last), width = a01.getOwnershipRangeColumn(), a01.getSize()[1]
        cells = [csr_array((s.data, columns[s.indices], s.indptr), (s.shape[0], width)) for s in self._sets]
        own = np.ones(last - first, bool), np.arange(first, last), np.arange(last - first + 1)
        identity = csr_array(own, (last - first, width))
        left, right = (
            from_rows(scipy.sparse.vstack([*cells, rows], format="csr"), last - first, self._numbering.comm)
            for rows in (identity, identity + pattern(to_rows(a11)) if a11 else identity)
        )
        product = left.transposeMatMult(right)
        self.matrix = product.duplicate()
        for finished in (product, left, right):
            finished.destroy()

    def _factors(self, weights: str) -> tuple[list[list[Array]], Array, int]:
        """For each class its chunks' F_K in lanes; D^-1; and the cells' sign."""
        weighting = Weighting(elements := positive(self._elements), self._numbering, weights)
        total = self._numbering.zeros()
        factors: list[list[Array]] = []
        with together(self._numbering.comm):
            for batches in self._layout.classes:
                factors.append([])
                for span in batches.chunks():
                    chunk = Chunk(weighting.elements, batches, span)
                    kernels.accumulate(chunk.index, weight := weighting.of(chunk), total)
                    factors[-1].append(chunk.invert(weight))
        return factors, weighting.scale(self._numbering, total), elements.sign

    def update(self, weights: str, fixed: Array, a01: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat | None) -> PETSc.Mat:
        """The blocks are AIJ matrices, and `fixed` is the diagonal of A00 on its constrained rows."""
        factors, scale, sign = self._factors(weights)
        both, columns = self._local_rows(a01, a10)
        if (patterns := [matrix_state(block)[:2] for block in (a01, a10, a11) if block]) != self._patterns:
            self._allocate(pattern(both[0]) + pattern(both[1]), columns, a01, a11)
            self._patterns = patterns
        right, left = map(Sparse, both)
        columns, matrix, (*indices, fixed_index) = np.append(columns, INDEX.type(-1)), self.matrix, self._indices()

        def add(sets: csr_array, cells: Array, index: Array, factor: Array, signs: Array | int) -> None:
            for part in chunks(len(cells), int(sizes(sets[cells]).max()) ** 2 // 4):  # calls cost more than misses
                reached, rows = padded(sets, cells[part]), index[cells[part]]
                g, h = (factor[part] @ side.blocks(rows, reached) for side in (left, right))
                h *= -signs if isinstance(signs, int) else -signs[part, None, None]
                blocks = g.conj().swapaxes(1, 2) @ h
                matrix.setValuesRCV(columns[reached], columns[reached], blocks.reshape(len(rows), -1), _ADD)

        matrix.zeroEntries()
        with contextlib.ExitStack() as finish, together(self._numbering.comm):
            finish.callback(matrix.assemble)
            for sets, index, packs in zip(self._sets, indices, factors, strict=False):
                done, (row, column) = 0, np.tril_indices(n := index.shape[1])
                while packs:
                    packed = by_cell(packs.pop(0))
                    cells, done = done + np.arange(len(packed)), done + len(packed)
                    factor = np.zeros((len(cells), n, n), SCALAR)
                    factor[:, row, column] = packed
                    add(sets, cells, index, factor * scale[index[cells]][:, None, :], sign)
            if len(fixed):
                add(self._sets[-1], np.arange(len(fixed)), fixed_index, np.ones((len(fixed), 1, 1)), 1 / fixed)
        if a11:
            matrix.axpy(1, a11, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return matrix

    def destroy(self) -> None:
        if self.matrix is not None:
            self.matrix.destroy()
        self.matrix, self._patterns, self._sets = None, [], []
