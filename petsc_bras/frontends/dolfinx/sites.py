"""Where the matrix of an integral's entity goes in the element matrices. The arguments here are of DOLFINx's C++ layer.

A "site" is a part of a cell's matrix that one kernel call adds to. Usually it is the cell's whole block. Where a space
lives on a mesh of facets, as the traces of HDG do, a cell has that space's DOFs facet by facet, and a site for each.
"""

from typing import Any

import numpy as np

from ...native.kernels import Array
from .spaces import cell_nodes, cells_in


class CellSites:
    """The sites of a block whose two spaces are on `mesh`. They are its cells."""

    per_cell = 1

    def __init__(self, mesh: Any) -> None:
        self.mesh = mesh

    def of_sides(self, measure_mesh: Any, cells: Array, facets: Array | None) -> Array:
        """Return the sites of some cells, or facets of cells, of the measure's mesh; -1 where there is none."""
        return cells_in(self.mesh, measure_mesh, cells, facets)

    def of_cells(self, cells: Array) -> Array:
        """Return all the sites of some cells."""
        return cells

    def space_cells(self, axis: int, sites: Array) -> Array:
        """Return the cells of some sites in the mesh of the test space (axis 0) or of the trial space (axis 1)."""
        return sites

    def joined(self, matrices: Array) -> Array:
        """Return the matrices of cells, given those of all their sites."""
        return matrices


def facet_cells(mesh: Any, facet_mesh: Any) -> Array:
    """Return the cell of `facet_mesh` at each facet of each cell of `mesh`, or -1 where it has none. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)

    from dolfinx import cpp

    per_cell = cpp.mesh.cell_num_entities(mesh.topology.cell_type, dim - 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array
    _, first_sides, facet_of_side = np.unique(facets, return_index=True, return_inverse=True)
    found = cells_in(facet_mesh, mesh, first_sides // per_cell, first_sides % per_cell)
    return found[facet_of_side].astype(np.int32).reshape(-1, per_cell)


class FacetSites(CellSites):
    """The sites of a block that has a space on facets of `mesh`. Facet f of cell c has the site c * per_cell + f.

    Parameters
    ----------
    facet_mesh
        The mesh of one such space.
    tables
        For the test and the trial space, the result of `facet_cells`, or None if the space is on `mesh` itself.
    """

    def __init__(self, mesh: Any, facet_mesh: Any, tables: tuple[Array | None, Array | None]) -> None:
        super().__init__(mesh)
        self._facet_mesh = facet_mesh
        self._tables = tables
        self._table = next(table for table in tables if table is not None)
        self.per_cell = self._table.shape[1]

    def of_sides(self, measure_mesh: Any, cells: Array, facets: Array | None) -> Array:
        if measure_mesh.topology.dim == self.mesh.topology.dim:
            assert facets is not None, "DOLFINx integrates a space on facets only over facets"
            own_cells = cells_in(self.mesh, measure_mesh, cells, facets)
            return np.where(own_cells < 0, -1, own_cells * self.per_cell + facets)

        # Each cell of the facets' mesh goes to the first site that has it. Owned cells come before ghosts.
        found, first_sites = np.unique(self._table, return_index=True)
        site_of_cell = np.full(len(cell_nodes(self._facet_mesh)) + 1, -1)
        site_of_cell[found[found >= 0]] = first_sites[found >= 0]
        return site_of_cell[cells_in(self._facet_mesh, measure_mesh, cells, None)]

    def of_cells(self, cells: Array) -> Array:
        return (cells[:, None] * self.per_cell + np.arange(self.per_cell)).ravel()

    def space_cells(self, axis: int, sites: Array) -> Array:
        table = self._tables[axis]
        if table is None:
            return sites // self.per_cell
        return table.ravel()[sites].clip(min=0)

    def joined(self, matrices: Array) -> Array:
        _, m, n = matrices.shape
        count = self.per_cell
        by_facet = matrices.reshape(-1, count, m, n)
        if self._tables[1] is None:
            return by_facet.reshape(-1, count * m, n)
        if self._tables[0] is None:
            return by_facet.transpose(0, 2, 1, 3).reshape(-1, m, count * n)

        whole = np.zeros((len(by_facet), count, m, count, n), matrices.dtype)
        for facet in range(count):
            whole[:, facet, :, facet] = by_facet[:, facet]
        return whole.reshape(-1, count * m, count * n)
