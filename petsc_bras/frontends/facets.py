"""Fold interior-facet terms into element matrices: each entry goes to a cell that has both its row and its column.

The entries that no cell has are left out. A solver detects them by comparing the sum of the cells with the operator.
"""

import numpy as np

from ..native.kernels import Array, kernels
from ..native.plugin import SCALAR


class ByCell:
    """Index from cells to the items, such as facets, that belong to them. It is built from the cell of each item."""

    def __init__(self, cells: Array) -> None:
        self._order = np.argsort(cells, kind="stable")
        self._sorted_cells = cells[self._order]

    def of(self, cells: Array) -> tuple[Array, Array]:
        """Return the items that belong to some cells, and for each item the position of its cell in `cells`."""
        starts = np.searchsorted(self._sorted_cells, cells)
        counts = np.searchsorted(self._sorted_cells, cells, side="right") - starts

        # Concatenate the ranges [start, start + count) of all the cells.
        starts_in_result = np.cumsum(counts) - counts
        items = self._order[np.repeat(starts - starts_in_result, counts) + np.arange(counts.sum())]
        return items, np.repeat(np.arange(len(cells)), counts)


def fold(facets: Array, dofs: tuple[Array, Array], sides: Array, targets: Array, cells: Array) -> None:
    """Add the matrices of interior facets to those of their cells, by the rule in native/src/facets.c.

    Parameters
    ----------
    facets
        The facets' matrices, of shape (facets, 2, m, 2, n).
    dofs
        The DOFs of their rows, (facets, 2, m), and of their columns, (facets, 2, n).
    sides
        The sides to add, each numbered as 2 * facet + side.
    targets
        For each of `sides`, the index into `cells` of the matrix that it adds to.
    cells
        The (cells, m, n) element matrices, which are updated in place.
    """
    rows, columns = dofs
    _, m, n = cells.shape
    kernels.c.fold_facets(
        len(sides),
        np.ascontiguousarray(sides, np.int64),
        np.ascontiguousarray(targets, np.int64),
        m,
        n,
        np.ascontiguousarray(facets, SCALAR),
        np.ascontiguousarray(rows, np.int32),
        np.ascontiguousarray(columns, np.int32),
        cells,
    )
