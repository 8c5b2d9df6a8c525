"""Bindings of the hot loops, and the choice of their instruction set.

The kernels process cells in batches, one cell to a SIMD lane. An array "in lanes" has the shape
(batches, entries, lanes): see src/lanes.h.
"""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import build, plugin
from .library import Library
from .plugin import SCALAR

Array = NDArray[Any]
#: PETSc's kind of scalar, real or complex, in single precision.
SINGLE = np.dtype(np.complex64 if SCALAR.kind == "c" else np.float32)
#: In bytes.
CACHE_LINE = 64


def aligned(shape: tuple[int, ...], dtype: DTypeLike = SCALAR, *, zero: bool = False) -> Array:
    """Return a new array that starts on a cache line. It is uninitialised unless `zero` is set."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    allocate = np.zeros if zero else np.empty
    raw = allocate(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def triangle(n: int) -> int:
    """Return the number of entries in the lower triangle of an n by n matrix."""
    return n * (n + 1) // 2


class Kernels:
    """The hot loops, as compiled for one instruction set.

    The attribute `c` has all the C functions. The methods wrap some of src/factor.c and src/vectors.c, and allocate
    their outputs. Matrices are in lanes, as lower triangles by rows, unless a method says otherwise.
    """

    def __init__(self, instruction_set: str) -> None:
        self.instruction_set = instruction_set
        self.c = Library(plugin.FOLDER / build.kernel_file(instruction_set))
        self.lanes: int = self.c.lanes()

    def _outputs(self, batches: int, *entries: int) -> list[Array]:
        """Return a new array in lanes for each number of entries."""
        return [aligned((batches, size, self.lanes)) for size in entries]

    def pack(self, matrices: Array, order: Array, dropped: Array | None) -> tuple[Array, Array, Array]:
        """Convert Hermitian element matrices to lower triangles in lanes.

        Parameters
        ----------
        matrices
            Full matrices, cell by cell, for whole batches of cells.
        order
            The order (int32) in which to take a cell's DOFs.
        dropped
            Flags in lanes, in that order, for the DOFs that get the row and column of the identity.

        Returns
        -------
        tuple
            The triangles, their diagonals, and each cell's squared distance from being Hermitian.
        """
        batches = len(matrices) // self.lanes
        n = len(order)
        packed, diagonal, skew = self._outputs(batches, triangle(n), n, 1)
        self.c.pack(batches, n, np.ascontiguousarray(matrices, SCALAR), order, dropped, packed, diagonal, skew)
        return packed, diagonal, skew.real.ravel()

    def eliminate(self, packed: Array, m: int, n: int) -> tuple[Array, Array, Array]:
        """Eliminate the first m of each cell's m + n DOFs. This overwrites `packed`.

        Returns
        -------
        tuple
            The first m Cholesky columns, the n by n Schur complements, and each cell's growth: the sum of
            A_ii / pivot_i.
        """
        columns, schur, growth = self._outputs(len(packed), triangle(m) + m * n, triangle(n), 1)
        self.c.eliminate(len(packed), m + n, m, packed, columns, schur, growth)
        return columns, schur, growth.real.ravel()

    def invert(self, packed: Array, diagonal: Array, weight: Array) -> tuple[Array, Array]:
        """Return L diag(weight) with L^H L = A^-1, and each cell's growth: the sum of diagonal_i (A^-1)_ii."""
        factor, growth = self._outputs(len(packed), packed.shape[1], 1)
        self.c.invert(len(packed), weight.shape[1], packed, diagonal, weight, factor, growth)
        return factor, growth.real.ravel()

    def gram(self, factor: Array, n: int) -> Array:
        """Return L^H L for the n by n triangular factors L."""
        product = aligned(factor.shape)
        self.c.gram(len(factor), n, factor, product)
        return product

    def fit(self, packed: Array, n: int, shared: Array, pivots: Array) -> tuple[Array, Array]:
        """Return each cell's coefficients of the shared matrices, and its squared distance from their span."""
        coefficients, misfit = self._outputs(len(packed), len(pivots), 1)
        self.c.fit(len(packed), n, len(pivots), packed, shared, pivots, coefficients, misfit)
        return coefficients, misfit.real.ravel()

    def accumulate(self, index: Array, values: Array | None, total: Array) -> None:
        """Add `values`, or ones if that is None, to total[index]. Negative indices are skipped."""
        self.c.accumulate(index.size, index, values, total)

    def take(self, index: Array, x: Array, y: Array) -> None:
        """Set y = x[index]."""
        self.c.take(len(index), index, x, y)

    def checksum(self, array: Array) -> int:
        """Return a 64-bit hash of an array's bytes."""
        return self.c.checksum(array.nbytes // 4, np.ascontiguousarray(array))


def available() -> list[str]:
    """Return the instruction sets that were compiled and that this processor has, best first."""
    compiled = [name for name in build.INSTRUCTION_SETS if (plugin.FOLDER / build.kernel_file(name)).is_file()]
    return [name for name in compiled if plugin.supports(name)]


def _choose_instruction_set() -> str:
    """Return the instruction set that PETSC_BRAS_ISA names, or else the best that is available."""
    choices = available()
    choice = os.environ.get("PETSC_BRAS_ISA")
    if not choice:
        return choices[0]
    if choice not in choices:
        raise ImportError(f"PETSC_BRAS_ISA is {choice!r}, but this processor runs only: {', '.join(choices)}")
    return choice


kernels = Kernels(_choose_instruction_set())


def in_lanes(values: Array) -> Array:
    """Return in lanes an array of shape (cells, entries), for whole batches of cells."""
    return np.ascontiguousarray(values.reshape(-1, kernels.lanes, values.shape[1]).transpose(0, 2, 1))


def by_cell(values: Array) -> Array:
    """Return an array in lanes with the shape (cells, entries). This is the inverse of `in_lanes`."""
    return values.transpose(0, 2, 1).reshape(len(values) * kernels.lanes, values.shape[1])
