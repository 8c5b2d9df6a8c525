"""Parts of an operator: some cells' share of it, stored as the kernels read it."""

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
    """How the block A_K of a cell is stored. The values are those of src/blocks.h.

    The first four serve the operator M, and the others its approximate inverse X.
    """

    #: Its lower triangle.
    PACKED = 0
    #: The coefficients c of c_0 (B_0 + c_1 B_1 + ...), with 1, 3 or 6 matrices B that all cells share.
    SHARED1 = 1
    SHARED3 = 2
    SHARED6 = 3
    #: The scales s of diag(s) B diag(s), in single precision, with one shared B.
    SCALED = 4
    #: Its lower triangle, in single precision.
    PACKED_SINGLE = 5
    #: The triangular factor L of L^H L, in single or in double precision.
    FACTOR_SINGLE = 6
    FACTOR_DOUBLE = 7


@functools.cache
def panel_order(n: int) -> Array:
    """Return, for each entry of a triangle as src/blocks.h stores it, its position in the triangle stored by rows."""
    row, column = np.tril_indices(n)
    top = np.maximum(row - (row - n) % 4, 0)  # the first row of each entry's panel
    return np.lexsort((column, row, np.minimum(column, top), top)).astype(np.int32)


def _paired(index: Array) -> Array:
    """Return, for each position in a cell, whether the next holds the next DOF in all cells, as on one edge or face."""
    n = index.shape[1]
    paired = np.zeros(n, bool)
    for i in range(n % 2, n, 2):
        # The first batch rules out most positions cheaply.
        paired[i] = all((batches[:, i + 1] - batches[:, i] == 1).all() for batches in (index[:1], index))
    return paired


