"""Sort a rank's cells into classes that one kernel call can serve, and lay their DOFs out in SIMD lanes.

A batch is one cell for each lane. The skeleton is the DOFs that remain once those inside cells have been eliminated;
without static condensation it is all of them. A DOF is dropped from a cell if it is constrained or not in the operator.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ...core.elements import Elements, chunks
from ...core.numbering import FreeNumbering, Numbering
from ...native.kernels import Array, aligned, in_lanes, kernels

# The flags of a DOF. A cell, or a position in the cells, has those of all its DOFs.
_GHOST = 1
_DROPPED = 2
_SHARED = 4  # in more than one cell


class Batches:
    """One class of cells, all of one group, padded to whole batches by repeating the last cell.

    Attributes
    ----------
    group
        The number of their group in the record.
    halo
        Whether they work on the halo's buffers.
    cells, count, padding
        Their numbers in the group, the number of batches, and the number of repeated cells in the last batch.
    m, n, order
        `order` lists the positions of a cell's m interior DOFs, and then those of its n others.
    inner
        (batches, m, lanes): the interior DOFs in the operator's numbering, with -1 for dropped DOFs and the padding.
    index
        (batches, n, lanes): the other DOFs in the skeleton's numbering, with -1 for dropped DOFs.
    masked
        Whether any DOF is dropped.
    """

    def __init__(self, layout: "Layout", group: int, dofs: Array, cells: Array, interior: Array, flags: int) -> None:
        lanes = kernels.lanes
        self.group = group
        self.halo = bool(flags & _GHOST)

        self.padding = -len(cells) % lanes
        self.cells = np.pad(cells.astype(np.int32), (0, self.padding), mode="edge")
        self.count = len(self.cells) // lanes

        self.order = np.argsort(~interior, kind="stable").astype(np.int32)
        self.m = int(interior.sum())
        self.n = len(interior) - self.m

        self.inner = aligned((self.count, self.m, lanes), np.int32)
        self.index = aligned((self.count, self.n, lanes), np.int32)
        for span in self.chunks(self.m + self.n):
            local = in_lanes(dofs.take(self.cells_of(span), axis=0))[:, self.order]
            self.inner[span] = layout.numbering.local.take(local[:, : self.m])
            self.index[span] = layout.skeleton.local.take(local[:, self.m :])

        self.masked = min(self.inner.min(initial=0), self.index.min(initial=0)) < 0
        self.inner[-1, :, lanes - self.padding :] = -1

    def cells_of(self, span: slice) -> Array:
        """Return the numbers of the cells in some batches."""
        return self.cells[span.start * kernels.lanes : span.stop * kernels.lanes]

    def chunks(self, entries: int | None = None) -> Iterator[slice]:
        """Return runs of batches that fit the cache, with `entries` numbers a cell: by default, those of its matrix."""
        if not entries:
            entries = (self.m + self.n) ** 2
        return chunks(self.count, entries * kernels.lanes)

    def dropped(self, span: slice) -> Array | None:
        """Return flags in lanes for the dropped DOFs of some batches, or None if they have none."""
        if not self.masked:
            return None
        flags = np.concatenate([self.inner[span], self.index[span]], axis=1) < 0
        if not flags.any():
            return None
        return flags

    def zero_padding(self, span: slice, values: Array) -> Array:
        """Zero the lanes of the repeated cells in the `values` of some batches, in place, and return the array."""
        if span.stop == self.count:
            values[-1, :, kernels.lanes - self.padding :] = 0
        return values

    mute = zero_padding

    def safe_index(self) -> Array:
        """Return `index` for kernels that do not branch: a dropped DOF, whose entries are zero, points at another."""
        if self.masked:
            return safe(self.index)
        return self.index


def safe(index: Array) -> Array:
    """Return indices in lanes with each -1 replaced by another index of the same cell."""
    return np.where(index < 0, index.max(axis=1, keepdims=True, initial=0), index)


class Layout:
    """The division of a rank's cells into classes. It depends on the sparsity alone. Collective to create.

    Parameters
    ----------
    elements, numbering
        The record and the operator's numbering.
    condense
        Whether to set apart the DOFs that belong to one cell, so that they can be eliminated.
    merge
        Whether cells with dropped DOFs share a class with the others.
    border
        For each group, flags for further cells that are to work on the halo's buffers.

    Attributes
    ----------
    classes
        The classes of cells.
    kept, skeleton
        The owned rows that are not eliminated, as a slice if that is all of them, and their numbering.
    """

    def __init__(
        self, elements: Elements, numbering: FreeNumbering, *, condense: bool, merge: bool, border: Sequence[Array] = ()
    ) -> None:
        self.numbering = numbering
        self.skeleton: Numbering = numbering
        self.kept: Array | slice = slice(None)

        dof_flags = _dof_flags(elements, numbering, find_shared=condense)
        cell_flags = []
        interiors = []
        for group in elements.groups:
            by_cell, by_position = _combine_flags(group.dofs, dof_flags)
            cell_flags.append(by_cell)
            if condense:
                interiors.append((by_position & _SHARED) == 0)
            else:
                interiors.append(np.zeros(len(by_position), bool))
        for flags, on_border in zip(cell_flags, border, strict=False):
            flags[on_border] |= _GHOST

        if condense:
            self._number_skeleton(elements, interiors)

        separating = _GHOST if merge else _GHOST | _DROPPED
        self.classes: list[Batches] = []
        for number, group in enumerate(elements.groups):
            cell_flags[number] &= separating
            for value in (0, _GHOST, _DROPPED, _GHOST | _DROPPED):
                cells = np.flatnonzero(cell_flags[number] == value)
                if len(cells):
                    self.classes.append(Batches(self, number, group.dofs, cells, interiors[number], value))

    def _number_skeleton(self, elements: Elements, interiors: list[Array]) -> None:
        """Set `kept` and `skeleton` if any rank has interior DOFs, given each group's flags for their positions."""
        numbering = self.numbering
        keep = np.ones(numbering.total + 1, bool)
        for group, interior in zip(elements.groups, interiors, strict=True):
            keep[numbering.local[group.dofs[:, interior]]] = False

        if numbering.comm.allreduce(not keep[: numbering.size].all()):
            keep[numbering.fixed] = False
            self.kept = np.flatnonzero(keep[: numbering.size]).astype(np.int32)
            self.skeleton = numbering.restricted(self.kept)


def _dof_flags(elements: Elements, numbering: FreeNumbering, *, find_shared: bool) -> Array:
    """Return the flags of each of the record's local indices. Collective."""
    local = numbering.local
    is_ghost = local >= numbering.size
    flags = np.zeros(len(local), np.uint8)
    flags[is_ghost] = _GHOST
    flags[local < 0] = _DROPPED
    if find_shared:
        in_several_cells = numbering.count(elements).real > 1
        flags[is_ghost | in_several_cells[local]] |= _SHARED
    return flags


def _combine_flags(dofs: Array, dof_flags: Array) -> tuple[Array, Array]:
    """Return the union of the DOFs' flags over each cell, and over each position in a cell."""
    by_cell = np.zeros(len(dofs), np.uint8)
    by_position = np.zeros(dofs.shape[1], np.uint8)
    if dof_flags.any():
        for span in chunks(*dofs.shape):
            flags = dof_flags.take(dofs[span].T)
            by_cell[span] = np.bitwise_or.reduce(flags, axis=0)
            by_position |= np.bitwise_or.reduce(flags, axis=1)
    return by_cell, by_position
