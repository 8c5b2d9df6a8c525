"""The interface as a distributed sparse matrix, which one of PETSc's packages factorises.

If no rank eliminates anything, the interface is the whole reduced system.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import BrasError, reserve, together
from ...core.inner import supplied
from ...core.numbering import Numbering
from ...core.operators import conjugated
from ...native.kernels import Array
from ...native.plugin import EPSILON, INDEX, SCALAR
from .interface import Blocks, DistributedSolver

#: Without MUMPS, each rank factorises a copy of the interface's matrix.
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
#: Added to the inner prefix of the solver that owns the factor.
PREFIX = "factor_"
#: A bound on the bytes that PETSc allocates for each entry, to store it, send it and pass it to a package.
ENTRY_BYTES = 64
#: The same for the fixed buffers of MPI and of a package.
BUFFER_BYTES = 8 << 20
#: Without MUMPS, this takes the place of a zero pivot in the equilibrated matrix.
TINY_PIVOT = EPSILON**0.5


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


def _pivoting_options(*, is_serial: bool) -> dict[str, object]:
    """Return the default options for a matrix that needs pivoting."""
    if HAS_MUMPS:  # Pivoting delays eliminations, for which MUMPS needs more work space than it has forecast.
        return {PREFIX + "mat_mumps_icntl_14": 200}
    # PETSc's own factor cannot pivot. It perturbs a tiny pivot instead, and the Krylov method corrects for that.
    prefix = PREFIX + ("pc_factor_" if is_serial else "redundant_pc_factor_")
    return {
        prefix + "shift_type": "inblocks",
        prefix + "zeropivot": TINY_PIVOT / 100,
        prefix + "shift_amount": TINY_PIVOT,
    }


class PackageInterface(DistributedSolver):
    """PETSc's sparse factor of the interface.

    Parameters
    ----------
    row_lengths
        For each of the `dofs`, a bound on the entries that this rank adds to its row.
    needs_pivoting
        Whether to prefer MUMPS to PETSc's own factor on one rank too.
    """

    def __init__(
        self, numbering: Numbering, dofs: Array, row_lengths: Array, options: PackageOptions, *, needs_pivoting: bool
    ) -> None:
        super().__init__(numbering, dofs)
        self._row_lengths = row_lengths
        self._options = options
        self._needs_pivoting = needs_pivoting
        self._pc: PETSc.PC = None

    def _empty_matrix(self) -> PETSc.Mat:
        numbering = self.numbering
        comm = numbering.comm
        size, global_size = self._sizes
        lengths = numbering.zeros(INDEX)
        lengths[numbering.local] = self._row_lengths
        lengths = numbering.reduce(lengths)[:size]

        # PETSc's collective calls would hang if one rank alone ran out of memory in them.
        most_entries = comm.allreduce(int(self._row_lengths.sum()), op=MPI.MAX)
        with together(comm):
            if comm.size > 1:
                reserve(BUFFER_BYTES + ENTRY_BYTES * most_entries)

        matrix = PETSc.Mat().create(comm)
        self._owned.append(matrix)
        with together(comm):
            matrix.setSizes((self._sizes, self._sizes))
            matrix.setType(PETSc.Mat.Type.AIJ)
            matrix.setPreallocationNNZ((np.minimum(lengths, size), np.minimum(lengths, global_size - size)))
            # Preallocation sets this only on ranks that have rows, and assembly hangs unless all ranks agree on it.
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        return matrix

    def _assemble(self, blocks: Iterable[Blocks]) -> PETSc.Mat:
        matrix = self._empty_matrix()
        with together(self.numbering.comm):
            rows = np.append(self.rows, -1).astype(INDEX)
            for positions, values in blocks:
                index = rows[positions]
                matrix.setValuesRCV(index, index, values.reshape(len(values), -1), addv=True)
        matrix.assemble()
        return matrix

    def _equilibrate(self, matrix: PETSc.Mat) -> None:
        """Scale the matrix to a unit diagonal. PETSc's test for a zero pivot is absolute, and so depends on units."""
        self._scale = matrix.getDiagonal()
        self._owned.append(self._scale)
        sizes = np.abs(self._scale.array_r)
        if self._needs_pivoting and HAS_MUMPS:  # The diagonal may be rounding error, and MUMPS scales by itself.
            sizes[:] = 1
        self._scale.array[:] = np.where(sizes > 0, sizes, 1) ** -0.5
        matrix.diagonalScale(self._scale, self._scale)

    def _set_up_pc(self, matrix: PETSc.Mat, *, symmetric: bool) -> None:
        options = self._options
        self._pc = PETSc.PC().create(matrix.comm)
        self._owned.insert(0, self._pc)
        self._pc.setTabLevel(options.tab_level + 1)
        self._pc.setOptionsPrefix(options.prefix + PREFIX)
        self._pc.setOperators(matrix)

        is_serial = matrix.comm.size == 1
        if is_serial or HAS_MUMPS:
            self._pc.setType("cholesky" if symmetric else "lu")
        else:
            self._pc.setType("redundant")
        if HAS_MUMPS and (self._needs_pivoting or not is_serial):
            self._pc.setFactorSolverType("mumps")
        elif is_serial:  # The rows are already in a good order.
            self._pc.setFactorOrdering("natural")

        defaults = _pivoting_options(is_serial=is_serial) if self._needs_pivoting else {}
        with supplied(options.prefix, defaults | options.options):
            self._pc.setFromOptions()
            self._pc.setUp()

    def set_up(self, blocks: Iterable[Blocks], *, hermitian: bool) -> None:
        matrix = self._assemble(blocks)
        self._equilibrate(matrix)
        symmetric = hermitian and SCALAR.kind == "f"
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)

        # A package refuses a matrix on all ranks, and MUMPS shares its own lack of memory with all.
        with together(self.numbering.comm):
            self._set_up_pc(matrix, symmetric=symmetric)
            if self._pc.getFailedReason():
                raise BrasError("the package has failed")

        if self._pc.getType() == "redundant":  # It shows a failure only by its results.
            self._load.set(1)
            self._pc.apply(self._load, self._solution)
            if not math.isfinite(self._solution.norm()):
                raise BrasError("the package has failed")

    def _solve_vectors(self, *, adjoint: bool) -> None:
        apply = conjugated(self._pc.applyTranspose) if adjoint else self._pc.apply
        self._load.pointwiseMult(self._scale, self._load)
        apply(self._load, self._solution)
        self._solution.pointwiseMult(self._scale, self._solution)

    def describe(self) -> str:
        return f"PETSc factorises {self.numbering.global_size} of its DOFs"

    def total_bytes(self) -> float | None:
        if self._pc.getType() not in ("lu", "cholesky"):
            return None
        package = self._pc.getFactorSolverType()
        if package not in ("mumps", "petsc", "cholmod"):
            return None

        factor = self._pc.getFactorMatrix()
        entries = factor.getMumpsInfog(29) if package == "mumps" else factor.getInfo()["nz_used"]
        if entries < 0:  # MUMPS counts in millions then.
            entries *= -1e6
        index_bytes = INDEX.itemsize if package == "petsc" else 0
        return entries * (SCALAR.itemsize + index_bytes)

    def inner(self) -> PETSc.PC | None:
        return self._pc
