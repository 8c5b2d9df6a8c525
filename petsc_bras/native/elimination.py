"""Static condensation of general element matrices: the bindings of src/elimination.c."""

from typing import NamedTuple

import numpy as np

from .fronts import Piece
from .kernels import Array, aligned, in_lanes, kernels, triangle
from .plugin import EPSILON, SCALAR

#: A Schur complement counts as Hermitian if it is so to within this fraction of its norm.
ASYMMETRY = 20_000 * EPSILON


class Totals(NamedTuple):
    """The ghosted vectors that the elimination reads and adds to. See Totals in src/elimination.c."""

    row_scale: Array
    column_scale: Array
    diagonal: Array
    schur_squares: Array
    column_squares: Array
    row_squares: Array


class EliminatedCells:
    """The LU factors of some cells' interior blocks, and their Schur complements.

    To fill them, call `eliminate` for all batches in order.

    Parameters
    ----------
    order
        The order in which to take a cell's DOFs. It starts with the interior ones.
    rows
        For each cell, the indices of its DOFs in the operator's ghosted vectors, in that order. -1 stands for none.
    kept
        The same for its other DOFs, in the reduced system's ghosted vectors.
    spares
        The indices of the entries that those two kinds of vector have to spare.
    """

    def __init__(self, order: Array, rows: Array, kept: Array, spares: tuple[int, int]) -> None:
        lanes = kernels.lanes
        padding = ((0, -len(rows) % lanes), (0, 0))
        self.order = order.astype(np.int32)
        self.cell_count = len(rows)
        self.batches = -(-len(rows) // lanes)
        #: The numbers of kept and of interior DOFs in a cell.
        self.s = kept.shape[1]
        self.m = len(order) - self.s

        #: The kept DOFs in lanes, with -1 for none.
        self.index = np.zeros((self.batches, 0, lanes), np.int32)
        if self.s:
            self.index = in_lanes(np.pad(kept, padding, constant_values=-1))
        self._kept = np.where(self.index < 0, np.int32(spares[1]), self.index)

        rows = in_lanes(np.pad(rows, padding, constant_values=-1))
        interior = np.maximum(rows[:, : self.m], 0, order="C")
        rows[rows < 0] = spares[0]
        sizes = (triangle(self.m - 1) + self.s * self.m, triangle(self.m) + self.s * self.m, self.m)
        factors = [aligned((self.batches, size, lanes)) for size in sizes]

        # The fields of Cells in src/elimination.c.
        self._arrays = (self.order, rows, self._kept, interior, interior.copy(), *factors)
        self._struct = np.array([self.m, self.s, spares[0], *(array.ctypes.data for array in self._arrays)], np.int64)

        #: The lower triangles of the Schur complements, and of their adjoints unless those are the same.
        self.schur = aligned((self.batches, triangle(self.s), lanes))
        self.adjoint: Array | None = None
        #: The largest relative asymmetry that has been put down to rounding.
        self.asymmetry = 0.0
        self._is_hermitian = True

    def eliminate(self, span: slice, matrices: Array, units: Array, totals: Totals) -> Array:
        """Condense the matrices of the batches `span`, and return about the condition number of each interior block.

        `units` multiplies a cell's columns when pivots are compared.
        """
        if span.start == 0:
            self._is_hermitian = True
            self.asymmetry = 0.0

        schur = self.schur[span]
        adjoint = aligned(schur.shape) if self._is_hermitian or self.adjoint is None else self.adjoint[span]
        work = aligned((len(self.order) ** 2, kernels.lanes))
        measures = aligned((len(schur), 3, kernels.lanes))
        addresses = np.array([array.ctypes.data for array in totals], np.int64)
        given = np.ascontiguousarray(matrices, SCALAR)
        kernels.c.eliminate_cells(
            self._struct, addresses, span.start, span.stop, given, units.astype(SCALAR), work, schur, adjoint, measures
        )

        skew, size, condition = np.sqrt(np.abs(measures)).transpose(1, 0, 2).reshape(3, -1)
        is_finite = np.isfinite(size)
        if self._is_hermitian and is_finite.all():
            self._check_symmetry(span, adjoint, float((skew / np.where(size > 0, size, 1)).max()))
        return np.where(is_finite, condition, np.nan)

    def _check_symmetry(self, span: slice, adjoint: Array, asymmetry: float) -> None:
        """Start to keep the adjoints' triangles at the first batches that are not Hermitian."""
        if asymmetry <= ASYMMETRY:
            self.asymmetry = max(self.asymmetry, asymmetry)
            if span.stop == self.batches:
                self.adjoint = None
            return

        self._is_hermitian = False
        if self.adjoint is None:
            self.adjoint = aligned(self.schur.shape)
        self.adjoint[: span.start] = self.schur[: span.start]
        self.adjoint[span] = adjoint

    def negate(self) -> None:
        """Change the sign of the Schur complements."""
        np.negative(self.schur, out=self.schur)
        if self.adjoint is not None:
            np.negative(self.adjoint, out=self.adjoint)

    def piece(self) -> Piece:
        """Return the Schur complements, without a copy."""
        return Piece(self.index, self.schur, self.adjoint)

    def condense(self, f: Array, r: Array, *, adjoint: bool) -> None:
        """Add to the ghosted r what the load f on the interior DOFs leaves on the kept ones."""
        if self.m:
            kernels.c.condense_load(self._struct, self.batches, adjoint, f, r)

    def recover(self, y: Array, x: Array, *, adjoint: bool) -> None:
        """Add to x the interior DOFs for the load of the last `condense`, given the ghosted y on the kept ones."""
        if self.m:
            kernels.c.recover_interior(self._struct, self.batches, adjoint, y, x)

    def add_product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """Add the product of the Schur complements, or of their adjoints, with y to r. Both are ghosted."""
        triangles = [self.schur, self.schur if self.adjoint is None else self.adjoint]
        if adjoint:
            triangles.reverse()
        kernels.c.apply_triangles(self.batches, self.s, self._kept, *triangles, y, r)
