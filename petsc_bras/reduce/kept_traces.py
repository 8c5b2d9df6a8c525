"""What the two-level method needs to know of a condensed system whose DOFs lie in one cell or two, as in HDG."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..core.elements import chunks
from ..core.numbering import Numbering, offset_of_rank
from ..native.cell_inverses import galerkin_blocks
from ..native.elimination import EliminatedCells
from ..native.kernels import Array, kernels, triangle
from ..native.plugin import INDEX, SCALAR


class KeptTraces:
    """The cells and the facets of the kept DOFs. Collective throughout.

    Its attributes are those of `Traces`. A trace on the boundary has its one cell on both sides.
    """

    def __init__(self, numbering: Numbering, groups: list[EliminatedCells]) -> None:
        self.numbering = numbering
        self._groups = [cells for cells in groups if cells.s]
        self.cell_count = sum(cells.cell_count for cells in self._groups)
        self.first_cell = offset_of_rank(numbering.comm, self.cell_count)
        self.all_cells = numbering.comm.allreduce(self.cell_count)

        #: For each group, its cells' global numbers in lanes.
        self._numbers = []
        first = self.first_cell
        for cells in self._groups:
            numbers = first + np.arange(cells.batches * kernels.lanes, dtype=INDEX)
            self._numbers.append(numbers.reshape(-1, 1, kernels.lanes))
            first += cells.cell_count

        self._find_cells()
        self._find_facets()

    def _find_cells(self) -> None:
        """Set `cells`. A trace's other cell is the sum of the numbers of its cells, less the one cell."""
        numbering = self.numbering
        sums = np.zeros((numbering.total + 1, 2), INDEX)
        one_cell = numbering.zeros(INDEX)
        for cells, numbers in zip(self._groups, self._numbers, strict=True):
            index = cells.index.ravel()
            owners = np.broadcast_to(numbers, cells.index.shape).ravel()
            np.add.at(sums[:, 0], index, owners)
            np.add.at(sums[:, 1], index, INDEX.type(1))
            one_cell[index] = owners

        # Of the ranks that hold a copy, only that with the earlier cell reports it.
        is_here = sums[:, 1] > 0
        cell_sums, counts = numbering.reduce(sums.copy()).T
        cell_sums = np.where(counts == 1, 2 * cell_sums, cell_sums)
        earlier = np.minimum(one_cell, cell_sums - one_cell)
        reports = is_here & ((sums[:, 1] == counts) | (earlier == one_cell))
        earlier = numbering.reduce(np.where(reports, earlier, 0).astype(INDEX))

        self.cells = np.column_stack([earlier, cell_sums - earlier]).astype(INDEX)
        self.cells[-1] = -1

    def _find_facets(self) -> None:
        """Set `starts`, `facet`, `width` and `neighbours`. A facet is a run of one rank's traces in the same cells."""
        numbering = self.numbering
        comm = numbering.comm
        size = numbering.size
        is_first = np.ones(size + 1, bool)
        is_first[1:size] = np.diff(self.cells[:size], axis=0).any(axis=1)

        # A cell's facets on the boundary look like one, so they are cut to the width of the others.
        starts = np.flatnonzero(is_first)
        lengths = np.diff(starts)
        is_inner = self.cells[starts[:-1], 0] != self.cells[starts[:-1], 1]
        self.width = comm.allreduce(int(lengths[is_inner].max(initial=1)), op=MPI.MAX)
        offsets = (np.arange(size) - np.repeat(starts[:-1], lengths)) % self.width
        self.starts = np.append(np.flatnonzero(offsets == 0), size)

        #: Each trace's place in its facet, and a number that only the traces of that facet share.
        places = np.zeros((numbering.total + 1, 2), INDEX)
        places[:size, 0] = offsets
        places[:size, 1] = numbering.start + np.arange(size) - offsets
        self._offset, self._facet = numbering.reduce(places).T.copy()
        self._facet[-1] = -1

        is_first = self._offset == 0
        is_first[-1] = False
        most = max((int(is_first[cells.index].sum(axis=1).max()) for cells in self._groups), default=0)
        self.neighbours = comm.allreduce(most, op=MPI.MAX)

    def facet_rows(self) -> Array:
        """Return each trace's row of its facet's diagonal block, for a Hermitian matrix, up to the diagonal."""
        rows = np.zeros((self.numbering.total + 1, self.width), SCALAR)
        for cells in self._groups:
            row, column = np.tril_indices(cells.s)
            for span in chunks(cells.batches, len(row) * kernels.lanes):
                facets = self._facet[cells.index[span]]
                is_on_facet = (facets[:, row] == facets[:, column]) & (facets[:, row] >= 0)
                entries = np.flatnonzero(is_on_facet.any(axis=(0, 2)))

                left = cells.index[span][:, row[entries]]
                right = cells.index[span][:, column[entries]]
                values = cells.schur[span][:, entries]
                is_lower = self._offset[left] >= self._offset[right]
                targets = np.where(is_lower, left, right) * self.width + np.minimum(*self._offset[[left, right]])
                targets = np.where(is_on_facet[:, entries], targets, -1).astype(np.int32, order="C")
                values = np.ascontiguousarray(np.where(is_lower, values, values.conj()))
                kernels.accumulate(targets, values, rows)
        return self.numbering.reduce(rows)

    def _sides(self, number: int) -> Array:
        """Return in lanes +1 where a group's cell is its trace's earlier one, -1 where it is the later, and else 0."""
        index = self._groups[number].index
        sides = np.where(self.cells[index, 0] == self._numbers[number], np.int8(1), np.int8(-1))
        return np.ascontiguousarray(sides * (index >= 0))

    def cell_modes(self) -> Array:
        """Return each trace's share in the constants of its two cells. The stiffer cell has the larger."""
        shares = np.zeros((self.numbering.total + 1, 2), SCALAR)
        for number, cells in enumerate(self._groups):
            diagonals = np.abs(cells.schur[:, [triangle(i + 1) - 1 for i in range(cells.s)]])
            targets = 2 * cells.index + (self._sides(number) < 0)
            kernels.accumulate(targets.astype(np.int32, order="C"), diagonals.astype(SCALAR, order="C"), shares)

        totals = self.numbering.reduce(shares).sum(axis=1, keepdims=True)
        return shares / np.where(totals == 0, 1, totals)

    def coarse_blocks(self, modes: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the columns and the blocks of the cells' shares of the coarse matrix. Not collective."""
        size = self.neighbours + 1
        for number, cells in enumerate(self._groups):
            sides = self._sides(number)
            for span in chunks(cells.batches, size * size * kernels.lanes):
                hermitian = cells.schur[span]
                if cells.adjoint is not None:
                    hermitian = (hermitian + cells.adjoint[span]) / 2
                yield galerkin_blocks(
                    cells.index[span], sides[span], hermitian, modes, self.cells, size, has_signs=True
                )
