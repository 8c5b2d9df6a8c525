"""The matrix C of hybridisation: a row, or trace, for each DOF in two cells, with +1 and -1 on its copies."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..core.elements import CellGroup, Elements
from ..core.errors import BrasError, Refusal, together
from ..core.numbering import FreeNumbering, offset_of_rank
from ..native.kernels import Array
from ..native.plugin import INDEX


def _shared_dofs(elements: Elements, numbering: FreeNumbering) -> Array:
    """Return, for each of the record's local indices, its index in `numbering` if it lies in two cells, and else -1."""
    counts = numbering.count(elements).real
    bad_rows = np.flatnonzero(counts[: numbering.size] > 2)
    with together(numbering.comm):
        if len(bad_rows):
            raise BrasError(
                f"Row {numbering.start + bad_rows[0]} lies in {counts[bad_rows[0]]:.0f} cells, and bras_hybridization "
                "takes only DOFs of one cell or two, as H(div) and L2 have. For a continuous field, use -pc_type "
                "bras_condensation, or fieldsplit with bras_schur if the first block is a mass matrix.",
                refusal=Refusal.CONTINUOUS_FIELD,
            )
    return np.where(counts[numbering.local] == 2, numbering.local, -1).astype(np.int32)


def _trace_positions(group: CellGroup, shared: Array) -> Array:
    """Return the places in a cell at which any cell of the group has a shared DOF, or place 0 if there are none."""
    is_shared = shared >= 0
    positions = np.flatnonzero(is_shared[group.dofs].any(axis=0))
    if not len(positions):
        return np.zeros(1, int)
    return positions


def _sum_cell_numbers(numbering: FreeNumbering, indices: list[Array], cell_numbers: list[Array]) -> Array:
    """Return, for each shared DOF, the sum of the global numbers of its two cells. Collective.

    A DOF's other cell is this sum less the one cell, even if the sum wraps round.
    """
    sums = numbering.zeros(INDEX)
    for index, cell in zip(indices, cell_numbers, strict=True):
        np.add.at(sums, index.ravel(), cell.repeat(index.shape[1]))
    return numbering.reduce(sums)


def _signs(index: Array, cell: Array, other_cell: Array) -> Array:
    """Return C's entries on some cells' DOFs `index`, with 0 where that is -1.

    +1 goes to the earlier cell, or to the earlier copy in a cell that is its own periodic neighbour.
    """
    has_trace = index >= 0
    signs = np.where(cell < other_cell, np.int8(1), np.int8(-1))
    signs *= has_trace

    twice_in_cell = np.flatnonzero((cell == other_cell) & has_trace)
    _, first_copies = np.unique(index.flat[twice_in_cell], return_index=True)
    signs.flat[twice_in_cell[first_copies]] = 1
    return signs


def _global_traces(numbering: FreeNumbering, shared: Array, indices: list[Array], owned: Array) -> Array:
    """Return the global trace of each of the record's local indices, or -1 if no cell here has one there. Collective.

    `owned` lists the DOFs whose traces this rank owns, in the traces' order.
    """
    # The traces travel counted from 1, so that the zeros of all other DOFs become -1.
    numbers = numbering.zeros(INDEX)
    numbers[owned] = 1 + offset_of_rank(numbering.comm, len(owned)) + np.arange(len(owned))
    numbering.reduce(numbers)

    in_own_cell = numbering.zeros(bool)
    for index in indices:
        in_own_cell[index] = True
    return np.where(in_own_cell[shared], numbers[shared] - 1, -1)


