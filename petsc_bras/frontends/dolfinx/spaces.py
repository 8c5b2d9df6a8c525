"""Read the function spaces and meshes of DOLFINx. The arguments here are objects of its C++ layer."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ...native.kernels import Array, kernels
from ...native.plugin import SCALAR

#: The DOF transformations of all a mesh's cells are tabulated at once if they have no more entries than this.
MOST_TABULATED = 1 << 22


def cell_map(mesh: Any) -> Any:
    """Return the index map of a mesh's cells."""
    return mesh.topology.index_map(mesh.topology.dim)


def cell_nodes(mesh: Any) -> Array:
    """Return the geometry nodes of each cell, as a (cells, nodes) array."""
    dofmaps = mesh.geometry.dofmaps
    if callable(dofmaps):  # in DOLFINx 0.10
        return dofmaps(0)
    return dofmaps[0]


def _is_mixed(element: Any) -> bool:
    """Return whether an element is mixed. A blocked element has sub-elements too, but it also has a value shape."""
    try:
        return element.value_shape is None
    except RuntimeError:
        return True


def simple_spaces(space: Any, first: int = 0) -> Iterator[tuple[Any, slice]]:
    """Yield the spaces that a mixed space consists of, each with its slice of a cell's DOFs, counted from `first`.

    Any other space, even a blocked one, is yielded whole.
    """
    element = space.element
    if not _is_mixed(element):
        yield space, slice(first, first + element.space_dimension)
        return

    for number in range(element.num_sub_elements):
        subspace = space.sub([number])
        yield from simple_spaces(subspace, first)
        first += subspace.element.space_dimension


def rows_among(wanted: Array, known: Array) -> Array:
    """Return, for each row of `wanted`, the index of an equal row of `known`, or -1 if there is none."""
    # Equal rows get the same label.
    rows = np.concatenate([known, wanted])
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), np.int64)
    labels[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    index_of_label = np.full(len(labels), -1, np.int32)
    index_of_label[labels[: len(known)]] = np.arange(len(known))
    return index_of_label[labels[len(known) :]]


def cells_in(target: Any, mesh: Any, cells: Array, facets: Array | None) -> Array:
    """Return the cells of `target` that some cells or facets of `mesh` are, or lie in; -1 where there is none.

    `target` is `mesh` itself, its parent or its submesh. `facets`, if given, picks one facet of each of `cells` by its
    number in that cell.

    A compiled form does not reveal its entity maps. But a submesh keeps the numbers of its parent's nodes, so entities
    are matched by those.
    """
    from dolfinx import cpp

    if target.topology is mesh.topology or not len(cells):
        return cells

    dim = mesh.topology.dim
    if facets is not None and target.topology.dim < dim:
        facets_of_cells = mesh.topology.connectivity(dim, dim - 1)
        mesh_facets = facets_of_cells.array[facets_of_cells.offsets[cells] + facets]
        nodes = cpp.mesh.entities_to_geometry(mesh, dim - 1, mesh_facets, False)
    else:
        nodes = cell_nodes(mesh)[cells]

    known = _sorted_input_numbers(target, cell_nodes(target))
    wanted = _sorted_input_numbers(mesh, nodes)
    if known.shape[1] != wanted.shape[1]:
        return np.full(len(cells), -1, np.int32)
    return rows_among(wanted, known)


def _sorted_input_numbers(mesh: Any, nodes: Array) -> Array:
    """Return the numbers that each entity's nodes had in the mesh's input, in ascending order."""
    return np.sort(np.asarray(mesh.geometry.input_global_indices)[nodes], axis=1)


class Orientation:
    """The DOF transformations of a space, which take matrices from the reference cell's DOFs to those of the mesh.

    DOLFINx encodes the orientation of each cell as an integer, its "code". The mesh's entity permutations must have
    been created.
    """

    def __init__(self, space: Any) -> None:
        self._n = space.element.space_dimension
        self._codes = space.mesh.topology.get_cell_permutation_info()
        self._transformed_parts = [
            (part.element, place) for part, place in simple_spaces(space) if part.element.needs_dof_transformations
        ]

        #: The result of `_tabulate` for all the cells, unless that would be too large.
        self._whole_table = None
        distinct_codes = np.unique(self._codes)
        if len(distinct_codes) * self._n**2 <= MOST_TABULATED:
            self._whole_table = self._tabulate(distinct_codes)

    def _tabulate(self, codes: Array) -> tuple[Array, scipy.sparse.csr_array]:
        """Return the codes, and their (n, n) transformation matrices one below the other."""
        matrices = np.tile(np.eye(self._n, dtype=SCALAR), (len(codes), 1, 1))
        if len(codes):
            for element, place in self._transformed_parts:
                rows = np.ascontiguousarray(matrices[:, place])
                block_size = element.space_dimension // element.basix_element.dim
                element.T_apply(rows.reshape(-1), codes, block_size * self._n)
                matrices[:, place] = rows
        return codes, scipy.sparse.csr_array(matrices.reshape(-1, self._n))

    def apply(self, matrices: Array, cells: Array, *, columns: bool) -> None:
        """Transform the rows of some cells' matrices in place, or with `columns` their columns."""
        codes = self._codes[cells]
        if self._whole_table is not None:
            distinct_codes, table = self._whole_table
        else:
            distinct_codes, table = self._tabulate(np.unique(codes))

        # Code 0 is the identity, which the kernel skips when it is given -1.
        indices = np.where(codes == 0, -1, np.searchsorted(distinct_codes, codes)).astype(np.int32)
        scratch = np.empty(matrices.shape[1:], SCALAR)
        kernels.c.orient(*matrices.shape, columns, indices, table.indptr, table.indices, table.data, scratch, matrices)
