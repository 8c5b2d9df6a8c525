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


class Numbering:
    """A numbering of some of a record's DOFs. Everything here is collective.

    `local` takes the record's local indices to [0, size) if owned, [size, total) if ghosts, and -1 if left out.
    """

    def __init__(self, comm: MPI.Intracomm, size: int, lgmap: Array) -> None:
        self.comm, self.size = comm, size
        self.ranges = np.cumsum([0, *comm.allgather(size)], dtype=np.int64)
        self.start = int(self.ranges[comm.rank])
        ghost = np.flatnonzero((lgmap >= 0) & ((lgmap < self.start) | (lgmap >= self.start + size)))
        self.ghosts, position = np.unique(lgmap[ghost].astype(INDEX), return_inverse=True)
        self.total = size + len(self.ghosts)
        self.local = np.maximum(lgmap - self.start, -1).astype(np.int32)
        self.local[ghost] = size + position

    @property
    def global_size(self) -> int:
        return int(self.ranges[-1])

    def global_indices(self) -> Array:
        return np.concatenate([np.arange(self.start, self.start + self.size, dtype=INDEX), self.ghosts])

    def zeros(self, dtype: DTypeLike = SCALAR) -> Array:
        """A ghosted vector, with one more entry at the end for the index -1 to read."""
        return np.zeros(self.total + 1, dtype)

    def halo(self, touched: Iterable[Array], dtype: np.dtype = SCALAR) -> Halo:
        """A new halo for the DOFs in these arrays, in which -1 stands for none."""
        members = np.unique(np.concatenate([[-1], *(index.ravel() for index in touched)]))[1:]
        rows, ghost = members + self.start, members >= self.size
        rows[ghost] = self.ghosts[members[ghost] - self.size]
        return Halo(self.comm, self.ranges, members, rows, self.total + 1, dtype)

    def reduce(self, values: Array) -> Array:
        """Sum the ranks' contributions to a ghosted array in place, and give each copy the sum.

        It holds PETSc's scalars or its integers, one or a row of them for each DOF.
        """
        if self.comm.size > 1:
            ghosts = slice(self.size, self.total)
            halo = self.halo([np.arange(self.size, self.total)], values.dtype)
            for column in values.reshape(len(values), -1).T:
                halo.y[ghosts], sums = column[ghosts], column.copy()
                halo.flush(sums)
                halo.fetch(sums)
                column[: self.size], column[ghosts] = sums[: self.size], halo.x[ghosts]
            halo.destroy()
        return values

    def count(self, elements: Elements) -> Array:
        """The diagonal of D = P^T P, ghosted: how many cells hold each DOF."""
        by_index, counts = np.zeros(len(self.local), SCALAR), self.zeros()
        for group in elements.groups:
            kernels.accumulate(group.dofs, None, by_index)
        kernels.accumulate(self.local, by_index, counts)
        return self.reduce(counts)

    def restricted(self, kept: Array) -> "Numbering":
        """The numbering of the owned rows `kept`, in their order, and of their ghosts."""
        new = self.zeros(INDEX)
        new[kept] = 1 + (self.comm.exscan(len(kept)) or 0) + np.arange(len(kept))
        return Numbering(self.comm, len(kept), self.reduce(new)[self.local] - 1)


class FreeNumbering(Numbering):
    """The operator's own numbering, with the constrained DOFs left out of the cells; `fixed` lists those owned."""

    def __init__(self, elements: Elements) -> None:
        elements.check_usable()
        super().__init__(elements.comm, elements.size, elements.lgmap)
        fixed = self.zeros()
        fixed[self.local[elements.constrained]] = 1
        fixed = self.reduce(fixed) != 0
        self.local[fixed[self.local]] = -1
        self.fixed = np.flatnonzero(fixed[: self.size])
        orphans = np.flatnonzero(((self.count(elements) == 0) & ~fixed)[: self.size])
        with together(self.comm):
            if len(orphans):
                raise BrasError(
                    f"Row {self.start + orphans[0]} of the operator is in no cell, so its mass is zero and the "
                    "operator is not positive definite. Give every DOF a cell, or constrain it.",
                    refusal=Refusal.NOT_DEFINITE,
                )
