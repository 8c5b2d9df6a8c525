"""Some cells' share of an operator, stored as the apply kernels read it."""

import enum
import functools
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .kernels import CACHE_LINE, Array, Kernels, aligned, kernels, triangle
from .library import address_of
from .plugin import SCALAR

#: Above this many DOFs a cell, indices are stored among the matrices: one stream is read faster than two.
INTERLEAVE_ABOVE = 6


class Encoding(enum.IntEnum):
    """How the block A_K of a cell is stored. The values are those of src/blocks.h."""

    PACKED = 0  # its lower triangle
    SHARED1 = 1  # c, for c_0 (B_0 + c_1 B_1 + ...) with 1, 3 or 6 matrices B that all cells share
    SHARED3 = 2
    SHARED6 = 3
    SCALED = 4  # s in single precision, for diag(s) B diag(s) with one shared B
    PACKED_SINGLE = 5
    FACTOR_SINGLE = 6  # a triangular L, for L^H L
    FACTOR_DOUBLE = 7


@functools.cache
def panel_order(n: int) -> Array:
    """For each entry of a triangle as src/blocks.h stores it, its position in the triangle stored by rows."""
    row, column = np.tril_indices(n)
    top = np.maximum(row - (row - n) % 4, 0)
    return np.lexsort((column, row, np.minimum(column, top), top)).astype(np.int32)


def _paired(index: Array) -> Array:
    """For each position in a cell, whether the next holds the next DOF in all cells, as on one edge or face."""
    paired = np.zeros(index.shape[1], bool)
    for i in range(len(paired) % 2, len(paired), 2):
        paired[i] = all((some[:, i + 1] - some[:, i] == 1).all() for some in (index[:1], index))
    return paired


class Part:
    """`units` batches of cells, or slices of rows."""

    def __init__(self, name: str, function: Any, units: int, header: list[int], arrays: list[Array | None]) -> None:
        self.name, self.units, self._arrays = name, units, arrays
        self.nbytes = sum(a.nbytes for a in arrays if a is not None)
        self._struct = np.array(header + [0 if a is None else a.ctypes.data for a in arrays], np.int64)
        self._apply = functools.partial(function, self._struct.ctypes.data)
        #: Part in src/iterate.c.
        self.entry = address_of(function), self._struct.ctypes.data, units

    def add(self, first: int, last: int, x: int, y: int) -> float:
        """y += A x on units [first, last), for x and y given by address. Returns their share of x^H A x."""
        return self._apply(first, last, x, y)


class Rows(Part):
    """A sliced sparse matrix with `size` rows: see src/rows.c."""

    def __init__(self, size: int, start: Array, columns: Array, values: Array, using: Kernels = kernels) -> None:
        single = values.dtype != SCALAR
        name = f"rows {'single' if single else 'double'}"
        super().__init__(name, using.c.apply_rows, len(start) - 1, [single, size], [start, columns, values])
        self._sliced = start, columns, values

    def entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the lower triangle's non-zeros."""
        start, columns, values = self._sliced
        rows = np.repeat(np.arange(self.units, dtype=np.int32), np.diff(start))[:, None] * columns.shape[1]
        rows = rows + np.arange(columns.shape[1], dtype=np.int32)
        lower = (columns <= rows) & (values != 0)
        return rows[lower], columns[lower], values[lower]


class Blocks(Part):
    """Room for one block for each cell of `index`, which is in lanes. `shared` is (triangle(n), rank), by rows."""

    def __init__(
        self, form: Encoding, dtype: DTypeLike, index: Array, shared: Array | None = None, using: Kernels = kernels
    ) -> None:
        batches, n, lanes = index.shape
        self.encoding, self._single, self._c = form, bool(np.dtype(dtype) != SCALAR), using.c
        if shared is None:
            self._order = panel_order(n)
            self._row, self._column = np.array(np.tril_indices(n), np.int32).take(self._order, axis=1)
        else:
            self._order = self._column = np.arange(n if form == Encoding.SCALED else shared.shape[1], dtype=np.int32)
        if form != Encoding.PACKED_SINGLE:  # the other formats of X are factors, which are scaled on one side
            self._row = np.full_like(self._column, n)
        self.paired, self._lanes = _paired(index), lanes
        self._shared = None if shared is None else shared[panel_order(n)]
        if shared is None and n > INTERLEAVE_ABOVE:
            sizes = index[0].nbytes, triangle(n) * lanes * np.dtype(dtype).itemsize
            head, tail = (size + -size % CACHE_LINE for size in sizes)
            records = aligned((batches, head + tail), np.uint8)
            records[:, : sizes[0]].view(np.int32)[:] = index.reshape(batches, -1)
            index, data = records[:, : sizes[0]], records[:, head : head + sizes[1]]
        else:
            data = aligned((batches, len(self._order), lanes), dtype)
        header = [form, n, index.strides[0], data.strides[0]]
        arrays = [index, data, self._shared, self.paired]
        super().__init__(form.name.lower().replace("_", " "), using.c.apply_blocks, batches, header, arrays)

    def unpack(self) -> Array:
        """For the encodings of M: the cells' triangles in lanes, by rows."""
        n = int(self._struct[1])
        self._c.unpack_blocks(
            self._struct, self.units, panel_order(n), values := aligned((self.units, triangle(n), self._lanes))
        )
        return values

    def share(self, shared: Array | None) -> None:
        if self._shared is not None and shared is not None:
            self._shared[:] = shared[panel_order(int(self._struct[1]))]

    def store(self, span: slice, values: Array) -> None:
        """Set these batches from values in lanes: triangles by rows, coefficients or scales."""
        self._c.store_blocks(self._struct, span.start, span.stop, self._single, len(self._order), self._order, values)

    def finish(self, scale: Array | None) -> Part:
        """For the encodings of X, A_K becomes diag(s) A_K diag(s), where s is `scale` on the cell's DOFs."""
        if scale is not None:
            self._c.scale_blocks(
                self._struct, self.units, self._single, len(self._order), self._row, self._column, scale
            )
        return self


class Interior:
    """The interior DOFs' `columns` of some cells' Cholesky factors, and the substitutions of src/interior.c."""

    def __init__(self, inner: Array, outer: Array, using: Kernels = kernels) -> None:
        (batches, m, lanes), n = inner.shape, outer.shape[1]
        self.columns = aligned((batches, triangle(m) + m * n, lanes))
        self._indices, self._c = (inner, outer), using.c
        self._head = batches, m, n, *(array.ctypes.data for array in (self.columns, inner, outer))

    def condense(self, b: Array, r: Array) -> None:
        self._c.condense(*self._head, b, r)

    def recover(self, b: Array, y: Array, x: Array) -> None:
        self._c.recover(*self._head, b, y, x)

    def expand(self, x: Array, z: Array, r: Array, y: Array) -> None:
        self._c.expand(*self._head, x, z, r, y)
