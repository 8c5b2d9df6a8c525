"""The coarse level of the trace system H: one constant for each cell. Z has those constants as its columns."""

from contextlib import AbstractContextManager

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..core.inner import destroy, gamg, set_up_inner, supplied
from ..core.matrices import from_rows
from ..native.kernels import Array
from ..native.plugin import EPSILON, INDEX, SCALAR
from ..reduce.kept_traces import KeptTraces
from ..reduce.reductions import WholeReduction
from ..reduce.traces import Traces

#: Z^H H Z is singular under all-flux conditions, and where Z has a chequerboard in its null space. Raising its
#: diagonal by this fraction keeps the factorisation of the coarsest level finite.
COARSE_SHIFT = 1e4 * EPSILON


def restriction(traces: Traces | KeptTraces, modes: Array) -> PETSc.Mat:
    """Return Z^H as a new AIJ matrix. Collective."""
    size = traces.numbering.size
    row_starts = np.arange(0, 2 * size + 1, 2, dtype=INDEX)
    rows = csr_array((modes[:size].flatten(), traces.cells[:size].flatten(), row_starts), (size, traces.all_cells))
    z = from_rows(rows, traces.cell_count, traces.numbering.comm)
    adjoint = z.hermitianTranspose(PETSc.Mat())
    z.destroy()
    return adjoint


def _empty_coarse_matrix(traces: Traces | KeptTraces) -> PETSc.Mat:
    """Return a preallocated matrix with a row for each cell, and zeros on its diagonal."""
    reach = traces.neighbours**2 + 1
    sizes = traces.cell_count, traces.all_cells
    lengths = min(reach, traces.cell_count), reach
    matrix = PETSc.Mat().createAIJ([sizes, sizes], nnz=lengths, comm=traces.numbering.comm)
    # Preallocation sets this only on ranks that have rows, and assembly hangs unless all ranks agree on it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)

    own = traces.first_cell + np.arange(traces.cell_count, dtype=INDEX)[:, None]
    if len(own):
        matrix.setValuesRCV(own, own, np.zeros(own.shape, SCALAR), addv=True)
    return matrix


def coarse_matrix(system: WholeReduction, modes: Array) -> PETSc.Mat:
    """Return the real part of Z^H H Z as a new AIJ matrix: on a complex one, GAMG is not Hermitian. Collective."""
    matrix = _empty_coarse_matrix(system.traces)
    for columns, blocks in system.coarse_blocks(modes):
        matrix.setValuesRCV(columns, columns, blocks, addv=True)
    matrix.assemble()
    matrix.realPart()

    diagonal = matrix.getDiagonal()
    diagonal.array[:] = np.where(diagonal.array_r == 0, 1, (1 + COARSE_SHIFT) * diagonal.array_r.real)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()
    matrix.setOption(PETSc.Mat.Option.SPD if SCALAR.kind == "f" else PETSc.Mat.Option.HERMITIAN, True)
    return matrix


def coarse_defaults(coarse: PETSc.PC) -> AbstractContextManager[None]:
    """Supply our tuning of GAMG for the duration of a block, unless the user has chosen another type.

    Squaring a graph that already joins neighbours' neighbours is most of the set-up at degree 1. But on several ranks
    PETSc's other way, MIS-2, miscounts isolated aggregates, and then never ends.
    """
    prefix = coarse.getOptionsPrefix()
    if PETSc.Options(prefix).getString("pc_type", coarse.getType()) != "gamg":
        return supplied(prefix, {})
    return supplied(prefix, gamg(aggressive=True) | {"pc_gamg_aggressive_square_graph": coarse.comm.size > 1})


class CoarseLevel:
    """The correction Z (Z^H H Z)^-1 Z^H, by the solver `pc`, which stays the caller's. Collective throughout.

    The two-level methods share one, so that a change of smoother keeps it. It is set up while any of them uses it.
    """

    def __init__(self, system: WholeReduction, owner: PETSc.PC, pc: PETSc.PC) -> None:
        self._system = system
        self._owner = owner
        self.pc = pc
        self.users = 0
        #: Whether the system has no second field, and so no constants.
        self.is_empty = True
        self._owned: list[PETSc.Object] = []

    def acquire(self) -> None:
        """Count one more user, and set up for the first."""
        self.users += 1
        if self.users > 1:
            return
        modes = self._system.cell_modes()
        self.is_empty = not self._system.reduced.comm.allreduce(bool(modes.any()))
        if self.is_empty:
            return

        self._restriction = restriction(self._system.traces, modes)
        matrix = coarse_matrix(self._system, modes)
        self._load, self._correction = matrix.createVecs()
        self._fine = self._restriction.createVecRight()
        self._owned = [self._restriction, matrix, self._load, self._correction, self._fine]
        self.pc.setOperators(matrix)
        with coarse_defaults(self.pc):
            set_up_inner(self._owner, self.pc)

    def subtract(self, r: PETSc.Vec, y: Array) -> None:
        """Subtract the correction for r from y."""
        self._restriction.mult(r, self._load)
        self._load.scale(-1)
        self.pc.apply(self._load, self._correction)

        self._fine.placeArray(y)
        self._restriction.multHermitianAdd(self._correction, self._fine, self._fine)
        self._fine.resetArray()

    def release(self) -> None:
        """Count one user less, and free the level after the last."""
        self.users -= 1
        if self.users == 0 and self._owned:
            self.pc.reset()
            destroy(*self._owned)
            self._owned = []
