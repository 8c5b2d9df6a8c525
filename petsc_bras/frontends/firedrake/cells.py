"""The owned cells of a Firedrake mesh, extruded or not, and their DOFs."""

from typing import Any

import numpy as np

from ...native.kernels import Array
from ..blocks import cell_name, unrolled


def nodes_at(space: Any, columns: Array, layers: Array) -> Array:
    """Of cells that may be ghosts, given by their base cells and, if the mesh is extruded, their layers."""
    mesh, cell_map, layers = space.mesh(), space.cell_node_map(), layers[..., None]
    if not mesh.extruded:
        return cell_map.values_with_halo[columns]
    if mesh.extruded_periodic:
        top, height = 0 if cell_map.offset_quotient is None else np.asarray(cell_map.offset_quotient), mesh.layers - 1
        layers = (layers + top) % height - top % height
    return cell_map.values_with_halo[columns] + layers * np.asarray(cell_map.offset)


class Cells:
    """Numbers the owned cells: column by column and upwards on an extruded mesh, and as Firedrake does otherwise."""

    def __init__(self, mesh: Any) -> None:
        self._mesh, self._owned = mesh, mesh.cell_set.size
        self._heights: Array | None = None
        if mesh.extruded:
            bounds = mesh.cell_set.layers_array
            self._heights = np.resize(bounds[:, 1] - bounds[:, 0] - 1, self._owned)
            self._bottom = np.cumsum(self._heights) - self._heights
            self._column = np.repeat(np.arange(self._owned), self._heights)

    def nodes(self, space: Any, cells: Array | slice = slice(None)) -> Array:
        if self._heights is None:
            return space.cell_node_map().values[cells]
        column = self._column[cells]
        layer = (np.arange(len(self._column)) if isinstance(cells, slice) else cells) - self._bottom[column]
        return nodes_at(space, column, layer)

    def dofs(self, space: Any) -> Array:
        """(cells, n) indices into the space's local vector, in the order of the element matrices."""
        return unrolled(self.nodes(space), space.block_size)

    def runs(self, cells: Array, most: int) -> list[Array]:
        """Ascending `cells` in runs whose columns hold about `most` cells, or are a single column."""
        if self._heights is None:
            return [cells]
        columns, starts = np.unique(self._column[cells], return_index=True)
        before = np.cumsum(self._heights[columns]) - self._heights[columns]
        return np.split(cells, starts[1:][np.diff(before // max(most, 1)) > 0])

    def locate(self, cells: Array) -> tuple[Array, Array, int, Array | None]:
        """Kernels visit whole columns, once each. For ascending `cells`: those columns, where each one's matrices
        start, their total, and which of them are the ones asked for (None if all, in order)."""
        if self._heights is None and cells[-1] != cells[len(cells) - 2]:
            return cells, np.arange(len(cells)), len(cells), None
        if self._heights is None:
            columns, wanted = np.unique(cells, return_inverse=True)
            return columns, np.arange(len(columns)), len(columns), wanted
        columns, position = np.unique(self._column[cells], return_inverse=True)
        heights = self._heights[columns]
        first = np.cumsum(heights) - heights
        return columns, first, int(heights.sum()), first[position] + cells - self._bottom[columns][position]

    def name(self, cell: int) -> str:
        coordinates = self._mesh.coordinates
        points = coordinates.dat._data[self.nodes(coordinates.function_space(), np.array([cell]))[0]].real
        return cell_name(cell, points, self._mesh.comm)
