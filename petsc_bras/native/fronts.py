"""Multifrontal factorisation on one rank: the bindings of src/tree.c, src/fronts.c and src/substitute.c."""

import ctypes
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg.cython_blas
from scipy.sparse import csr_array

from .kernels import Array, Kernels, kernels, triangle
from .plugin import SCALAR


class Piece(NamedTuple):
    """Some cells of a matrix, in lanes."""

    #: Their DOFs, or -1 where there is none.
    dofs: Array
    #: The lower triangles of their blocks.
    lower: Array
    #: The lower triangles of the blocks' adjoints, or None if they are the same.
    adjoint: Array | None = None


def _struct(numbers: Sequence[int], arrays: Sequence[Array]) -> Array:
    """Return a C structure that has these integers, and then pointers to these arrays. The caller keeps them alive."""
    return np.array([*numbers, *(array.ctypes.data for array in arrays)], np.int64)


def _starts(lengths: Array) -> Array:
    """Return the offsets of consecutive blocks with these lengths, followed by their total."""
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(lengths, dtype=np.int64)])


@functools.cache
def _gemm() -> int:
    """Return the address of SciPy's BLAS function gemm for PETSc's kind of scalar."""
    name = {"f": "sgemm", "d": "dgemm", "F": "cgemm", "D": "zgemm"}[SCALAR.char]
    capsule = scipy.linalg.cython_blas.__pyx_capi__[name]

    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_name = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))
    return get_pointer(capsule, get_name(capsule))


def piece_table(pieces: Sequence[Piece], lanes: int) -> Array:
    """Return an array of Piece in src/fronts.h, with one row for each."""
    table = np.empty((len(pieces), 5), np.int64)
    for row, piece in enumerate(pieces):
        batches, n = piece.dofs.shape[:2]
        adjoint = piece.lower if piece.adjoint is None else piece.adjoint
        table[row] = _struct((batches * lanes, n), (piece.dofs, piece.lower, adjoint))
    return table


