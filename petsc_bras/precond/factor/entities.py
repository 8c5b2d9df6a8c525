"""The graph of a reduced system's entities, which are runs of DOFs that lie in the same cells, and its orderings."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...core.inner import destroy
from ...core.numbering import Numbering
from ...native.fronts import Fronts, Graph
from ...native.kernels import Array, by_cell, kernels
from ...native.plugin import INDEX, SCALAR

#: PETSc's orderings: one that is quick, and one that is good on large 3D meshes. Without their packages there is "nd".
QUICK = "amd" if PETSc.Sys.hasExternalPackage("amd") else "nd"
THOROUGH = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else QUICK


class Entities:
    """Of the cells `indices`, which are in lanes with -1 for no DOF. Collective to create.

    The `interface` flags the local DOFs that several ranks need. They are never eliminated here.
    """

    def __init__(self, numbering: Numbering, indices: Sequence[Array]) -> None:
        rng, keys, marks = np.random.default_rng(0), numbering.zeros(), numbering.zeros()
        for index in indices:  # sums of whole numbers are exact
            draws = rng.integers(1, 2**45, (len(index), 1, kernels.lanes)).astype(SCALAR)
            kernels.accumulate(index, np.repeat(draws, index.shape[1], axis=1), keys)
        marks[numbering.size : -1] = keys[numbering.size : -1] != 0
        self.interface = (numbering.reduce(marks) != 0) & ((keys != 0) | (np.arange(len(keys)) < numbering.size))
        keys = np.where(self.interface, -1 - keys.real, keys.real)
        starts = np.flatnonzero(np.diff(keys, prepend=0))
        weights, used = np.diff(starts, append=len(keys)), keys[starts] != 0
        #: The first DOF of each entity.
        self._first, weights = starts[used], weights[used]
        leader = np.full(len(keys), -1, np.int32)
        leader[self._first] = np.arange(len(weights), dtype=np.int32)
        self._adjacency = _adjacency([by_cell(leader.take(index)) for index in indices], len(weights))
        self.links = self._adjacency.nnz
        self._private = ~self.interface[self._first]
        self.graph = Graph(self._adjacency, weights, int(self._private.sum()))

    def fronts(self, ordering: str, most: float) -> Fronts | None:
        """None if the factor would have more than `most` entries. Not collective."""
        order, rows = np.flatnonzero(self._private), self._adjacency
        if len(order) > 2:
            rows = rows if self._private.all() else rows[order][:, order]
            rows.sort_indices()
            csr = rows.indptr.astype(INDEX), rows.indices.astype(INDEX), np.zeros(rows.nnz, SCALAR)
            matrix = PETSc.Mat().createAIJWithArrays(rows.shape, csr, comm=PETSc.COMM_SELF)
            matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
            found = matrix.getOrdering(ordering)
            order = order[found[0].getIndices()]
            destroy(*found, matrix)
        return self.graph.fronts(np.append(order, np.flatnonzero(~self._private)), most)

    def left_whole(self, fronts: Fronts) -> Fronts:
        """In the same order, but with nothing eliminated."""
        found = Graph(self._adjacency, self.graph.weights, 0).fronts(fronts.order, math.inf)
        assert found is not None
        return found

    def dofs(self, fronts: Fronts) -> Array:
        """The local DOFs in the order of their elimination."""
        shifts = self._first[fronts.order] - fronts.first_of_step[:-1]
        return (np.repeat(shifts, self.graph.weights[fronts.order]) + np.arange(fronts.size)).astype(np.int32)


def _adjacency(cells: Sequence[Array], size: int) -> csr_array:
    """With its diagonal. Each array has a row of entities, or of -1, for each cell."""
    columns = np.concatenate([np.zeros(0, np.int32), *(some[some >= 0] for some in cells)])
    starts = np.cumsum(np.concatenate([[0], *((some >= 0).sum(axis=1) for some in cells)])).astype(np.int32)
    incidence = csr_array((np.ones(len(columns), bool), columns, starts), (len(starts) - 1, size))
    product = incidence.T.tocsr() @ incidence
    return product if np.diff(product.indptr).all() else csr_array(product + scipy.sparse.identity(size, bool))
