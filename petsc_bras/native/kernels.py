"""Bindings of the hot loops. Arrays "in lanes" have shape (batches, entries, lanes): see src/lanes.h."""

import ctypes
import math
import os
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import build, plugin
from .plugin import SCALAR

Array = NDArray[Any]
SINGLE = np.dtype(np.complex64 if SCALAR.kind == "c" else np.float32)
CACHE_LINE = 64
_COUNT, _POINTER, _REAL = ctypes.c_int64, ctypes.c_void_p, ctypes.c_double


def aligned(shape: tuple[int, ...], dtype: DTypeLike = SCALAR, *, zero: bool = False) -> Array:
    """An array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zero else np.empty)(size + CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)


def triangle(n: int) -> int:
    return n * (n + 1) // 2


def address(array: Array | None) -> int | None:
    if array is not None and not array.flags.c_contiguous:
        raise ValueError("the kernels need contiguous arrays")
    return None if array is None else array.ctypes.data


class Kernels:
    """The hot loops, as compiled for one instruction set."""

    def __init__(self, instruction_set: str) -> None:
        self.instruction_set = instruction_set
        self.library = c = ctypes.CDLL(str(plugin.FOLDER / build.kernel_file(instruction_set)))
        self.lanes: int = c.lanes()
        for apply in (c.apply_blocks, c.apply_rows):
            apply.argtypes = [_POINTER, _COUNT, _COUNT, _POINTER, _POINTER]
        for real in (c.apply_blocks, c.apply_rows, c.update_residual, c.update_merged, c.dot, c.weighted_square):
            real.restype = _REAL
        c.checksum.restype = ctypes.c_uint64

    def call(self, name: str, *arguments: int | float | Array | None) -> Any:
        return getattr(self.library, name)(*[
            _COUNT(a) if isinstance(a, int) else _REAL(a) if isinstance(a, float) else _POINTER(address(a))
            for a in arguments
        ])  # fmt: skip

    def pointer(self, name: str) -> int:
        return ctypes.cast(getattr(self.library, name), _POINTER).value or 0

    def _outputs(self, batches: int, *entries: int) -> list[Array]:
        return [aligned((batches, size, self.lanes)) for size in entries]

    def pack(self, matrices: Array, order: Array, dropped: Array | None) -> tuple[Array, Array, Array]:
        """The lower triangles in lanes, their diagonals, and each cell's squared distance from Hermitian."""
        batches, n = len(matrices) // self.lanes, len(order)
        packed, diagonal, skew = self._outputs(batches, triangle(n), n, 1)
        self.call("pack", batches, n, np.ascontiguousarray(matrices, SCALAR), order, dropped, packed, diagonal, skew)
        return packed, diagonal, skew.real.ravel()

    def eliminate(self, packed: Array, m: int, n: int) -> tuple[Array, Array, Array]:
        """The first m Cholesky columns, the n by n Schur complements and the growth. Overwrites `packed`."""
        columns, schur, growth = self._outputs(len(packed), triangle(m) + m * n, triangle(n), 1)
        self.call("eliminate", len(packed), m + n, m, packed, columns, schur, growth)
        return columns, schur, growth.real.ravel()

    def invert(self, packed: Array, diagonal: Array, weight: Array) -> tuple[Array, Array]:
        """L diag(weight) with L^H L = A^-1, and the growth: the sum of diagonal_i (A^-1)_ii."""
        factor, growth = self._outputs(len(packed), packed.shape[1], 1)
        self.call("invert", len(packed), weight.shape[1], packed, diagonal, weight, factor, growth)
        return factor, growth.real.ravel()

    def gram(self, factor: Array, n: int) -> Array:
        product = aligned(factor.shape)
        self.call("gram", len(factor), n, factor, product)
        return product

    def fit(self, packed: Array, n: int, shared: Array, pivots: Array) -> tuple[Array, Array]:
        """Each cell's coefficients of the shared matrices, and its squared distance from their span."""
        coefficients, misfit = self._outputs(len(packed), len(pivots), 1)
        self.call("fit", len(packed), n, len(pivots), packed, shared, pivots, coefficients, misfit)
        return coefficients, misfit.real.ravel()

    def accumulate(self, index: Array, values: Array | None, total: Array) -> None:
        self.call("accumulate", index.size, index, values, total)

    def take(self, index: Array, x: Array, y: Array) -> None:
        self.call("take", len(index), index, x, y)

    def weighted_square(self, weights: Array, x: Array) -> float:
        return self.call("weighted_square", len(x), weights, x)

    def checksum(self, array: Array) -> int:
        return self.call("checksum", array.nbytes // 4, np.ascontiguousarray(array))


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
