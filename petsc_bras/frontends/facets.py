"""Interior-facet terms as parts of element matrices: each entry goes to a cell that holds its row and its column.

What no cell holds is the remainder, which is left out. A solver finds it by comparing the cells with the operator.
"""

import numpy as np

from ..native.kernels import Array, kernels
from ..native.plugin import SCALAR


class ByCell:
    """Finds the items that belong to some cells, given the cell of each."""

    def __init__(self, cells: Array) -> None:
        self._order = np.argsort(cells, kind="stable")
        self._cells = cells[self._order]

    def of(self, cells: Array) -> tuple[Array, Array]:
        """The items, and for each the place of its cell among those given."""
        low = np.searchsorted(self._cells, cells)
        counts = np.searchsorted(self._cells, cells, side="right") - low
        items = self._order[np.repeat(low - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())]
        return items, np.repeat(np.arange(len(cells)), counts)


def fold(facets: Array, dofs: tuple[Array, Array], sides: Array, targets: Array, cells: Array) -> None:
    """See src/facets.c. `dofs` are the rows and the columns."""
    indices = (np.ascontiguousarray(array, np.int64) for array in (sides, targets))
    numbers = (np.ascontiguousarray(array, np.int32) for array in dofs)
    kernels.c.fold_facets(len(sides), *indices, *cells.shape[1:], np.ascontiguousarray(facets, SCALAR), *numbers, cells)
