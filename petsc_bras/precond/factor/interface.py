"""The interface: the DOFs that remain when each rank has eliminated those that are its alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...core.errors import reserve, together
from ...core.inner import destroy
from ...core.numbering import Numbering, offset_of_rank
from ...native.kernels import Array
from ...native.plugin import INDEX
from .supervariables import HALO_BYTES


class Blocks(NamedTuple):
    """Dense matrices of one size that add to the interface Schur complement."""

    #: (blocks, n): their positions among this rank's DOFs of the interface, or -1 to leave one out.
    positions: Array
    #: (blocks, n, n)
    values: Array


def add_blocks(matrix: Array, rows: Array, blocks: Iterable[Blocks]) -> None:
    """Add blocks to a dense matrix, in which position i has the row rows[i]."""
    for positions, values in blocks:
        index = rows[positions]
        if len(positions) == 1 and len(np.unique(positions)) == positions.size and positions.min() >= 0:
            matrix[np.ix_(index[0], index[0])] += values[0]  # This is many times as fast as the general way below.
            continue
        is_kept = (positions[:, :, None] >= 0) & (positions[:, None, :] >= 0)
        np.add.at(matrix, (index[:, :, None], index[:, None, :]), values * is_kept)


class InterfaceSolver:
    """Base class of the solvers of the interface Schur complement. Collective throughout.

    A failure on one rank raises BrasError on all.

    Parameters
    ----------
    numbering
        That of the reduced system.
    dofs
        This rank's DOFs of the interface. They must include every owned DOF that another rank lists.
    """

    def __init__(self, numbering: Numbering, dofs: Array) -> None:
        comm = numbering.comm
        with together(comm):
            owned = dofs[dofs < numbering.size]
            numbers = numbering.zeros(INDEX)
            reserve(HALO_BYTES * numbering.total)
        numbers[owned] = offset_of_rank(comm, len(owned)) + np.arange(len(owned))

        #: The row of each of the `dofs` in the interface's matrix.
        self.rows = numbering.reduce(numbers)[dofs]
        self.numbering = Numbering(comm, len(owned), self.rows)

    def set_up(self, blocks: Iterable[Blocks], *, hermitian: bool) -> None:
        """Prepare to solve with the sum of all ranks' blocks."""
        raise NotImplementedError

    def solve(self, x: Array, *, adjoint: bool) -> None:
        """Replace this rank's share of the right-hand side on its `dofs` by the solution there."""
        raise NotImplementedError

    def describe(self) -> str:
        """Return what it does, for the view."""
        raise NotImplementedError

    def total_bytes(self) -> float | None:
        """Return the bytes that it holds over all ranks, or None if that is not known."""
        raise NotImplementedError

    def inner(self) -> PETSc.PC | None:
        """Return the solver of PETSc's that the user can set options for, if there is one."""
        return None

    def destroy(self) -> None:
        """Destroy its PETSc objects."""


class DistributedSolver(InterfaceSolver):
    """Base class of the interface solvers that work on PETSc's distributed vectors."""

    def __init__(self, numbering: Numbering, dofs: Array) -> None:
        super().__init__(numbering, dofs)
        #: The local and the global size of a vector.
        self._sizes = (self.numbering.size, self.numbering.global_size)
        self._halo = self.numbering.halo([self.numbering.local])
        self._load = PETSc.Vec().createMPI(self._sizes, comm=numbering.comm)
        self._solution = self._load.duplicate()
        self._owned: list[PETSc.Object] = [self._load, self._solution]

    def _solve_vectors(self, *, adjoint: bool) -> None:
        """Set `_solution` for `_load`, which may be overwritten."""
        raise NotImplementedError

    def solve(self, x: Array, *, adjoint: bool) -> None:
        if self.numbering.comm.size == 1:
            self._load.array[:] = x
            self._solve_vectors(adjoint=adjoint)
            x[:] = self._solution.array_r
            return

        local = self.numbering.local
        self._halo.y[local] = x
        with self._load as load:
            load[:] = 0
            self._halo.flush(load)
        self._solve_vectors(adjoint=adjoint)
        self._halo.fetch(self._solution.array_r)
        x[:] = self._halo.x[local]

    def destroy(self) -> None:
        destroy(self._halo, *self._owned)
