"""The owned cells of a Firedrake mesh, extruded or not, and their DOFs.

On an extruded mesh, a "column" is a cell of the base mesh with all the cells above it. On any other mesh, each cell is
a column by itself. Firedrake's kernels always visit whole columns.
"""

from typing import Any, NamedTuple

import numpy as np

from ...native.kernels import Array
from ..blocks import cell_name, unrolled


def nodes_at(space: Any, columns: Array, layers: Array) -> Array:
    """Return a space's nodes in some cells, which may be ghosts. `layers` is ignored unless the mesh is extruded."""
    mesh = space.mesh()
    cell_map = space.cell_node_map()
    if not mesh.extruded:
        return cell_map.values_with_halo[columns]

    steps = layers[..., None]
    if mesh.extruded_periodic:
        # The nodes on top of the last layer are those at the bottom of the first.
        height = mesh.layers - 1
        on_top = 0 if cell_map.offset_quotient is None else np.asarray(cell_map.offset_quotient)
        steps = (steps + on_top) % height - on_top % height
    return cell_map.values_with_halo[columns] + steps * np.asarray(cell_map.offset)


class Visit(NamedTuple):
    """What a kernel must visit to compute the matrices of some cells, and where it writes them."""

    #: The columns, in strictly ascending order.
    columns: Array
    #: For each column, the index in the output of its lowest cell's matrix.
    starts: Array
    #: The number of matrices in the output.
    total: int
    #: The indices in the output of the cells that were asked for; None if those are all of it, in order.
    wanted: Array | None

    def select(self, output: Array) -> Array:
        """Return the part of a kernel's output that was asked for."""
        if self.wanted is None:
            return output
        return output[self.wanted]


class Cells:
    """Numbering of the owned cells: column by column and upwards on an extruded mesh, and otherwise Firedrake's."""

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        #: The number of cells in each column, or None if the mesh is not extruded.
        self._heights: Array | None = None
        if mesh.extruded:
            column_count = mesh.cell_set.size
            # This has a single row if all columns have the same layers.
            layer_ranges = mesh.cell_set.layers_array
            self._heights = np.resize(layer_ranges[:, 1] - layer_ranges[:, 0] - 1, column_count)
            self._lowest_cell = np.cumsum(self._heights) - self._heights
            self._column_of_cell = np.repeat(np.arange(column_count), self._heights)

    def nodes(self, space: Any, cells: Array | slice = slice(None)) -> Array:
        """Return a space's nodes in some cells, by default in all, as a (cells, nodes) array."""
        if self._heights is None:
            return space.cell_node_map().values[cells]

        columns = self._column_of_cell[cells]
        if isinstance(cells, slice):
            layers = np.arange(len(self._column_of_cell)) - self._lowest_cell[columns]
        else:
            layers = cells - self._lowest_cell[columns]
        return nodes_at(space, columns, layers)

    def dofs(self, space: Any) -> Array:
        """Return (cells, n) indices into the space's local vector, in the order of the element matrices."""
        return unrolled(self.nodes(space), space.block_size)

    def split(self, cells: Array, limit: int) -> list[Array]:
        """Split ascending cells into parts, each of which lies in one column or in columns of about `limit` cells."""
        if self._heights is None:
            return [cells]

        columns, column_starts = np.unique(self._column_of_cell[cells], return_index=True)
        cells_before = np.cumsum(self._heights[columns]) - self._heights[columns]
        begins_part = np.diff(cells_before // max(limit, 1)) > 0
        return np.split(cells, column_starts[1:][begins_part])

    def locate(self, cells: Array) -> Visit:
        """Return the visit that computes some cells. They must ascend, but the last one may be repeated."""
        if self._heights is None:
            are_distinct = len(cells) > 1 and cells[-1] != cells[-2]
            if are_distinct:
                return Visit(cells, np.arange(len(cells)), len(cells), None)
            columns, wanted = np.unique(cells, return_inverse=True)
            return Visit(columns, np.arange(len(columns)), len(columns), wanted)

        columns, column_index = np.unique(self._column_of_cell[cells], return_inverse=True)
        heights = self._heights[columns]
        starts = np.cumsum(heights) - heights
        layers = cells - self._lowest_cell[columns][column_index]
        return Visit(columns, starts, int(heights.sum()), starts[column_index] + layers)

    def name(self, cell: int) -> str:
        """Return the words by which an error message names a cell."""
        coordinates = self._mesh.coordinates
        nodes = self.nodes(coordinates.function_space(), np.array([cell]))[0]
        # The public accessors of the data are collective, and only one rank may be here.
        points = coordinates.dat._data[nodes].real
        return cell_name(cell, points, self._mesh.comm)
