"""What is read of DOLFINx's spaces and meshes. They are those of its C++ layer."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ...native.kernels import Array, kernels
from ...native.plugin import SCALAR

#: The transformations of all a mesh's cells are tabulated at once if they have no more entries than this.
MOST_TABULATED = 1 << 22


def cell_map(mesh: Any) -> Any:
    return mesh.topology.index_map(mesh.topology.dim)


def cell_nodes(mesh: Any) -> Array:
    """The nodes of the geometry. `dofmaps` is a method in DOLFINx 0.10."""
    maps = mesh.geometry.dofmaps
    return maps(0) if callable(maps) else maps[0]


def _is_mixed(element: Any) -> bool:
    """A blocked element has parts too, but also a shape."""
    try:
        return element.value_shape is None
    except RuntimeError:
        return True


def simple_spaces(space: Any, first: int = 0) -> Iterator[tuple[Any, slice]]:
    """The spaces that a mixed one consists of, with their places in a cell. A blocked space stays whole."""
    element = space.element
    if not _is_mixed(element):
        yield space, slice(first, first + element.space_dimension)
        return
    for part in (space.sub([k]) for k in range(element.num_sub_elements)):
        yield from simple_spaces(part, first)
        first += part.element.space_dimension


def rows_among(wanted: Array, known: Array) -> Array:
    """For each wanted row, its number among those known, or -1."""
    labels = np.unique(np.concatenate([known, wanted]), axis=0, return_inverse=True)[1].ravel()
    found = np.full(len(labels), -1, np.int32)
    found[labels[: len(known)]] = np.arange(len(known))
    return found[labels[len(known) :]]


def cells_in(own: Any, mesh: Any, cells: Array, facets: Array | None) -> Array:
    """For some cells or facets of `mesh`, the cells that they are or lie in, of its parent or submesh `own`; or -1.

    A compiled form does not tell its entity maps, but a submesh keeps the numbers of its parent's nodes.
    """
    from dolfinx import cpp

    if own.topology is mesh.topology or not len(cells):
        return cells
    nodes, dim = cell_nodes(mesh)[cells], mesh.topology.dim
    if facets is not None and own.topology.dim < dim:
        of_cells = mesh.topology.connectivity(dim, dim - 1)
        nodes = cpp.mesh.entities_to_geometry(mesh, dim - 1, of_cells.array[of_cells.offsets[cells] + facets], False)
    known, wanted = (
        np.sort(np.asarray(of.geometry.input_global_indices)[some], axis=1)
        for of, some in ((own, cell_nodes(own)), (mesh, nodes))
    )
    return rows_among(wanted, known) if known.shape[1] == wanted.shape[1] else np.full(len(cells), -1, np.int32)


class Orientation:
    """Takes matrices from the reference cell's DOFs to those of the mesh, whose permutations must have been made."""

    def __init__(self, space: Any) -> None:
        self._n, self._codes = space.element.space_dimension, space.mesh.topology.get_cell_permutation_info()
        self._parts = [(p.element, place) for p, place in simple_spaces(space) if p.element.needs_dof_transformations]
        distinct = np.unique(self._codes)
        self._all = self._table(distinct) if len(distinct) * self._n**2 <= MOST_TABULATED else None

    def _table(self, codes: Array) -> tuple[Array, scipy.sparse.csr_array]:
        """The codes, and their transformations one below the other."""
        matrices = np.tile(np.eye(self._n, dtype=SCALAR), (len(codes), 1, 1))
        for element, place in self._parts if len(codes) else ():
            rows, copies = (
                np.ascontiguousarray(matrices[:, place]),
                element.space_dimension // element.basix_element.dim,
            )
            element.T_apply(rows.reshape(-1), codes, copies * self._n)
            matrices[:, place] = rows
        return codes, scipy.sparse.csr_array(matrices.reshape(-1, self._n))

    def apply(self, matrices: Array, cells: Array, *, columns: bool) -> None:
        """In place, to the rows or to the columns."""
        codes = self._codes[cells]
        distinct, table = self._all or self._table(np.unique(codes))
        kinds = np.where(codes == 0, -1, np.searchsorted(distinct, codes)).astype(np.int32)
        scratch = np.empty(matrices.shape[1:], SCALAR)
        kernels.c.orient(*matrices.shape, columns, kinds, table.indptr, table.indices, table.data, scratch, matrices)
