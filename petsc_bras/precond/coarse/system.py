"""The coarse system C: the numbering of the primal DOFs, and the cells' small matrices on them."""

import numpy as np

from ...cells.fast.cellwise import CellSystem
from ...cells.primal import CellEntities, cell_entities
from ...core.numbering import Numbering, offset_of_rank
from ...native.fronts import Piece
from ...native.kernels import Array
from ...native.plugin import INDEX


def _consistent(cells: CellSystem, primal: list[Array]) -> Array:
    """Add to each class's `primal` positions until a DOF that is primal in one cell is so in all. Collective.

    Return flags for the skeleton's owned and ghost DOFs that are then primal.
    """
    skeleton = cells.layout.skeleton
    while True:
        holders = skeleton.zeros(INDEX)
        for batches, positions in zip(cells.layout.classes, primal, strict=True):
            holders[batches.index[:, positions]] = 1
        is_primal = skeleton.reduce(holders) > 0
        is_primal[-1] = False

        has_grown = False
        for batches, positions in zip(cells.layout.classes, primal, strict=True):
            for position in np.flatnonzero(~positions):
                positions[position] = is_primal[batches.index[:, position]].any()
                has_grown |= bool(positions[position])
        if not skeleton.comm.allreduce(has_grown):
            return is_primal


class CoarseSystem:
    """The coarse system of some cells. It lasts as long as their sparsity pattern. Collective to create.

    Parameters
    ----------
    block_size
        The number of consecutive rows of the operator that belong to one node. Multigrid needs whole nodes, so the
        constrained components of a primal node have coarse rows too, which are in no cell.

    Attributes
    ----------
    entities, primal
        For each class of cells: the entities of its positions on the skeleton, and flags for the primal ones.
    reduced
        The numbering of the coarse rows. Its local indices are the skeleton's DOFs.
    operator_rows
        The operator's row for each owned coarse row.
    skeleton_rows, rows
        The owned primal DOFs, in the skeleton's numbering and in the coarse one.
    """

    is_hermitian = True

    def __init__(self, cells: CellSystem, block_size: int) -> None:
        layout = cells.layout
        skeleton = layout.skeleton
        self._classes = layout.classes
        self.block_size = block_size

        if cells.rows:  # Compact rows cannot be split by cell. They serve degree 1, where all DOFs are primal.
            self.entities = [CellEntities(np.eye(batches.n), np.ones(batches.n, bool)) for batches in layout.classes]
        else:
            by_group = cell_entities(cells.elements)
            self.entities = [by_group[batches.group].among(batches.order[batches.m :]) for batches in layout.classes]
        self.primal = [entities.primal for entities in self.entities]
        self.skeleton_rows = np.flatnonzero(_consistent(cells, self.primal)[: skeleton.size])

        primal_rows = np.arange(layout.numbering.size)[layout.kept][self.skeleton_rows]
        nodes = np.flatnonzero(np.bincount(primal_rows // block_size))
        self.operator_rows = (block_size * nodes[:, None] + np.arange(block_size)).ravel()
        self.rows = np.searchsorted(self.operator_rows, primal_rows)

        # The coarse rows travel counted from 1, so that the zeros of all other DOFs become -1.
        size = len(self.operator_rows)
        global_rows = skeleton.zeros(INDEX)
        global_rows[self.skeleton_rows] = 1 + offset_of_rank(skeleton.comm, size) + self.rows
        self.reduced = Numbering(skeleton.comm, size, skeleton.reduce(global_rows) - 1)

        self._diagonal = np.zeros(size)
        self._pieces: list[Piece] = []

    def index_of(self, skeleton_index: Array) -> Array:
        """Return the coarse DOFs for some primal DOFs of the skeleton, with -1 for -1."""
        return self.reduced.local.take(skeleton_index)

    def indices(self) -> list[Array]:
        pairs = zip(self._classes, self.primal, strict=True)
        return [self.index_of(batches.index[:, positions]) for batches, positions in pairs if positions.any()]

    def set_values(self, pieces: list[Piece], skeleton_diagonal: Array) -> None:
        """Take the cells' matrices Psi^H S Psi, and the diagonal of the skeleton's matrix, which sets the scale."""
        self._pieces = pieces
        self._diagonal[self.rows] = skeleton_diagonal[self.skeleton_rows]

    def add(self, piece: Piece) -> None:
        """Add further small matrices to the present values."""
        self._pieces.append(piece)

    def free_values(self) -> None:
        """Free the cells' matrices."""
        self._pieces = []

    def pieces(self) -> list[Piece]:
        return self._pieces

    def reduced_diagonal(self) -> Array:
        return self._diagonal