class Traces:
    """The traces, their numbering and their facets. Collective to create.

    A trace belongs to the rank whose cell has its +1, and those of one facet are consecutive.

    Attributes
    ----------
    cell_count, first_cell, all_cells
        The cells are numbered over all groups and ranks: the number on this rank, the first of those, and the total.
    positions, signs
        For each group, the places in a cell that can have a trace, and C's (cells, places) entries there.
    elements, numbering
        The record of just those places, whose rows are the traces, and its numbering. Its matrices are not to be used.
    cells
        (traces + 1, 2): the cells with each trace's +1 and -1, ghosts included; and -1 at the end.
    starts
        The first trace of each facet, and then the number of traces.
    facet
        For each trace, the first of its facet; and -1 at the end.
    width, neighbours
        The most traces on a facet, and the most facets of a cell, over all ranks.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        shared = _shared_dofs(elements, numbering)
        cell_numbers = self._number_cells(elements, numbering.comm)

        self.positions = [_trace_positions(group, shared) for group in elements.groups]
        groups = tuple(
            replace(group, dofs=group.dofs.take(positions, axis=1))
            for group, positions in zip(elements.groups, self.positions, strict=True)
        )
        indices = [shared[group.dofs] for group in groups]

        self.signs: list[Array] = []
        owned, cells_of_dof = self._orient(numbering, indices, cell_numbers)

        lgmap = _global_traces(numbering, shared, indices, owned)
        self.elements = replace(elements, size=len(owned), groups=groups, lgmap=lgmap, constrained=owned[:0])
        self.numbering = FreeNumbering(self.elements)

        self.cells = np.zeros((self.numbering.total + 1, 2), INDEX)
        self.cells[self.numbering.local] = cells_of_dof[shared]
        self.cells[-1] = -1
        self._find_facets()

    def _number_cells(self, elements: Elements, comm: MPI.Intracomm) -> list[Array]:
        """Count the cells, and return the global numbers of each group's as a column."""
        self.cell_count = sum(len(group.dofs) for group in elements.groups)
        self.first_cell = offset_of_rank(comm, self.cell_count)
        self.all_cells = comm.allreduce(self.cell_count)

        cell_numbers = []
        first = self.first_cell
        for group in elements.groups:
            last = first + len(group.dofs)
            cell_numbers.append(np.arange(first, last, dtype=INDEX)[:, None])
            first = last
        return cell_numbers

    def _orient(self, numbering: FreeNumbering, indices: list[Array], cell_numbers: list[Array]) -> tuple[Array, Array]:
        """Fill `signs`, given each group's shared DOFs and cell numbers.

        Return the DOFs whose traces this rank owns, facet by facet, and each DOF's earlier and later cell.
        """
        cell_sums = _sum_cell_numbers(numbering, indices, cell_numbers)
        cells_of_dof = np.zeros((len(cell_sums), 2), INDEX)
        owned = [np.zeros(0, np.int32)]
        for index, cell in zip(indices, cell_numbers, strict=True):
            other_cell = cell_sums[index] - cell
            signs = _signs(index, cell, other_cell)
            self.signs.append(signs)
            cells_of_dof[index, 0] = np.minimum(cell, other_cell)

            # A facet is a pair of cells, so sorting by that pair makes its traces consecutive.
            facet_keys = (cell - self.first_cell).astype(np.int64) * self.all_cells + other_cell
            is_owned = signs > 0
            owned.append(index[is_owned][np.argsort(facet_keys[is_owned], kind="stable")])

        cells_of_dof[:, 1] = cell_sums - cells_of_dof[:, 0]
        return np.concatenate(owned), cells_of_dof

    def _find_facets(self) -> None:
        """Set `starts`, `facet`, `width` and `neighbours` from `cells`."""
        earlier_cell, later_cell = self.cells.T
        differs_from_previous = (np.diff(earlier_cell) != 0) | (np.diff(later_cell) != 0)
        self.starts = np.flatnonzero(np.concatenate([[True], differs_from_previous]))
        first_traces = self.starts[:-1]
        facet_sizes = np.diff(self.starts)
        self.facet = np.append(np.repeat(first_traces, facet_sizes), -1).astype(np.int32)

        sides = self.cells[first_traces].ravel() - self.first_cell
        facets_per_cell = np.bincount(sides[(sides >= 0) & (sides < self.cell_count)])

        comm = self.numbering.comm
        self.width = comm.allreduce(int(facet_sizes.max(initial=1)), op=MPI.MAX)
        self.neighbours = comm.allreduce(int(facets_per_cell.max(initial=0)), op=MPI.MAX)