def _interleaved(index: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return a copy of `index` and a buffer for the cells' triangles, whose batches alternate in memory.

    Both are arrays of bytes, with a row for each batch that starts on a cache line.
    """
    batches, n, lanes = index.shape
    index_bytes = index[0].nbytes
    data_bytes = triangle(n) * lanes * np.dtype(dtype).itemsize
    data_start = index_bytes + -index_bytes % CACHE_LINE
    data_end = data_start + data_bytes

    records = aligned((batches, data_end + -data_end % CACHE_LINE), np.uint8)
    records[:, :index_bytes].view(np.int32)[:] = index.reshape(batches, -1)
    return records[:, :index_bytes], records[:, data_start:data_end]


class Part:
    """Some cells' share of an operator, with the kernel that applies it.

    Parameters
    ----------
    name
        The name of the storage format.
    function
        The kernel. Its arguments are those of apply_blocks() in src/apply.c.
    units
        The number of batches of cells, or of slices of rows.
    header, arrays
        The fields of the kernel's structure: first its integers, then its pointers. None stands for NULL.
    """

    def __init__(self, name: str, function: Any, units: int, header: list[int], arrays: list[Array | None]) -> None:
        self.name = name
        self.units = units
        self.nbytes = sum(array.nbytes for array in arrays if array is not None)
        self._arrays = arrays  # C holds only their addresses

        addresses = [0 if array is None else array.ctypes.data for array in arrays]
        self._struct = np.array(header + addresses, np.int64)
        self._apply = functools.partial(function, self._struct.ctypes.data)
        #: The fields of Part in src/iterate.c.
        self.entry = (address_of(function), self._struct.ctypes.data, units)

    def add(self, first: int, last: int, x: int, y: int) -> float:
        """Compute y += A x on units [first, last), for x and y given by address. Return their share of x^H A x."""
        return self._apply(first, last, x, y)


class Rows(Part):
    """Part stored as a sliced sparse matrix with `size` rows: see src/rows.c."""

    def __init__(self, size: int, start: Array, columns: Array, values: Array, using: Kernels = kernels) -> None:
        is_single = values.dtype != SCALAR
        name = "rows single" if is_single else "rows double"
        super().__init__(name, using.c.apply_rows, len(start) - 1, [is_single, size], [start, columns, values])
        self._sliced = (start, columns, values)

    def entries(self) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of the lower triangle's non-zeros."""
        start, columns, values = self._sliced
        lanes = columns.shape[1]
        rows = np.repeat(np.arange(self.units, dtype=np.int32), np.diff(start))[:, None] * lanes
        rows = rows + np.arange(lanes, dtype=np.int32)
        lower = (columns <= rows) & (values != 0)
        return rows[lower], columns[lower], values[lower]


class Blocks(Part):
    """Part stored as one block for each cell. Fill it with `store`, and then call `finish`.

    Parameters
    ----------
    form
        How the blocks are stored.
    dtype
        The type of the stored numbers.
    index
        The cells' DOFs, in lanes.
    shared
        For the encodings that have them, the matrices that all cells share: (triangle(n), rank), by rows.
    using
        The kernels.
    """

    def __init__(
        self, form: Encoding, dtype: DTypeLike, index: Array, shared: Array | None = None, using: Kernels = kernels
    ) -> None:
        batches, n, lanes = index.shape
        self.encoding = form
        self.paired = _paired(index)
        self._n = n
        self._lanes = lanes
        self._is_single = bool(np.dtype(dtype) != SCALAR)
        self._c = using.c

        # For each stored number: its place in the values that `store` is given, and the DOFs by which `finish` scales.
        if shared is None:
            self._shared = None
            self._order = panel_order(n)
            self._row, self._column = np.array(np.tril_indices(n), np.int32).take(self._order, axis=1)
        else:
            self._shared = shared[panel_order(n)]
            self._order = np.arange(n if form == Encoding.SCALED else shared.shape[1], dtype=np.int32)
            self._column = self._order
        if form != Encoding.PACKED_SINGLE:
            # The other encodings of X are factors, which are scaled on one side. Row n stands for no scaling.
            self._row = np.full_like(self._column, n)

        if shared is None and n > INTERLEAVE_ABOVE:
            index, data = _interleaved(index, dtype)
        else:
            data = aligned((batches, len(self._order), lanes), dtype)

        # The fields of Blocks in src/blocks.h.
        header = [form, n, index.strides[0], data.strides[0]]
        arrays = [index, data, self._shared, self.paired]
        super().__init__(form.name.lower().replace("_", " "), using.c.apply_blocks, batches, header, arrays)

    def unpack(self, span: slice = slice(None)) -> Array:
        """Return the lower triangles of the batches `span` in lanes, by rows. Only for the encodings of M."""
        first, last, _ = span.indices(self.units)
        values = aligned((last - first, triangle(self._n), self._lanes))
        self._c.unpack_blocks(self._struct, first, last, panel_order(self._n), values)
        return values

    def share(self, shared: Array | None) -> None:
        """Replace the shared matrices, if the encoding has any."""
        if self._shared is not None and shared is not None:
            self._shared[:] = shared[panel_order(self._n)]

    def store(self, span: slice, values: Array) -> None:
        """Set the batches `span` from values in lanes: triangles by rows, coefficients or scales."""
        entries = len(self._order)
        self._c.store_blocks(self._struct, span.start, span.stop, self._is_single, entries, self._order, values)

    def finish(self, scale: Array | None) -> Part:
        """Replace each A_K with diag(s) A_K diag(s), where s is `scale` on the cell's DOFs, and return this part.

        Only the encodings of X take a scale.
        """
        if scale is not None:
            entries = len(self._order)
            self._c.scale_blocks(self._struct, self.units, self._is_single, entries, self._row, self._column, scale)
        return self


class Interior:
    """Static condensation of some cells' interior DOFs (I) onto the skeleton (B): see src/interior.c.

    The caller fills `columns` with the interior DOFs' columns C of the cells' Cholesky factors.

    Parameters
    ----------
    inner
        In lanes, the interior DOFs' indices in the full vectors. A negative one is skipped.
    outer
        In lanes, the other DOFs' indices in the skeleton's vectors.
    using
        The kernels.
    """

    def __init__(self, inner: Array, outer: Array, using: Kernels = kernels) -> None:
        batches, m, lanes = inner.shape
        n = outer.shape[1]
        self.columns = aligned((batches, triangle(m) + m * n, lanes))
        self._indices = (inner, outer)  # C gets only their addresses
        self._c = using.c
        self._arguments = (batches, m, n, self.columns.ctypes.data, inner.ctypes.data, outer.ctypes.data)

    def condense(self, b: Array, r: Array) -> None:
        """Compute r_B -= M_BI M_II^-1 b_I."""
        self._c.condense(*self._arguments, b, r)

    def recover(self, b: Array, y: Array, x: Array) -> None:
        """Compute x_I += M_II^-1 (b_I - M_IB y_B)."""
        self._c.recover(*self._arguments, b, y, x)

    def expand(self, x: Array, z: Array, r: Array, y: Array) -> None:
        """Multiply by what the Schur complement leaves out of M: [y_I; r_B] += C C^H [x_I; z_B]."""
        self._c.expand(*self._arguments, x, z, r, y)
