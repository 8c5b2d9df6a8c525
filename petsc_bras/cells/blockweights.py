"""Block weights: W holds the entries of M_K that couple DOFs of one mesh entity, such as a vertex or an edge.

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
    """Return two numbers for each DOF, which are equal for DOFs that lie in the same cells. Collective.

    Each cell draws two random keys, and a DOF gets their sums over its cells. A DOF that stands alone gets NaN, which
    equals nothing: one that is constrained, in one cell only, or twice in one cell as on a small periodic mesh.
    """
    rng = np.random.default_rng(numbering.comm.rank)
    first_key = numbering.zeros(INDEX)
    second_key = numbering.zeros(INDEX)
    repeats = numbering.zeros(INDEX)
    for group, cells in cell_chunks(elements):
        index = np.sort(numbering.local[elements.groups[group].dofs[cells]], axis=1)
        for sums in (first_key, second_key):
            cell_keys = rng.integers(_KEY_LIMIT, size=len(index), dtype=INDEX)
            np.add.at(sums, index.ravel(), np.repeat(cell_keys, index.shape[1]))
        equals_previous = index[:, 1:] == index[:, :-1]
        repeats[index[:, 1:][equals_previous]] = 1

    for sums in (first_key, second_key, repeats):
        numbering.reduce(sums)

    alone = (repeats > 0) | (numbering.count(elements).real < 2)
    return np.where(alone[:, None], np.nan, np.column_stack([first_key, second_key]))


class BlockWeights:
    """The block weights W_K and their sum D = P^T W P. Collective to create.

    Each row of D is stored densely over the DOFs of its entity. The M_K must be known to be definite.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements = elements
        self._numbering = numbering
        self._keys = _entity_keys(elements, numbering)
        self._global_rows = np.append(numbering.global_indices(), -1)

        chunks = list(cell_chunks(elements))
        largest_entity = 1
        for group, cells in chunks:
            _, _, slot = self._entities(group, cells)
            largest_entity = max(largest_entity, int(slot.max()) + 1)
        largest_entity = numbering.comm.allreduce(largest_entity, op=MPI.MAX)

        self._sums = np.zeros((numbering.total + 1, largest_entity), SCALAR)
        with together(numbering.comm):
            for group, cells in chunks:
                self._add_to_sums(group, cells)
        numbering.reduce(self._sums)

    def _entities(self, group: int, cells: Array) -> tuple[Array, Array, Array]:
        """Return the cells' DOFs, flags for the pairs of them that share an entity, and each DOF's place in its entity.

        The DOFs of an entity are ordered by their global rows, so that all cells and ranks agree on the places.
        """
        index = self._numbering.local[self._elements.groups[group].dofs[cells]]
        keys = self._keys[index]
        same_entity = (keys[:, :, None] == keys[:, None, :]).all(axis=3)
        same_entity |= np.eye(index.shape[1], dtype=bool)

        rows = self._global_rows[index]
        comes_earlier = rows[:, None, :] < rows[:, :, None]
        slot = (same_entity & comes_earlier).sum(axis=2)
        return index, same_entity, slot

    def _add_to_sums(self, group: int, cells: Array) -> None:
        index, same_entity, slot = self._entities(group, cells)
        cell, row, column = np.nonzero(same_entity & (index >= 0)[:, :, None])
        values = self._elements.groups[group].matrices(cells)[cell, row, column]
        np.add.at(self._sums, (index[cell, row], slot[cell, column]), values)

    def weights_and_sums(self, group: int, cells: Array, matrices: Array) -> tuple[Array, Array]:
        """Return W_K and D on the DOFs of some cells, given their M_K. Then E_K = D^-1 W_K."""
        index, same_entity, slot = self._entities(group, cells)
        in_block = same_entity & (index >= 0)[:, :, None]
        identity = np.eye(index.shape[1])
        weights = np.where(in_block, matrices, identity)
        sums = np.where(in_block, self._sums[index[:, :, None], slot[:, None, :]], identity)
        return weights, sums

    def _folded_matrices(self, group: int, cells: Array) -> Array:
        matrices = self._elements.groups[group].matrices(cells)
        weights, sums = self.weights_and_sums(group, cells, matrices)
        e_inverse = np.linalg.solve(weights, sums)
        product = e_inverse.conj().swapaxes(1, 2) @ matrices @ e_inverse
        return (product + product.conj().swapaxes(1, 2)) / 2

    def folded(self) -> Elements:
        """Return the record of the matrices E_K^-H M_K E_K^-1, whose inverses sum to X with no further weights."""
        groups = tuple(
            replace(group, matrices=functools.partial(self._folded_matrices, number))
            for number, group in enumerate(self._elements.groups)
        )
        return replace(self._elements, groups=groups)
