"""Bindings of src/cell_inverses.c."""

from typing import NamedTuple

import numpy as np

from .kernels import Array, Kernels, aligned, kernels, triangle
from .plugin import INDEX, SCALAR


class Fields(NamedTuple):
    """What the cells of a group have in common, for each of their DOFs: see Cells in src/cell_inverses.c."""

    second: Array
    factors: Array
    units: Array
    constant: Array


class Inverted(NamedTuple):
    """Of some batches: three arrays in lanes, and two with a number for each cell."""

    skew: Array
    norms: Array
    modes: Array
    asymmetry: Array
    norm: Array


class CellInverses:
    """The inverses of a class of cells. `rows`, `traces` and `signs` are in lanes."""

    def __init__(self, order: Array, rows: Array, traces: Array, signs: Array, using: Kernels = kernels) -> None:
        (self.batches, self.n, self._lanes), self.m = rows.shape, traces.shape[1]
        self.rows, self.traces, self.signs, self._c = rows, traces, signs, using.c
        self._indices = order.astype(np.int32), rows, traces, signs
        self.hermitian = aligned((self.batches, triangle(self.n), self._lanes))
        self.weights = aligned(traces.shape)
        self.skew: Array | None = None

    def start(self, fields: Fields) -> None:
        """Begin a new fill."""
        self._fields = fields.second.astype(np.uint8), *(values.astype(SCALAR) for values in fields[1:])
        addresses = (array.ctypes.data for array in (*self._indices, *self._fields, self.weights, self.hermitian))
        self._struct, self.skew = np.array([self.n, self.m, *addresses, 0], np.int64), None

    def invert(self, span: slice, matrices: Array, dropped: Array) -> Inverted:
        """Keeps the Hermitian part. `dropped` flags the constrained DOFs of these batches, in lanes."""
        count, n, lanes = span.stop - span.start, self.n, self._lanes
        work, measures = aligned((n, n + lanes)), np.empty((count * lanes, 2))
        skew, norms, modes = (aligned((count, entries, lanes)) for entries in (triangle(n), 2 * n, self.m))
        given = np.ascontiguousarray(matrices, SCALAR)
        self._c.hybrid_invert(self._struct, span.start, span.stop, given, dropped, work, skew, norms, modes, measures)
        return Inverted(skew, norms, modes, *measures.T)

    def diagonals(self, span: slice) -> Array:
        """The sizes of the inverses' diagonal entries, where there is a trace."""
        places = [triangle(i + 1) - 1 for i in range(self.m)]
        return np.abs(self.hermitian[span][:, places] * self.signs[span]).astype(SCALAR, order="C")

    def keep_skew(self, span: slice, values: Array) -> None:
        if self.skew is None:
            self.skew = aligned(self.hermitian.shape, zero=True)
            self._struct[-1] = self.skew.ctypes.data
        self.skew[span] = values

    def apply(self, f: Array | None, y: Array | None, r: Array | None, x: Array | None, *, adjoint: bool) -> None:
        self._c.hybrid_apply(self._struct, self.batches, adjoint, f, y, r, x)

    def shares(self, span: slice, modes: Array, facet: Array, sums: Array) -> Array:
        shares = aligned((len(modes), triangle(self.m), self._lanes))
        self._c.hybrid_shares(self._struct, span.start, span.stop, modes, facet, sums.shape[1] - 2, shares, sums)
        return shares

    def galerkin(self, span: slice, z: Array, cells: Array, size: int) -> tuple[Array, Array]:
        """For each cell its `size` columns, padded with -1, and its block, flattened."""
        count = (span.stop - span.start) * self._lanes
        columns, blocks = np.full((count, size), -1, INDEX), np.zeros((count, size * size), SCALAR)
        self._c.hybrid_galerkin(self._struct, span.start, span.stop, z, cells, size, columns, blocks)
        return columns, blocks
