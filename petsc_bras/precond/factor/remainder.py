"""What the ranks leave of a reduced system: a distributed matrix, and PETSc's factor of it. Collective."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from petsc4py import PETSc

from ...core.inner import destroy
from ...core.numbering import Numbering
from ...core.operators import conjugated
from ...native.kernels import Array
from ...native.plugin import INDEX, SCALAR

#: Without it, each rank factorises a copy of the remainder.
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
#: Makes a PC of this type, under the factor's prefix. The second argument prepares it, and the user's options follow.
MakePC = Callable[[str, Callable[[PETSc.PC], None]], PETSc.PC]
#: (blocks, entries) arrays of rows, of columns and of values.
Entries = tuple[Array, Array, Array]


class Remainder:
    """On the local `dofs` of a numbering, which must include every owned one that another rank lists."""

    def __init__(self, numbering: Numbering, dofs: Array) -> None:
        owned, numbers, comm = dofs[dofs < numbering.size], numbering.zeros(INDEX), numbering.comm
        numbers[owned] = (comm.exscan(len(owned)) or 0) + np.arange(len(owned))
        self._rows = numbering.reduce(numbers)[dofs]
        self.numbering = Numbering(comm, len(owned), self._rows)
        self._halo = self.numbering.halo([self.numbering.local])
        self.pc: PETSc.PC = None
        self._owned: list[PETSc.Object] = []

    def factorise(self, entries: Iterable[Entries], make: MakePC, *, hermitian: bool) -> bool:
        """Rows and columns count the `dofs`. Returns whether it has succeeded."""
        comm, empty = self.numbering.comm, np.zeros(0, int)
        rows, columns, values = (
            np.concatenate([a.ravel() for a in some]) for some in zip((empty,) * 3, *entries, strict=True)
        )
        sizes = self.numbering.size, self.numbering.global_size
        matrix = PETSc.Mat().create(comm)
        self._owned.append(matrix)
        matrix.setSizes((sizes, sizes))
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(self._rows[rows], self._rows[columns])
        matrix.setValuesCOO(values.astype(SCALAR))
        (self._solution, self._load), self._scale = matrix.createVecs(), matrix.getDiagonal()
        self._owned += [self._solution, self._load, self._scale]
        # PETSc's test for a zero pivot is absolute, and would depend on the units.
        sizes_of_rows = np.abs(self._scale.array_r)
        self._scale.array[:] = np.where(sizes_of_rows > 0, sizes_of_rows, 1) ** -0.5
        matrix.diagonalScale(self._scale, self._scale)
        definite = hermitian and SCALAR.kind == "f"
        matrix.setOption(PETSc.Mat.Option.SPD, definite)

        def prepare(pc: PETSc.PC) -> None:
            pc.setOperators(matrix)
            if comm.size > 1:
                pc.setFactorSolverType("mumps")
            else:  # the rows are in the order of their entities already
                pc.setFactorOrdering("natural")

        self.pc = make("redundant" if comm.size > 1 and not HAS_MUMPS else "cholesky" if definite else "lu", prepare)
        if comm.allreduce(bool(self.pc.getFailedReason())):
            return False
        if self.pc.getType() == "redundant":  # which tells of a failure only by what it gives
            self._load.set(1)
            self.pc.apply(self._load, self._solution)
            return math.isfinite(self._solution.norm())
        return True

    def solve(self, x: Array, *, adjoint: bool) -> None:
        """From this rank's share of the right-hand side on its `dofs`, to the solution there."""
        local, halo, load = self.numbering.local, self._halo, self._load.array
        if self.numbering.comm.size == 1:
            load[:] = x
        else:
            load[:], halo.y[local] = 0, x
            halo.flush(load)
        del load
        self._load.pointwiseMult(self._scale, self._load)
        (conjugated(self.pc.applyTranspose) if adjoint else self.pc.apply)(self._load, self._solution)
        self._solution.pointwiseMult(self._scale, self._solution)
        halo.fetch(solution := self._solution.array_r)
        x[:] = solution if self.numbering.comm.size == 1 else halo.x[local]

    def destroy(self) -> None:
        destroy(self.pc, self._halo, *self._owned)
