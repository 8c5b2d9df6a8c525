"""Block weights: W holds the entries of M_K that couple DOFs of one mesh entity.

No front end has to name the entities, since the DOFs of one are just those that lie in the same cells.
"""

import functools
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..core.elements import Elements, cell_chunks
from ..core.errors import together
from ..core.numbering import FreeNumbering
from ..native.kernels import Array
from ..native.plugin import INDEX, SCALAR

#: Each cell draws keys below this, so that their sums over a DOF's cells fit PETSc's integers.
_KEY_LIMIT = 2**20


def _entity_keys(elements: Elements, numbering: FreeNumbering) -> Array:
    """Two numbers for each DOF, equal where the DOFs have the same cells. They are NaN, which equals nothing, for a
    DOF that stands alone: constrained, in one cell only, or twice in one cell as on a small periodic mesh."""
    rng = np.random.default_rng(numbering.comm.rank)
    sums = np.zeros((3, numbering.total + 1), INDEX)
    for group, cells in cell_chunks(elements):
        index = np.sort(numbering.local[elements.groups[group].dofs[cells]], axis=1)
        for total in sums[:2]:
            np.add.at(
                total, index.ravel(), np.repeat(rng.integers(_KEY_LIMIT, size=len(index), dtype=INDEX), index.shape[1])
            )
        sums[2, index[:, 1:][index[:, 1:] == index[:, :-1]]] = 1
    first, second, repeats = map(numbering.reduce, sums)
    alone = (repeats > 0) | (numbering.count(elements).real < 2)
    return np.where(alone[:, None], np.nan, np.column_stack([first, second]))


class BlockWeights:
    """Sums P^T W P, each row of which is stored densely over its entity's DOFs. The M_K must be known to be definite.

    Collective to create.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements, self._numbering = elements, numbering
        self._keys, self._rows = _entity_keys(elements, numbering), np.append(numbering.global_indices(), -1)
        chunks = list(cell_chunks(elements))
        width = max((int(self._blocks(*chunk)[2].max()) + 1 for chunk in chunks), default=1)
        self._sums = np.zeros((numbering.total + 1, numbering.comm.allreduce(width, op=MPI.MAX)), SCALAR)
        with together(numbering.comm):
            for group, cells in chunks:
                index, same, slot = self._blocks(group, cells)
                which, row, column = np.nonzero(same & (index >= 0)[:, :, None])
                values = elements.groups[group].matrices(cells)[which, row, column]
                np.add.at(self._sums, (index[which, row], slot[which, column]), values)
        numbering.reduce(self._sums)

    def _blocks(self, group: int, cells: Array) -> tuple[Array, Array, Array]:
        """The cells' DOFs, which pairs of them share an entity, and each one's place in its entity."""
        index = self._numbering.local[self._elements.groups[group].dofs[cells]]
        keys, rows = self._keys[index], self._rows[index]
        same = (keys[:, :, None] == keys[:, None, :]).all(axis=3) | np.eye(index.shape[1], dtype=bool)
        return index, same, (same & (rows[:, None, :] < rows[:, :, None])).sum(axis=2)

    def pair(self, group: int, cells: Array, matrices: Array) -> tuple[Array, Array]:
        """W_K, and P^T W P on the cells' DOFs, so that E_K is the second's inverse times the first."""
        index, same, slot = self._blocks(group, cells)
        free, identity = same & (index >= 0)[:, :, None], np.eye(index.shape[1])
        return np.where(free, matrices, identity), np.where(
            free, self._sums[index[:, :, None], slot[:, None, :]], identity
        )

    def _transformed(self, group: int, cells: Array) -> Array:
        matrices = self._elements.groups[group].matrices(cells)
        undo = np.linalg.solve(*self.pair(group, cells, matrices))
        product = undo.conj().swapaxes(1, 2) @ matrices @ undo
        return (product + product.conj().swapaxes(1, 2)) / 2

    def folded(self) -> Elements:
        """The record of the matrices E_K^-H M_K E_K^-1, whose inverses sum to X with no further weights."""
        groups = (
            replace(g, matrices=functools.partial(self._transformed, k)) for k, g in enumerate(self._elements.groups)
        )
        return replace(self._elements, groups=tuple(groups))