class Graph:
    """The graph of a matrix, whose vertices are supervariables: sets of DOFs with the same neighbours.

    Parameters
    ----------
    adjacency
        The vertices' neighbours.
    weights
        The number of DOFs of each vertex.
    private
        The number of vertices to eliminate. The others are kept.
    using
        The kernels.
    """

    def __init__(self, adjacency: csr_array, weights: Array, private: int, using: Kernels = kernels) -> None:
        self.weights = weights.astype(np.int32, copy=False)
        self.private = private
        self.kernels = using
        self._start = adjacency.indptr.astype(np.int32, copy=False)
        self._adjacent = adjacency.indices.astype(np.int32, copy=False)

    def ordered(self, order: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return Graph of src/tree.c for an order of the vertices, and the arrays that must outlive its use."""
        order = order.astype(np.int32)
        position = np.empty(len(order), np.int32)
        position[order] = np.arange(len(order), dtype=np.int32)
        arrays = (self._start, self._adjacent, self.weights, order, position)
        return _struct((len(order), self.private), arrays), arrays

    def widest_levels(self) -> Array:
        """Return the sums of w^2 and of w^3 over the components, where w estimates a component's largest separator."""
        size = len(self.weights)
        addresses = [array.ctypes.data for array in (self._start, self._adjacent, self.weights)]
        struct = np.array([size, 0, *addresses, 0, 0], np.int64)  # the search needs no order
        queue = np.empty(size, np.int32)
        seen = np.zeros(size, np.uint8)
        sums = np.zeros(2)
        self.kernels.c.widest_levels(struct, queue, seen, sums)
        return sums

    def fronts(self, order: Array, most: float) -> "Fronts | None":
        """Return the symbolic factorisation, or None if the factor would have more than `most` entries.

        `order` lists the vertices, and ends with those that are kept.
        """
        struct, _alive = self.ordered(order)
        private = self.private

        parent, below, key, *scratch = np.empty((5, len(order)), np.int32)
        fits = self.kernels.c.elimination_tree(struct, most, parent, below, key)
        if not fits:
            return None
        self.kernels.c.join_fronts(struct, parent, below, key, *scratch)

        # The steps of one front have the same key, and sorting by it puts the fronts in postorder.
        steps = np.argsort(key[:private], kind="stable")
        ends = np.flatnonzero(np.diff(key[steps], append=-1))
        last_steps = steps[ends]

        # The front of each step. The spare entry maps the parent -1 to itself.
        front = np.full(len(order) + 1, -1, np.int32)
        front[steps] = np.repeat(np.arange(len(ends), dtype=np.int32), np.diff(ends, prepend=-1))

        new_order = np.append(order[steps], order[private:])
        return Fronts(self, new_order, ends + 1, below[last_steps], front[parent[last_steps]])


class Fronts:
    """A symbolic factorisation, with the numeric factorisation and the substitutions on it: see src/fronts.h.

    Parameters
    ----------
    graph
        The matrix's graph.
    order
        Its vertices, front by front, and then those that are kept.
    ends
        Front s ends before the vertex order[ends[s]].
    below
        For each front, the number of rows below its pivots.
    parent
        For each front, its parent, or -1 for a root.
    """

    def __init__(self, graph: Graph, order: Array, ends: Array, below: Array, parent: Array) -> None:
        self.order = order
        self.parent = parent
        self._graph = graph
        self._ends = ends
        self._c = graph.kernels.c

        #: The first DOF of each vertex in `order`, followed by the number of all DOFs.
        self.first_of_step = _starts(graph.weights[order]).astype(np.int32)
        self._first = self.first_of_step[np.append(0, ends)]
        #: The number of DOFs that are eliminated.
        self.private = int(self._first[-1])
        #: The number of all DOFs.
        self.size = int(self.first_of_step[-1])

        pivots = np.diff(self._first).astype(np.int64)
        below = below.astype(np.int64)
        #: The number of each front's pivots.
        self.pivots = pivots
        #: The number of rows below them.
        self.below = below
        self._value_start = _starts(pivots * (pivots + 1) // 2 + pivots * below)
        self._row_start = _starts(below)
        #: The number of entries in one factor.
        self.entries = int(self._value_start[-1])
        #: The most rows in any front.
        self.widest = int((pivots + below).max(initial=0))

        # Each front pops its children's Schur complements from the stack, and pushes its own.
        pushed = below * (below + 1) // 2
        popped = np.bincount(parent + 1, pushed, len(parent) + 1)[1:].astype(np.int64)
        heights = np.cumsum(pushed - popped)
        self._stack_start = heights - pushed
        #: The most entries on the stack.
        self.stack = int(heights.max(initial=0))

    @functools.cached_property
    def _rows(self) -> Array:
        """The rows below each front's pivots. They are listed only when first needed."""
        struct, _alive = self._graph.ordered(self.order)
        count = len(self.parent)
        front = np.repeat(np.arange(count, dtype=np.int32), np.diff(self._ends, prepend=0))
        rows = np.empty(self._row_start[-1], np.int32)
        mark = np.full(count, -1, np.int32)
        self._c.front_rows(struct, self.first_of_step, front, self.parent, self._row_start.copy(), mark, rows)
        return rows

    @functools.cached_property
    def _struct(self) -> Array:
        """Fronts of src/fronts.h."""
        arrays = (self._first, self.parent, self._rows, self._row_start, self._value_start, self._stack_start)
        return _struct((len(self.parent), self.widest), arrays)

    def factorise(
        self, pieces: Sequence[Piece], position: Array, sides: int
    ) -> tuple[list[Array], Array | None, list[tuple[Array, list[Array]]]] | None:
        """Compute the numeric factorisation A = L V^H, or L D L^H with D = diag(+-1) if A is Hermitian.

        Parameters
        ----------
        pieces
            The cells whose sum is A.
        position
            The place of each of the pieces' DOFs in the elimination.
        sides
            1 if A is Hermitian, and otherwise 2.

        Returns
        -------
        tuple or None
            The factor of each side; D, or None if it is the identity; and, for each root with rows below its pivots,
            those rows and each side's triangle of its Schur complement. None if a pivot is unusable.
        """
        count = len(self.parent)
        lanes = self._graph.kernels.lanes
        table = piece_table(pieces, lanes)
        cells = table[:, 0].sum()

        # The arrays of Work in src/fronts.c, which explains them.
        front_of = np.full(self.size, -1, np.int32)
        front_of[: self.private] = np.repeat(np.arange(count, dtype=np.int32), self.pivots)
        head = np.full(count, -1, np.int32)
        next_cell = np.zeros(cells, np.int32)
        place = np.zeros(self.size, np.int32)
        waiting = np.zeros(count, np.int32)
        signs = np.ones(self.private, np.int8)
        dense = [np.empty(self.widest**2, SCALAR) for _ in range(2)]  # A definite matrix never touches the second.
        stack = [np.empty(self.stack, SCALAR) for _ in range(sides)]
        factors = [np.empty(self.entries + lanes, SCALAR) for _ in range(sides)]
        for factor in factors:
            factor[-lanes:] = 0

        arrays = [position, front_of, head, next_cell, place, waiting, signs]
        for buffers in (dense, stack, factors):
            arrays += [buffers[0], buffers[-1]]  # C has two pointers even for one side
        work = _struct((sides, len(table), table.ctypes.data, _gemm()), arrays)
        succeeded = self._c.factorise(self._struct, work)
        if not succeeded:
            return None
        return factors, signs if (signs < 0).any() else None, self._root_schur_complements(stack)

    def _root_schur_complements(self, stack: list[Array]) -> list[tuple[Array, list[Array]]]:
        """Return the rows, and each side's triangle, of the Schur complements that remain on the stack."""
        complements = []
        for root in np.flatnonzero((self.parent < 0) & (self.below > 0)):
            n = self.below[root]
            rows = self._rows[self._row_start[root] :][:n]
            triangles = [side[self._stack_start[root] :][: triangle(n)] for side in stack]
            complements.append((rows, triangles))
        return complements

    def vectors(self) -> tuple[Array, Array]:
        """Return a new vector x and a buffer t for the substitutions, with the spare entries that those need."""
        spare = 2 * self._graph.kernels.lanes
        return np.zeros(self.size + spare, SCALAR), np.zeros(self.widest + spare, SCALAR)

    def forward(self, factor: Array, x: Array, t: Array) -> None:
        """Compute x = L^-1 x on the eliminated DOFs. The others get the right-hand side of their Schur complement."""
        self._c.substitute_forward(self._struct, factor, x, t)

    def backward(self, factor: Array, x: Array, t: Array) -> None:
        """Compute x = V^-H x on the eliminated DOFs, given the solution on the others."""
        self._c.substitute_backward(self._struct, factor, x, t)
