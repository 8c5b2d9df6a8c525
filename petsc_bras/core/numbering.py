"""Distributed numberings of DOFs: this rank's rows first, then its ghosts."""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from ..native.kernels import Array, kernels
from ..native.plugin import INDEX, SCALAR
from .elements import Elements
from .errors import BrasError, Refusal, together
from .halo import Halo


def offset_of_rank(comm: MPI.Intracomm, count: int) -> int:
    """Return the sum of `count` over the lower ranks. Collective."""
    offset = comm.exscan(count)
    if offset is None:  # on rank 0
        return 0
    return offset


class Numbering:
    """A numbering of some of a record's DOFs. Collective to create.

    Parameters
    ----------
    comm
        The communicator.
    size
        The number of rows that this rank owns.
    lgmap
        The global row of each of the record's local indices, or a negative number to leave it out.

    Attributes
    ----------
    ranges, start
        The first global row of each rank and then the global size; and that of this rank.
    ghosts, total
        The global rows of the ghosts, ascending; and the number of owned rows and ghosts together.
    local
        For each of the record's local indices: a number in [0, size) if it is owned, one in [size, total) if it is a
        ghost, and -1 if it is left out.
    """

    def __init__(self, comm: MPI.Intracomm, size: int, lgmap: Array) -> None:
        self.comm = comm
        self.size = size
        self.ranges = np.cumsum([0, *comm.allgather(size)], dtype=np.int64)
        self.start = int(self.ranges[comm.rank])

        end = self.start + size
        ghost_indices = np.flatnonzero((lgmap >= 0) & ((lgmap < self.start) | (lgmap >= end)))
        self.ghosts, ghost_numbers = np.unique(lgmap[ghost_indices].astype(INDEX), return_inverse=True)
        self.total = size + len(self.ghosts)

        self.local = np.maximum(lgmap - self.start, -1).astype(np.int32)
        self.local[ghost_indices] = size + ghost_numbers

    @property
    def global_size(self) -> int:
        """The number of rows over all ranks."""
        return int(self.ranges[-1])

    def global_indices(self) -> Array:
        """Return the global rows of the owned DOFs and then of the ghosts."""
        return np.concatenate([np.arange(self.start, self.start + self.size, dtype=INDEX), self.ghosts])

    def zeros(self, dtype: DTypeLike = SCALAR) -> Array:
        """Return a zero ghosted vector, with one more entry at the end for the index -1 to address."""
        return np.zeros(self.total + 1, dtype)

    def halo(self, touched: Iterable[Array], dtype: np.dtype = SCALAR) -> Halo:
        """Return a new halo for the DOFs in these arrays, in which -1 stands for none. Collective."""
        # With one -1 added, the first of the sorted values is always that.
        members = np.unique(np.concatenate([[-1], *(index.ravel() for index in touched)]))[1:]
        is_ghost = members >= self.size
        rows = members + self.start
        rows[is_ghost] = self.ghosts[members[is_ghost] - self.size]
        return Halo(self.comm, self.ranges, members, rows, self.total + 1, dtype)

    def reduce(self, values: Array) -> Array:
        """Sum the ranks' contributions to a ghosted array in place, and give each copy the sum. Collective.

        The array holds PETSc's scalars or its integers, one or a row of them for each DOF. It is also returned.
        """
        if self.comm.size == 1:
            return values

        owned = slice(0, self.size)
        ghosts = slice(self.size, self.total)
        halo = self.halo([np.arange(self.size, self.total)], values.dtype)
        for column in values.reshape(len(values), -1).T:
            sums = column.copy()  # contiguous
            halo.y[ghosts] = column[ghosts]
            halo.flush(sums)
            halo.fetch(sums)
            column[owned] = sums[owned]
            column[ghosts] = halo.x[ghosts]
        halo.destroy()
        return values

    def count(self, elements: Elements) -> Array:
        """Return how many cells hold each DOF, as a ghosted vector. It is the diagonal of P^T P. Collective."""
        by_index = np.zeros(len(self.local), SCALAR)
        for group in elements.groups:
            kernels.accumulate(group.dofs, None, by_index)

        counts = self.zeros()
        kernels.accumulate(self.local, by_index, counts)
        return self.reduce(counts)

    def restricted(self, kept: Array) -> "Numbering":
        """Return the numbering of the owned rows `kept`, in their order, and of their ghosts. Collective."""
        # The new rows travel counted from 1, so that the zeros of all other DOFs become -1.
        new_rows = self.zeros(INDEX)
        new_rows[kept] = 1 + offset_of_rank(self.comm, len(kept)) + np.arange(len(kept))
        self.reduce(new_rows)
        return Numbering(self.comm, len(kept), new_rows[self.local] - 1)


class FreeNumbering(Numbering):
    """The operator's own numbering, with the constrained DOFs left out of the cells. Collective to create.

    Attributes
    ----------
    fixed
        The constrained rows that this rank owns.
    """

    def __init__(self, elements: Elements) -> None:
        elements.check_usable()
        super().__init__(elements.comm, elements.size, elements.lgmap)

        # A DOF is constrained if any rank says so.
        is_fixed = self.zeros()
        is_fixed[self.local[elements.constrained]] = 1
        is_fixed = self.reduce(is_fixed) != 0
        self.local[is_fixed[self.local]] = -1
        self.fixed = np.flatnonzero(is_fixed[: self.size])

        in_no_cell = (self.count(elements) == 0) & ~is_fixed
        bad_rows = np.flatnonzero(in_no_cell[: self.size])
        with together(self.comm):
            if len(bad_rows):
                raise BrasError(
                    f"Row {self.start + bad_rows[0]} of the operator is in no cell, so its mass is zero and the "
                    "operator is not positive definite. Give every DOF a cell, or constrain it.",
                    refusal=Refusal.NOT_DEFINITE,
                )
