"""The Schur complement on the DOFs between ranks, as a distributed matrix, and PETSc's factor of it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import BrasError, reserve, together
from ...core.inner import destroy, supplied
from ...core.numbering import Numbering
from ...core.operators import conjugated
from ...native.kernels import Array
from ...native.plugin import INDEX, SCALAR
from .supervariables import HALO_BYTES

#: Without MUMPS, each rank factorises a copy of the interface's matrix.
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
#: Added to the inner prefix of the solver that owns the factor.
PREFIX = "factor_"
#: A bound on the bytes that PETSc allocates for each triplet, to sort it, send it and pass it to a package.
TRIPLET_BYTES = 128
#: The same for the fixed buffers of MPI and of a package.
BUFFER_BYTES = 8 << 20
#: Arrays of rows, of columns and of values.
Triplets = tuple[Array, Array, Array]


class PackageOptions(NamedTuple):
    """The user's options for PETSc's factor. They may have left the database by the time that it is made."""

    #: The inner prefix of the solver that owns the factor, and the options under that.
    prefix: str
    options: dict[str, str]
    tab_level: int

    @property
    def names_a_package(self) -> bool:
        """Whether the user has chosen the solver. On one rank it then factorises the whole reduced matrix."""
        return PREFIX + "pc_type" in self.options or PREFIX + "pc_factor_mat_solver_type" in self.options


class InterfaceFactor:
    """PETSc's factor on the local `dofs` of a numbering. Collective throughout.

    `dofs` must include every owned DOF that another rank lists. A failure on one rank raises BrasError on all.
    """

    def __init__(self, numbering: Numbering, dofs: Array) -> None:
        comm = numbering.comm
        with together(comm):
            owned = dofs[dofs < numbering.size]
            numbers = numbering.zeros(INDEX)
            reserve(HALO_BYTES * numbering.total)
        first = comm.exscan(len(owned)) or 0
        numbers[owned] = first + np.arange(len(owned))

        self._global_rows = numbering.reduce(numbers)[dofs]
        self.numbering = Numbering(comm, len(owned), self._global_rows)
        self._halo = self.numbering.halo([self.numbering.local])
        self.pc: PETSc.PC = None
        self._owned: list[PETSc.Object] = []

    def _global_triplets(self, triplets: Iterable[Triplets]) -> Triplets:
        empty = np.zeros(0, int)
        rows, columns, values = (np.concatenate(parts) for parts in zip((empty, empty, empty), *triplets, strict=True))
        return self._global_rows[rows], self._global_rows[columns], values.astype(SCALAR, copy=False)

    def _assemble(self, triplets: Iterable[Triplets]) -> PETSc.Mat:
        comm = self.numbering.comm
        with together(comm):
            rows, columns, values = self._global_triplets(triplets)

        # PETSc's collective calls would hang if one rank alone ran out of memory in them. A rank may receive as many
        # triplets from its neighbours as the fullest rank has.
        received = comm.allreduce(len(rows), op=MPI.MAX)
        with together(comm):
            if comm.size > 1:
                reserve(BUFFER_BYTES + TRIPLET_BYTES * (len(rows) + received) // 2)

        sizes = self.numbering.size, self.numbering.global_size
        matrix = PETSc.Mat().create(comm)
        self._owned.append(matrix)
        with together(comm):
            matrix.setSizes((sizes, sizes))
            matrix.setType(PETSc.Mat.Type.AIJ)
            matrix.setPreallocationCOO(rows, columns)
            matrix.setValuesCOO(values)
        return matrix

    def _equilibrate(self, matrix: PETSc.Mat) -> None:
        """Scale the matrix to a unit diagonal. PETSc's test for a zero pivot is absolute, and so depends on units."""
        self._scale = matrix.getDiagonal()
        self._owned.append(self._scale)
        sizes = np.abs(self._scale.array_r)
        self._scale.array[:] = np.where(sizes > 0, sizes, 1) ** -0.5
        matrix.diagonalScale(self._scale, self._scale)

    def _set_up_pc(self, matrix: PETSc.Mat, options: PackageOptions, *, definite: bool) -> None:
        self.pc = PETSc.PC().create(matrix.comm)
        self.pc.setTabLevel(options.tab_level + 1)
        self.pc.setOptionsPrefix(options.prefix + PREFIX)
        self.pc.setOperators(matrix)

        is_serial = matrix.comm.size == 1
        if is_serial or HAS_MUMPS:
            self.pc.setType("cholesky" if definite else "lu")
        else:
            self.pc.setType("redundant")
        if is_serial:  # The rows are already in a good order.
            self.pc.setFactorOrdering("natural")
        else:
            self.pc.setFactorSolverType("mumps")

        with supplied(options.prefix, options.options):
            self.pc.setFromOptions()
            self.pc.setUp()

    def factorise(self, triplets: Iterable[Triplets], options: PackageOptions, *, hermitian: bool) -> None:
        """Sum the ranks' triplets, whose rows and columns are positions in `dofs`, and factorise the sum."""
        matrix = self._assemble(triplets)
        self._equilibrate(matrix)
        self._solution, self._load = matrix.createVecs()
        self._owned += [self._solution, self._load]
        definite = hermitian and SCALAR.kind == "f"
        matrix.setOption(PETSc.Mat.Option.SPD, definite)

        # A package refuses a matrix on all ranks, and MUMPS shares its own lack of memory with all.
        with together(self.numbering.comm):
            self._set_up_pc(matrix, options, definite=definite)
            if self.pc.getFailedReason():
                raise BrasError("PETSc's part has failed")

        if self.pc.getType() == "redundant":  # It shows a failure only by its results.
            self._load.set(1)
            self.pc.apply(self._load, self._solution)
            if not math.isfinite(self._solution.norm()):
                raise BrasError("PETSc's part has failed")

    def solve(self, x: Array, *, adjoint: bool) -> None:
        """Replace this rank's share of the right-hand side on its `dofs` by the solution there."""
        local = self.numbering.local
        is_serial = self.numbering.comm.size == 1
        with self._load as load:
            if is_serial:
                load[:] = x
            else:
                load[:] = 0
                self._halo.y[local] = x
                self._halo.flush(load)

        apply = conjugated(self.pc.applyTranspose) if adjoint else self.pc.apply
        self._load.pointwiseMult(self._scale, self._load)
        apply(self._load, self._solution)
        self._solution.pointwiseMult(self._scale, self._solution)

        if is_serial:
            x[:] = self._solution.array_r
        else:
            self._halo.fetch(self._solution.array_r)
            x[:] = self._halo.x[local]

    def total_bytes(self) -> float | None:
        """Return the bytes of the factor's entries over all ranks, or None if the package does not tell."""
        if self.pc.getType() not in ("lu", "cholesky"):
            return None
        package = self.pc.getFactorSolverType()
        if package not in ("mumps", "petsc", "cholmod"):
            return None

        factor = self.pc.getFactorMatrix()
        entries = factor.getMumpsInfog(29) if package == "mumps" else factor.getInfo()["nz_used"]
        if entries < 0:  # MUMPS counts in millions then.
            entries *= -1e6
        index_bytes = INDEX.itemsize if package == "petsc" else 0
        return entries * (SCALAR.itemsize + index_bytes)

    def destroy(self) -> None:
        destroy(self.pc, self._halo, *self._owned)
