"""The graph of a reduced system's supervariables, and its orderings.

A supervariable is a run of DOFs that lie in the same cells, such as those of one edge. They are eliminated together.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...core.errors import reserve, together
from ...core.inner import destroy
from ...core.numbering import Numbering
from ...native.fronts import Fronts, Graph
from ...native.kernels import Array, by_cell, kernels
from ...native.plugin import INDEX, SCALAR
from .forecast import FactorCounts

#: PETSc's name of an ordering that is quick to find. Without that package there is PETSc's own "nd".
MINIMUM_DEGREE = "amd" if PETSc.Sys.hasExternalPackage("amd") else "nd"
#: The same for an ordering that is good on large 3D meshes.
DISSECTION = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else MINIMUM_DEGREE
#: A bound on the bytes that making and using a halo takes, for each DOF.
HALO_BYTES = 16 * SCALAR.itemsize


def _cell_keys(numbering: Numbering, indices: Sequence[Array]) -> Array:
    """Return a ghosted array that is equal on DOFs in the same cells, and zero on those in none of this rank's."""
    rng = np.random.default_rng(0)
    keys = numbering.zeros()
    for index in indices:
        # Sums of such whole numbers are exact.
        draws = rng.integers(1, 2**45, (len(index), 1, kernels.lanes)).astype(SCALAR)
        kernels.accumulate(index, np.repeat(draws, index.shape[1], axis=1), keys)
    return keys.real


def _adjacency(cells: Sequence[Array], size: int) -> csr_array:
    """Return the graph, with its diagonal. Each array has a row of vertices, or of -1, for each cell."""
    columns = np.concatenate([np.zeros(0, np.int32), *(vertices[vertices >= 0] for vertices in cells)])
    lengths = np.concatenate([[0], *((vertices >= 0).sum(axis=1) for vertices in cells)])
    starts = np.cumsum(lengths).astype(np.int32)
    incidence = csr_array((np.ones(len(columns), bool), columns, starts), (len(starts) - 1, size))

    adjacency = incidence.T.tocsr() @ incidence
    if np.diff(adjacency.indptr).all():
        return adjacency
    return csr_array(adjacency + scipy.sparse.identity(size, bool))


def _petsc_ordering(adjacency: csr_array, name: str) -> Array:
    adjacency.sort_indices()
    csr = adjacency.indptr.astype(INDEX), adjacency.indices.astype(INDEX), np.zeros(adjacency.nnz, SCALAR)
    matrix = PETSc.Mat().createAIJWithArrays(adjacency.shape, csr, comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
    rows, columns = matrix.getOrdering(name)
    order = rows.getIndices()
    destroy(rows, columns, matrix)
    return order


class Supervariables:
    """The supervariables of this rank's cells, whose DOFs `indices` lists in lanes.

    Creating it is collective, and a failure on one rank raises on all. Its methods do not communicate.
    """

    def __init__(self, numbering: Numbering, indices: Sequence[Array]) -> None:
        ghosts = slice(numbering.size, -1)
        with together(numbering.comm):
            keys = _cell_keys(numbering, indices)
            is_needed_elsewhere = numbering.zeros()
            is_needed_elsewhere[ghosts] = keys[ghosts] != 0
            reserve(HALO_BYTES * numbering.total)
        numbering.reduce(is_needed_elsewhere)

        with together(numbering.comm):
            is_interface = is_needed_elsewhere != 0
            is_interface[ghosts] &= keys[ghosts] != 0
            #: The number of owned DOFs that other ranks need. Those DOFs are never eliminated here.
            self.owned_interface = int(is_interface[: numbering.size].sum())
            #: The number of all this rank's DOFs that are not eliminated here.
            self.interface = int(is_interface.sum())
            self._find(np.where(is_interface, -1 - keys, keys), is_interface, indices)

    def _find(self, keys: Array, is_interface: Array, indices: Sequence[Array]) -> None:
        starts = np.flatnonzero(np.diff(keys, prepend=0))
        is_used = keys[starts] != 0
        weights = np.diff(starts, append=len(keys))[is_used]
        self._first_dof = starts[is_used]
        self._is_private = ~is_interface[self._first_dof]

        vertex_of = np.full(len(keys), -1, np.int32)
        vertex_of[self._first_dof] = np.arange(len(weights), dtype=np.int32)
        self._adjacency = _adjacency([by_cell(vertex_of.take(index)) for index in indices], len(weights))
        self._graph = Graph(self._adjacency, weights, int(self._is_private.sum()))
        self.vertices = len(weights)
        self.edges = self._adjacency.nnz

    def estimate(self) -> FactorCounts:
        """Estimate the factor before any ordering, from the widest level of a breadth-first search. It errs low.

        A level is thicker than a separator where vertices have more neighbours than the facets of tetrahedra do.
        """
        size = int(self._graph.weights.sum())
        weight = size / max(self.vertices, 1)
        thickness = math.sqrt(max(self.edges / max(self.vertices, 1) / 7, 1))
        width_squared, width_cubed = self._graph.widest_levels()
        separator_entries = width_squared / thickness**2

        entries = 2.5 * separator_entries + size * (6 + 5 * weight)
        return FactorCounts(
            entries=entries,
            fronts=size / max(2 * weight, 8),
            front_rows=entries / 4,
            front_entries=3 * entries,
            updates=0.5 * width_cubed / thickness**3,
            work_space=separator_entries,
        )

    def fronts(self, ordering: str, most_entries: float) -> Fronts | None:
        """Return the frontal matrices under one of PETSc's orderings, or None if the factor has too many entries."""
        order = np.flatnonzero(self._is_private)
        if len(order) > 2:
            adjacency = self._adjacency
            if not self._is_private.all():
                adjacency = adjacency[order][:, order]
            order = order[_petsc_ordering(adjacency, ordering)]
        return self._graph.fronts(np.append(order, np.flatnonzero(~self._is_private)), most_entries)

    def without_elimination(self, fronts: Fronts) -> Fronts:
        """Return fronts in the same order that eliminate nothing, and so leave the whole matrix to PETSc."""
        whole = Graph(self._adjacency, self._graph.weights, 0).fronts(fronts.order, math.inf)
        assert whole is not None
        return whole

    def row_lengths(self, fronts: Fronts) -> Array:
        """Return the entries in the row of each DOF, in the order of their elimination."""
        weights = self._graph.weights
        lengths = self._adjacency @ weights
        return np.repeat(lengths[fronts.order], weights[fronts.order])

    def dofs(self, fronts: Fronts) -> Array:
        """Return the local DOFs in the order of their elimination."""
        shifts = self._first_dof[fronts.order] - fronts.first_of_step[:-1]
        return (np.repeat(shifts, self._graph.weights[fronts.order]) + np.arange(fronts.size)).astype(np.int32)
