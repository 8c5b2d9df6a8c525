"""Bindings of src/tree.c, src/fronts.c and src/substitute.c."""

import ctypes
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg.cython_blas
from scipy.sparse import csr_array

from .kernels import Array, Kernels, kernels
from .plugin import SCALAR


class Piece(NamedTuple):
    """Some cells of a matrix, in lanes: their DOFs or -1, and the lower triangles of their blocks.

    `adjoint` has those of the blocks' adjoints, or is None if they are the same.
    """

    dofs: Array
    lower: Array
    adjoint: Array | None = None


def _struct(numbers: Sequence[int], arrays: Sequence[Array]) -> Array:
    return np.array([*numbers, *(array.ctypes.data for array in arrays)], np.int64)


def _starts(lengths: Array) -> Array:
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(lengths, dtype=np.int64)])


@functools.cache
def _gemm() -> int:
    """The address of SciPy's."""
    capsule = scipy.linalg.cython_blas.__pyx_capi__[dict(zip("fdFD", "sdcz", strict=True))[SCALAR.char] + "gemm"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule))


class Graph:
    """Vertices that stand for `weights` DOFs each. Only `private` of them are ever eliminated."""

    def __init__(self, adjacency: csr_array, weights: Array, private: int, using: Kernels = kernels) -> None:
        self._arrays = [array.astype(np.int32, copy=False) for array in (adjacency.indptr, adjacency.indices, weights)]
        self.weights, self.private, self.kernels = self._arrays[2], private, using

    def ordered(self, order: Array) -> tuple[Array, tuple[Array, ...]]:
        """Graph in src/tree.c, and the arrays that it points to."""
        order, position = order.astype(np.int32), np.empty(len(order), np.int32)
        position[order] = np.arange(len(order), dtype=np.int32)
        return _struct((len(order), self.private), arrays := (*self._arrays, order, position)), arrays

    def widest_levels(self) -> Array:
        size, sums = len(self.weights), np.zeros(2)
        struct = _struct((size, 0, *(array.ctypes.data for array in self._arrays), 0, 0), ())
        self.kernels.c.widest_levels(struct, np.empty(size, np.int32), np.zeros(size, np.uint8), sums)
        return sums

    def fronts(self, order: Array, most: float) -> "Fronts | None":
        """For an order of the vertices that ends with those that are kept. None if it has over `most` entries."""
        (struct, _arrays), private = self.ordered(order), self.private
        parent, below, key, *scratch = np.empty((5, len(order)), np.int32)
        if not self.kernels.c.elimination_tree(struct, most, parent, below, key):
            return None
        self.kernels.c.join_fronts(struct, parent, below, key, *scratch)
        steps = np.argsort(key[:private], kind="stable")
        ends = np.flatnonzero(np.diff(key[steps], append=-1))
        front, last = np.full(len(order) + 1, -1, np.int32), steps[ends]
        front[steps] = np.repeat(np.arange(len(ends), dtype=np.int32), np.diff(ends, prepend=-1))
        return Fronts(self, np.append(order[steps], order[private:]), ends + 1, below[last], front[parent[last]])


class Fronts:
    """See src/fronts.h. Front s ends before the vertex order[ends[s]]. Its rows are listed when first needed."""

    def __init__(self, graph: Graph, order: Array, ends: Array, below: Array, parent: Array) -> None:
        self._graph, self.order, self._ends, self.parent, self._c = graph, order, ends, parent, graph.kernels.c
        self.first_of_step = _starts(graph.weights[order]).astype(np.int32)
        self._first = self.first_of_step[np.append(0, ends)]
        #: Of each front.
        self.pivots, self.below = pivots, below = np.diff(self._first).astype(np.int64), below.astype(np.int64)
        self._value_start, self._row_start = _starts(pivots * (pivots + 1) // 2 + pivots * below), _starts(below)
        pushed = below * (below + 1) // 2
        popped = np.bincount(parent + 1, pushed, len(parent) + 1)[1:].astype(np.int64)
        heights = np.cumsum(pushed - popped)
        self._stack_start, self.stack = heights - pushed, int(heights.max(initial=0))
        self.entries, self.widest = int(self._value_start[-1]), int((pivots + below).max(initial=0))
        #: The DOFs that are eliminated, and all of them.
        self.private, self.size = int(self._first[-1]), int(self.first_of_step[-1])

    @functools.cached_property
    def _rows(self) -> Array:
        (struct, _arrays), count = self._graph.ordered(self.order), len(self.parent)
        front = np.repeat(np.arange(count, dtype=np.int32), np.diff(self._ends, prepend=0))
        rows, mark = np.empty(self._row_start[-1], np.int32), np.full(count, -1, np.int32)
        self._c.front_rows(struct, self.first_of_step, front, self.parent, self._row_start.copy(), mark, rows)
        return rows

    @functools.cached_property
    def _struct(self) -> Array:
        arrays = self._first, self.parent, self._rows, self._row_start, self._value_start, self._stack_start
        return _struct((len(self.parent), self.widest), arrays)

    def factorise(
        self, pieces: Sequence[Piece], position: Array, sides: int
    ) -> tuple[list[Array], list[tuple[Array, list[Array]]]] | None:
        """L and perhaps V; and for each root its rows, and its Schur complement's sides. None at an unusable pivot.

        `position` gives the place of each of the pieces' DOFs in the elimination.
        """
        count, lanes = len(self.parent), self._graph.kernels.lanes
        rows = [
            _struct(
                (len(p.dofs) * lanes, p.dofs.shape[1]),
                (p.dofs, p.lower, p.lower if p.adjoint is None else p.adjoint),
            )
            for p in pieces
        ]
        table, front_of = np.array(rows, np.int64).reshape(-1, 5), np.full(self.size, -1, np.int32)
        front_of[: self.private] = np.repeat(np.arange(count, dtype=np.int32), self.pivots)
        lists = np.full(count, -1, np.int32), *(np.zeros(n, np.int32) for n in (table[:, 0].sum(), self.size, count))
        dense, stack, factors = (
            [np.empty(size, SCALAR) for _ in range(sides)]
            for size in (self.widest**2, self.stack, self.entries + lanes)
        )
        for factor in factors:
            factor[-lanes:] = 0
        arrays = position, front_of, *lists, *(some[k] for some in (dense, stack, factors) for k in (0, -1))
        if not self._c.factorise(self._struct, _struct((sides, len(table), table.ctypes.data, _gemm()), arrays)):
            return None
        return factors, [
            (self._rows[self._row_start[s] :][:n], [side[self._stack_start[s] :][: n * (n + 1) // 2] for side in stack])
            for s in np.flatnonzero((self.parent < 0) & (self.below > 0))
            for n in [self.below[s]]
        ]

    def vectors(self) -> tuple[Array, Array]:
        """x and t of src/substitute.c."""
        spare = 2 * self._graph.kernels.lanes
        return np.zeros(self.size + spare, SCALAR), np.zeros(self.widest + spare, SCALAR)

    def forward(self, factor: Array, x: Array, t: Array) -> None:
        self._c.substitute_forward(self._struct, factor, x, t)

    def backward(self, factor: Array, x: Array, t: Array) -> None:
        self._c.substitute_backward(self._struct, factor, x, t)
