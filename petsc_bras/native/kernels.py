"""Bindings of the hot loops. Arrays "in lanes" have shape (batches, entries, lanes): see src/lanes.h."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import build, plugin
from .library import Library
from .plugin import SCALAR

Array = NDArray[Any]
SINGLE = np.dtype(np.complex64 if SCALAR.kind == "c" else np.float32)
CACHE_LINE = 64


def aligned(shape: tuple[int, ...], dtype: DTypeLike = SCALAR, *, zero: bool = False) -> Array:
    """An array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zero else np.empty)(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def triangle(n: int) -> int:
    return n * (n + 1) // 2


class Kernels:
    """The hot loops, as compiled for one instruction set."""

    def __init__(self, instruction_set: str) -> None:
        self.instruction_set = instruction_set
        self.c = Library(plugin.FOLDER / build.kernel_file(instruction_set))
        self.lanes: int = self.c.lanes()

    def _outputs(self, batches: int, *entries: int) -> list[Array]:
        return [aligned((batches, size, self.lanes)) for size in entries]

    def pack(self, matrices: Array, order: Array, dropped: Array | None) -> tuple[Array, Array, Array]:
        """The lower triangles in lanes, their diagonals, and each cell's squared distance from Hermitian."""
        batches, n = len(matrices) // self.lanes, len(order)
        packed, diagonal, skew = self._outputs(batches, triangle(n), n, 1)
        self.c.pack(batches, n, np.ascontiguousarray(matrices, SCALAR), order, dropped, packed, diagonal, skew)
        return packed, diagonal, skew.real.ravel()

    def eliminate(self, packed: Array, m: int, n: int) -> tuple[Array, Array, Array]:
        """The first m Cholesky columns, the n by n Schur complements and the growth. Overwrites `packed`."""
        columns, schur, growth = self._outputs(len(packed), triangle(m) + m * n, triangle(n), 1)
        self.c.eliminate(len(packed), m + n, m, packed, columns, schur, growth)
        return columns, schur, growth.real.ravel()

    def invert(self, packed: Array, diagonal: Array, weight: Array) -> tuple[Array, Array]:
        """L diag(weight) with L^H L = A^-1, and the growth: the sum of diagonal_i (A^-1)_ii."""
        factor, growth = self._outputs(len(packed), packed.shape[1], 1)
        self.c.invert(len(packed), weight.shape[1], packed, diagonal, weight, factor, growth)
        return factor, growth.real.ravel()

    def gram(self, factor: Array, n: int) -> Array:
        product = aligned(factor.shape)
        self.c.gram(len(factor), n, factor, product)
        return product

    def fit(self, packed: Array, n: int, shared: Array, pivots: Array) -> tuple[Array, Array]:
        """Each cell's coefficients of the shared matrices, and its squared distance from their span."""
        coefficients, misfit = self._outputs(len(packed), len(pivots), 1)
        self.c.fit(len(packed), n, len(pivots), packed, shared, pivots, coefficients, misfit)
        return coefficients, misfit.real.ravel()

    def accumulate(self, index: Array, values: Array | None, total: Array) -> None:
        self.c.accumulate(index.size, index, values, total)

    def take(self, index: Array, x: Array, y: Array) -> None:
        self.c.take(len(index), index, x, y)

    def checksum(self, array: Array) -> int:
        return self.c.checksum(array.nbytes // 4, np.ascontiguousarray(array))


def available() -> list[str]:
    """The instruction sets that were compiled and that this processor has, best first."""
    compiled = [name for name in build.INSTRUCTION_SETS if (plugin.FOLDER / build.kernel_file(name)).is_file()]
    return [name for name in compiled if plugin.supports(name)]


def _choose() -> str:
    choices = available()
    choice = os.environ.get("PETSC_BRAS_ISA") or choices[0]
    if choice not in choices:
        raise ImportError(f"PETSC_BRAS_ISA is {choice!r}, but this processor runs only: {', '.join(choices)}")
    return choice


kernels = Kernels(_choose())


def in_lanes(values: Array) -> Array:
    """From (cells, entries), for whole batches of cells."""
    return np.ascontiguousarray(values.reshape(-1, kernels.lanes, values.shape[1]).transpose(0, 2, 1))


def by_cell(values: Array) -> Array:
    """The inverse of `in_lanes`."""
    return values.transpose(0, 2, 1).reshape(len(values) * kernels.lanes, values.shape[1])
