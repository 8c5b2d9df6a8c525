"""Sort a rank's cells into classes that one kernel call can serve, and lay their DOFs out in SIMD lanes."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...core.elements import Elements, chunks
from ...core.numbering import FreeNumbering, Numbering
from ...native.kernels import Array, aligned, in_lanes, kernels

_GHOST, _DROPPED, _SHARED = 1, 2, 4


class Batches:
    """Cells of one group, padded to whole batches by repeating the last.

    `order` lists a cell's m interior DOFs and then its n others. `inner` (batches, m, lanes) has the first in the
    operator's numbering, and `index` (batches, n, lanes) the others in the skeleton's; both have -1 for a dropped DOF.
    """

    def __init__(self, layout: "Layout", group: int, dofs: Array, cells: Array, interior: Array, flags: int) -> None:
        lanes = kernels.lanes
        self.group, self.halo = group, bool(flags & _GHOST)
        self.padding = -len(cells) % lanes
        self.cells = np.pad(cells.astype(np.int32), (0, self.padding), mode="edge")
        self.count = len(self.cells) // lanes
        self.order = np.argsort(~interior, kind="stable").astype(np.int32)
        self.m = m = int(interior.sum())
        self.n = n = len(interior) - m
        self.inner = aligned((self.count, m, lanes), np.int32)
        self.index = aligned((self.count, n, lanes), np.int32)
        for span in chunks(self.count, lanes * (m + n)):
            local = in_lanes(dofs.take(self.cells_of(span), axis=0))[:, self.order]
            self.inner[span] = layout.numbering.local.take(local[:, :m])
            self.index[span] = layout.skeleton.local.take(local[:, m:])
        self.masked = min(self.inner.min(initial=0), self.index.min(initial=0)) < 0
        self.inner[-1, :, lanes - self.padding :] = -1

    def cells_of(self, span: slice) -> Array:
        return self.cells[span.start * kernels.lanes : span.stop * kernels.lanes]

    def chunks(self, entries: int | None = None) -> Iterator[slice]:
        """Runs of batches, for work on their matrices, or else on so many `entries` a cell."""
        return chunks(self.count, (entries or (self.m + self.n) ** 2) * kernels.lanes)

    def dropped(self, span: slice) -> Array | None:
        """Flags in lanes for the constrained DOFs of these batches, or None if they have none."""
        if not self.masked:
            return None
        flags = np.concatenate([self.inner[span], self.index[span]], axis=1) < 0
        return flags if flags.any() else None

    def mute(self, span: slice, values: Array) -> Array:
        """Zero the padding's lanes of `values`, in place."""
        if span.stop == self.count:
            values[-1, :, kernels.lanes - self.padding :] = 0
        return values

    def safe_index(self) -> Array:
        """`index` for kernels that do not branch: a dropped DOF, whose entries are zero, takes another's place."""
        return safe(self.index) if self.masked else self.index


def safe(index: Array) -> Array:
    """Indices in lanes, with another of the same cell in place of each -1."""
    return np.where(index < 0, index.max(axis=1, keepdims=True, initial=0), index)


class Layout:
    """All classes of a rank's cells. It depends on the sparsity alone. Collective.

    With `condense`, DOFs that belong to one cell are set apart, and `skeleton` numbers the owned rows `kept` that
    remain. Cells with constraints form classes of their own, unless `merge` is set. `border` flags, for each group,
    further cells that are to work on the halo's buffers.
    """

    def __init__(
        self, elements: Elements, numbering: FreeNumbering, *, condense: bool, merge: bool, border: Sequence[Array] = ()
    ) -> None:
        self.numbering = numbering
        self.skeleton: Numbering = numbering
        self.kept: Array | slice = slice(None)
        local = numbering.local
        code = (_GHOST * (local >= numbering.size)).astype(np.uint8)
        code[local < 0] = _DROPPED
        if condense:
            code[(local >= numbering.size) | (numbering.count(elements).real > 1)[local]] |= _SHARED
        scans = [_scan(group.dofs, code) for group in elements.groups]
        for (flags, _), more in zip(scans, border, strict=False):
            flags[more] |= _GHOST
        interiors = [(columns & _SHARED == 0) & condense for _, columns in scans]
        if condense:
            self._condense(elements, interiors)
        self.classes: list[Batches] = []
        for number, (group, (flags, _), interior) in enumerate(zip(elements.groups, scans, interiors, strict=True)):
            flags &= _GHOST if merge else _GHOST | _DROPPED
            for value in range((_GHOST | _DROPPED) + 1):
                if len(cells := np.flatnonzero(flags == value)):
                    self.classes.append(Batches(self, number, group.dofs, cells, interior, value))

    def _condense(self, elements: Elements, interiors: list[Array]) -> None:
        numbering = self.numbering
        keep = np.ones(numbering.total + 1, bool)
        for group, interior in zip(elements.groups, interiors, strict=True):
            keep[numbering.local[group.dofs[:, interior]]] = False
        if numbering.comm.allreduce(not keep[: numbering.size].all()):
            keep[numbering.fixed] = False
            self.kept = np.flatnonzero(keep[: numbering.size]).astype(np.int32)
            self.skeleton = numbering.restricted(self.kept)


def _scan(dofs: Array, code: Array) -> tuple[Array, Array]:
    """The union of the DOFs' flags over each cell, and over each position in a cell."""
    by_cell, by_position = np.zeros(len(dofs), np.uint8), np.zeros(dofs.shape[1], np.uint8)
    if code.any():
        for span in chunks(*dofs.shape):
            flags = code.take(dofs[span].T)
            by_cell[span] = np.bitwise_or.reduce(flags, axis=0)
            by_position |= np.bitwise_or.reduce(flags, axis=1)
    return by_cell, by_position
