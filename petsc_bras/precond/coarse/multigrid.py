"""The coarse system as a distributed PETSc matrix, under algebraic multigrid or any other PC that the user chooses."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import BrasError, reserve, together
from ...core.inner import Options, destroy, gamg, supplied
from ...native.fronts import Piece
from ...native.kernels import Array, in_lanes, kernels
from ...native.plugin import EPSILON, SCALAR
from ...reduce.assembly import assembled
from .. import costs
from ..base import Cost, Preconditioner
from ..factor.package import PackageOptions
from .system import CoarseSystem

#: The diagonal is raised by this fraction. That keeps the coarsest level finite if a null space has not been set.
SHIFT = 100 * EPSILON
#: A row of the matrix has about this many entries for each primal DOF of a cell.
ENTRIES_PER_PRIMAL_DOF = 3.4
#: A bound on the bytes of the hierarchy and its work space, for each entry of the matrix.
BYTES_PER_ENTRY = 100
#: BoomerAMG is the default for a scalar field, where PETSc has it.
HAS_BOOMERAMG = PETSc.Sys.hasExternalPackage("hypre") and SCALAR.kind == "f"
#: A symmetric V-cycle with few entries on its coarse levels.
BOOMERAMG: Options = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
#: Where a cell has at least so many primal DOFs, as in 3D, these further options halve the set-up.
DENSE_CELL = 4
AGGRESSIVE: Options = {"pc_hypre_boomeramg_agg_nl": 1, "pc_hypre_boomeramg_agg_num_paths": 2}


def _on_diagonal(values: Array) -> Piece:
    """Return a diagonal matrix as cells of one DOF each."""
    padding = (0, -len(values) % kernels.lanes)
    rows = np.pad(np.arange(len(values), dtype=np.int32), padding, constant_values=-1)
    return Piece(in_lanes(rows[:, None]), in_lanes(np.pad(values, padding).astype(SCALAR)[:, None]))


class Multigrid(Preconditioner):
    """One application of a PETSc PC to the coarse system. Collective throughout.

    Parameters
    ----------
    options
        The PC's prefix, and the user's options under that.
    near_null_space
        Returns the vectors of least energy on the operator's owned rows, as rows of an array. It may have none.
    """

    name = "multigrid"

    def __init__(self, system: CoarseSystem, options: PackageOptions, near_null_space: Callable[[], Array]) -> None:
        self._system = system
        self._options = options
        self._near_null_space = near_null_space
        self._comm = system.reduced.comm
        self._owned: list[PETSc.Object] = []

        primal_dofs = max((int(positions.sum()) for positions in system.primal), default=0)
        self._is_dense = self._comm.allreduce(primal_dofs, op=MPI.MAX) >= DENSE_CELL
        self._entries = self._comm.allreduce(ENTRIES_PER_PRIMAL_DOF * primal_dofs * system.reduced.size, op=MPI.MAX)

    def predict(self, iterations: float) -> Cost:
        return Cost(*costs.multigrid(self._entries, self._comm.size))

    def _matrix(self) -> PETSc.Mat:
        """Return the coarse matrix. A row that is in no cell gets the largest diagonal entry of its node."""
        system = self._system
        with together(self._comm):
            scales = system.reduced_diagonal().reshape(-1, system.block_size)
            added = np.where(scales == 0, scales.max(axis=1, keepdims=True), SHIFT * scales)
            system.add(_on_diagonal(added.ravel()))
            # PETSc's collective calls would hang if one rank alone ran out of memory in them.
            reserve(int(BYTES_PER_ENTRY * self._entries))

        matrix = assembled(system)
        system.free_values()
        matrix.setBlockSize(system.block_size)
        return matrix

    def _set_near_null_space(self, matrix: PETSc.Mat) -> None:
        rows = self._near_null_space()[:, self._system.operator_rows]
        if not len(rows):
            return
        gram = self._comm.allreduce(rows @ rows.conj().T)
        values, combinations = np.linalg.eigh(gram)
        is_independent = values > EPSILON**0.5 * values.max()
        rows = (combinations[:, is_independent] / np.sqrt(values[is_independent])).conj().T @ rows

        vectors = [matrix.createVecLeft() for _ in rows]
        for vector, row in zip(vectors, rows, strict=True):
            vector.array[:] = row
        space = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
        matrix.setNearNullSpace(space)
        destroy(space, *vectors)

    def _defaults(self) -> AbstractContextManager[None]:
        """Supply our tuning of the PC's type for the duration of a block."""
        prefix = self._options.prefix
        default_type = "hypre" if HAS_BOOMERAMG and self._system.block_size == 1 else "gamg"
        kind = PETSc.Options(prefix).getString("pc_type", default_type)
        if kind == "hypre" and self._is_dense:
            return supplied(prefix, BOOMERAMG | AGGRESSIVE)
        if kind == "hypre":
            return supplied(prefix, BOOMERAMG)
        if kind == "gamg":
            # On several ranks, PETSc's other aggressive coarsening miscounts isolated aggregates, and never ends.
            return supplied(prefix, gamg(aggressive=True) | {"pc_gamg_aggressive_square_graph": True})
        return supplied(prefix, {})

    def set_up(self) -> None:
        matrix = self._matrix()
        self._pc = PETSc.PC().create(matrix.comm)
        self._load, self._solution = matrix.createVecs()
        self._owned = [self._pc, matrix, self._load, self._solution]
        try:
            self._set_up_pc(matrix)
        except BaseException:
            self.destroy()
            raise
        self.is_set_up = True

    def _set_up_pc(self, matrix: PETSc.Mat) -> None:
        pc = self._pc
        pc.setOptionsPrefix(self._options.prefix)
        pc.setTabLevel(self._options.tab_level + 1)
        self._set_near_null_space(matrix)

        # PETSc's errors here are those of its options, which all ranks meet alike.
        with together(self._comm), supplied(self._options.prefix, self._options.options), self._defaults():
            pc.setFromOptions()
            if pc.getType() == PETSc.PC.Type.GAMG:  # On a complex matrix, GAMG is not Hermitian.
                matrix.realPart()
            matrix.setOption(PETSc.Mat.Option.SPD if SCALAR.kind == "f" else PETSc.Mat.Option.HERMITIAN, True)
            pc.setOperators(matrix)
            pc.setUp()
            pc.setUpOnBlocks()
        if self._comm.allreduce(bool(pc.getFailedReason())):
            raise BrasError(
                f"The set-up of the coarse solver has failed. Choose another with -{self._options.prefix}pc_type."
            )

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        size = self._system.reduced.size
        self._load.array[:] = r[:size]
        self._pc.apply(self._load, self._solution)
        y[:size] = self._solution.array_r

    def describe(self) -> str:
        return "this PC"

    def inner(self) -> PETSc.PC | None:
        return self._pc if self.is_set_up else None

    def destroy(self) -> None:
        destroy(*self._owned)
        self._owned = []
        self.is_set_up = False
