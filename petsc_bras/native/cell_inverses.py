"""The inverses of element matrices, for hybridisation: the bindings of src/cell_inverses.c.

The notation is that of the C: G_K is the inverse in cell K, C the constraint matrix, and H = C G C^T.
"""

from typing import NamedTuple

import numpy as np

from .kernels import Array, Kernels, aligned, kernels, triangle
from .plugin import INDEX, SCALAR


class Fields(NamedTuple):
    """Data that all cells of a group have in common. Each array has an entry for each DOF of a cell."""

    #: Whether the DOF is in the second field, which has no traces.
    second: Array
    #: The element matrix is inverted with its rows times these ...
    factors: Array
    #: ... and its columns times these.
    units: Array
    #: The function 1 in the second field.
    constant: Array


class Inverted(NamedTuple):
    """The by-products of inverting some batches of cells."""

    #: In lanes, the triangles of the inverses' skew-Hermitian parts.
    skew: Array
    #: In lanes, the squared norms of the given matrices' columns, and then of their rows.
    norms: Array
    #: In lanes, C A_K times the constant function of the second field.
    modes: Array
    #: For each cell after equilibration, the largest entry of A_K - A_K^H.
    asymmetry: Array
    #: For each cell after equilibration, the maximum norm of the inverse.
    norm: Array


class CellInverses:
    """The inverses of some cells' matrices. To fill them, call `start` and then `invert` for all batches.

    Parameters
    ----------
    order
        The order in which to take a cell's n DOFs. It starts with the m that can have a trace.
    rows
        In lanes, the DOFs' indices in the operator's vectors.
    traces
        In lanes, the first m DOFs' indices in the trace vectors.
    signs
        In lanes, their entries of C (int8), which are 0 where there is no trace.
    using
        The kernels.
    """

    def __init__(self, order: Array, rows: Array, traces: Array, signs: Array, using: Kernels = kernels) -> None:
        self.batches, self.n, self._lanes = rows.shape
        self.m = traces.shape[1]
        self.rows = rows
        self.traces = traces
        self.signs = signs
        self._c = using.c
        self._indices = (order.astype(np.int32), rows, traces, signs)

        #: The triangles of the inverses' Hermitian parts, and of their skew-Hermitian parts unless those are zero.
        self.hermitian = aligned((self.batches, triangle(self.n), self._lanes))
        self.skew: Array | None = None
        #: Each copy's share of its DOF. The caller fills this in.
        self.weights = aligned(traces.shape)

    def start(self, fields: Fields) -> None:
        """Prepare to invert new matrices."""
        self.skew = None
        self._fields = (
            fields.second.astype(np.uint8),
            fields.factors.astype(SCALAR),
            fields.units.astype(SCALAR),
            fields.constant.astype(SCALAR),
        )
        # The fields of Cells in src/cell_inverses.c. The last is `skew`.
        addresses = [array.ctypes.data for array in (*self._indices, *self._fields, self.weights, self.hermitian)]
        self._struct = np.array([self.n, self.m, *addresses, 0], np.int64)

    def invert(self, span: slice, matrices: Array, dropped: Array) -> Inverted:
        """Invert the matrices of the batches `span`, given cell by cell, and keep the Hermitian parts.

        `dropped` flags the constrained DOFs of these batches, in lanes.
        """
        batches = span.stop - span.start
        n = self.n
        lanes = self._lanes

        work = aligned((n, n + lanes))
        skew = aligned((batches, triangle(n), lanes))
        norms = aligned((batches, 2 * n, lanes))
        modes = aligned((batches, self.m, lanes))
        measures = np.empty((batches * lanes, 2))
        given = np.ascontiguousarray(matrices, SCALAR)
        self._c.hybrid_invert(self._struct, span.start, span.stop, given, dropped, work, skew, norms, modes, measures)
        return Inverted(skew, norms, modes, asymmetry=measures[:, 0], norm=measures[:, 1])

    def diagonals(self, span: slice) -> Array:
        """Return the magnitudes of the inverses' first m diagonal entries, with 0 where there is no trace."""
        places = [triangle(i + 1) - 1 for i in range(self.m)]
        return np.abs(self.hermitian[span][:, places] * self.signs[span]).astype(SCALAR, order="C")

    def keep_skew(self, span: slice, values: Array) -> None:
        """Store the skew-Hermitian parts of the batches `span`. Those that are never stored count as zero."""
        if self.skew is None:
            self.skew = aligned(self.hermitian.shape, zero=True)
            self._struct[-1] = self.skew.ctypes.data
        self.skew[span] = values

    def apply(self, f: Array | None, y: Array | None, r: Array | None, x: Array | None, *, adjoint: bool) -> None:
        """Solve the cells' systems for the load f and the traces y. Add the jumps to r, and the solution to x.

        Any of the four may be None, but x needs f. See hybrid_apply() in src/cell_inverses.c.
        """
        self._c.hybrid_apply(self._struct, self.batches, adjoint, f, y, r, x)

    def shares(self, span: slice, modes: Array, facet: Array, sums: Array) -> Array:
        """Return the Hermitian parts of the cells' shares of H, and add to `sums` as hybrid_shares() describes."""
        shares = aligned((len(modes), triangle(self.m), self._lanes))
        self._c.hybrid_shares(self._struct, span.start, span.stop, modes, facet, sums.shape[1] - 2, shares, sums)
        return shares


def galerkin_blocks(
    traces: Array, signs: Array, triangles: Array, z: Array, cells: Array, size: int, *, has_signs: bool
) -> tuple[Array, Array]:
    """Return each cell's share of Z^H H Z: its `size` columns, padded with -1, and its block, flattened.

    See trace_galerkin() in src/cell_inverses.c.
    """
    batches, m, lanes = traces.shape
    columns = np.full((batches * lanes, size), -1, INDEX)
    blocks = np.zeros((batches * lanes, size * size), SCALAR)
    stride = triangles.shape[1]
    kernels.c.trace_galerkin(batches, m, traces, signs, triangles, stride, has_signs, z, cells, size, columns, blocks)
    return columns, blocks
