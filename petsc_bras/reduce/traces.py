"""The matrix C of hybridisation: a row, or trace, for each DOF in two cells, with +1 and -1 on its copies."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..core.elements import Elements
from ..core.errors import BrasError, Refusal, together
from ..core.numbering import FreeNumbering
from ..native.kernels import Array
from ..native.plugin import INDEX


def _shared(elements: Elements, numbering: FreeNumbering) -> Array:
    """For each of the record's local indices: its index in `numbering` if it lies in two cells, and else -1."""
    counts = numbering.count(elements).real
    with together(numbering.comm):
        if len(crowded := np.flatnonzero(counts[: numbering.size] > 2)):
            raise BrasError(
                f"Row {numbering.start + crowded[0]} lies in {counts[crowded[0]]:.0f} cells, and bras_hybridization "
                "takes only DOFs of one cell or two, as H(div) and L2 have. For a continuous field, use fieldsplit "
                "with bras_schur.",
                refusal=Refusal.CONTINUOUS_FIELD,
            )
    return np.where(counts[numbering.local] == 2, numbering.local, -1).astype(np.int32)


def _signs(index: Array, own: Array, other: Array) -> Array:
    """+1 goes to the earlier cell, or to the earlier copy in a cell that is its own periodic neighbour."""
    signs = np.where(own < other, np.int8(1), np.int8(-1)) * (index >= 0)
    twice = np.flatnonzero((own == other) & (index >= 0))
    signs.flat[twice[np.unique(index.flat[twice], return_index=True)[1]]] = 1
    return signs


class Traces:
    """A trace belongs to the rank whose cell has its +1, and those of one facet are consecutive. Collective.

    For each group, `positions` lists the places in a cell that can have a trace, and `signs` has C's entries there.
    `elements` is the record of just those places, in the traces' `numbering`; its matrices are not to be used.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        comm, shared = numbering.comm, _shared(elements, numbering)
        lengths = [len(group.dofs) for group in elements.groups]
        self.cell_count = sum(lengths)
        #: The cells are numbered over all groups and ranks.
        self.first_cell, self.all_cells = comm.exscan(self.cell_count) or 0, comm.allreduce(self.cell_count)
        starts = self.first_cell + np.cumsum([0, *lengths])
        owns = [
            np.arange(start, start + length, dtype=INDEX)[:, None]
            for start, length in zip(starts, lengths, strict=False)
        ]
        self.positions = [np.flatnonzero((shared >= 0)[group.dofs].any(axis=0)) for group in elements.groups]
        self.positions = [places if len(places) else np.zeros(1, int) for places in self.positions]
        groups = [replace(g, dofs=g.dofs.take(p, axis=1)) for g, p in zip(elements.groups, self.positions, strict=True)]
        indices = [shared[group.dofs] for group in groups]

        # A DOF's other cell is the sum of its cells less this one, even if that sum wraps round.
        sums = numbering.zeros(INDEX)
        for index, own in zip(indices, owns, strict=True):
            np.add.at(sums, index.ravel(), own.repeat(index.shape[1]))
        numbering.reduce(sums)
        pairs, ordered, self.signs = np.zeros((len(sums), 2), INDEX), [np.zeros(0, np.int32)], []
        for index, own in zip(indices, owns, strict=True):
            other = sums[index] - own
            self.signs.append(signs := _signs(index, own, other))
            pairs[index, 0] = np.minimum(own, other)
            keys = (own - self.first_cell).astype(np.int64) * self.all_cells + other
            ordered.append(index[signs > 0][np.argsort(keys[signs > 0], kind="stable")])
        pairs[:, 1] = sums - pairs[:, 0]

        owned, numbers = np.concatenate(ordered), numbering.zeros(INDEX)
        numbers[owned] = 1 + (comm.exscan(len(owned)) or 0) + np.arange(len(owned))
        used = np.zeros(len(sums), bool)
        for index in indices:
            used[index] = True
        lgmap = np.where(used[shared], numbering.reduce(numbers)[shared] - 1, -1)
        self.elements = replace(elements, size=len(owned), groups=tuple(groups), lgmap=lgmap, constrained=owned[:0])
        self.numbering = FreeNumbering(self.elements)
        #: (traces + 1, 2): the cells with each one's +1 and -1, ghosts included.
        self.cells = np.zeros((self.numbering.total + 1, 2), INDEX)
        self.cells[self.numbering.local] = pairs[shared]
        self.cells[-1] = -1
        self._find_facets()

    def _find_facets(self) -> None:
        lower, upper = self.cells.T
        #: The first trace of each facet, and then the number of traces.
        self.starts = np.flatnonzero(np.concatenate([[True], (np.diff(lower) != 0) | (np.diff(upper) != 0)]))
        sizes = np.diff(self.starts)
        #: For each trace, the first of its facet; and -1 at the end.
        self.facet = np.append(np.repeat(self.starts[:-1], sizes), -1).astype(np.int32)
        sides = self.cells[self.starts[:-1]].ravel() - self.first_cell
        neighbours = np.bincount(sides[(sides >= 0) & (sides < self.cell_count)]).max(initial=0)
        #: The most traces on a facet, and the most facets of a cell.
        self.width, self.neighbours = (
            self.numbering.comm.allreduce(int(most), op=MPI.MAX) for most in (sizes.max(initial=1), neighbours)
        )
