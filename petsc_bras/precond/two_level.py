"""The two levels that precondition H: a smoother, and one constant a cell."""

from contextlib import AbstractContextManager

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ..core.inner import destroy, gamg, set_up_inner, supplied
from ..core.matrices import from_rows
from ..native.kernels import Array
from ..native.plugin import EPSILON, INDEX, SCALAR
from ..reduce.hybridization import HybridSystem
from ..reduce.traces import Traces
from .smoothers import Smoother

#: Z^H H Z is singular under all-flux conditions, and where Z has a chequerboard in its null space. Raising its
#: diagonal by this fraction keeps the factorisation of the coarsest level finite.
COARSE_SHIFT = 1e4 * EPSILON


def diagonal(traces: Traces, sums: Array) -> Array:
    """That of H, ghosted."""
    rows = np.arange(traces.numbering.total)
    return np.append(sums[rows, 2 + rows - traces.facet[:-1]], 1)


def cell_modes(traces: Traces, sums: Array) -> Array:
    """The entries of Z in the columns `traces.cells`. Its rows add up to the trace of the function 1."""
    entries = diagonal(traces, sums)
    return sums[:, :2] / np.where(entries == 0, 1, entries)[:, None]


def restriction(traces: Traces, modes: Array) -> PETSc.Mat:
    """Z^H as a new AIJ matrix. Collective."""
    size = traces.numbering.size
    csr = modes[:size].flatten(), traces.cells[:size].flatten(), np.arange(0, 2 * size + 1, 2, dtype=INDEX)
    z = from_rows(csr_array(csr, (size, traces.all_cells)), traces.cell_count, traces.numbering.comm)
    adjoint = z.hermitianTranspose(PETSc.Mat())
    z.destroy()
    return adjoint


def coarse_matrix(system: HybridSystem, modes: Array) -> PETSc.Mat:
    """The real part of Z^H H Z as a new AIJ matrix: on a complex one GAMG's cycle is not Hermitian. Collective."""
    traces = system.traces
    size, reach = traces.neighbours + 1, traces.neighbours**2 + 1
    sizes, lengths = (traces.cell_count, traces.all_cells), (min(reach, traces.cell_count), reach)
    matrix = PETSc.Mat().createAIJ([sizes] * 2, nnz=lengths, comm=traces.numbering.comm)
    # Preallocation sets this only on ranks that have rows, and assembly hangs unless all ranks agree on it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    own = traces.first_cell + np.arange(traces.cell_count, dtype=INDEX)[:, None]
    if len(own):
        matrix.setValuesRCV(own, own, np.zeros(own.shape, SCALAR), addv=True)
    for item in system.classes:
        for span in item.batches.chunks(size * size):
            columns, blocks = item.inverses.galerkin(span, modes, traces.cells, size)
            matrix.setValuesRCV(columns, columns, blocks, addv=True)
    matrix.assemble()
    matrix.realPart()
    entries = matrix.getDiagonal()
    entries.array[:] = np.where(entries.array_r == 0, 1, (1 + COARSE_SHIFT) * entries.array_r.real)
    matrix.setDiagonal(entries)
    entries.destroy()
    matrix.setOption(PETSc.Mat.Option.SPD if SCALAR.kind == "f" else PETSc.Mat.Option.HERMITIAN, True)
    return matrix


def coarse_defaults(coarse: PETSc.PC) -> AbstractContextManager[None]:
    """Our tuning of GAMG, unless the user has chosen another type.

    Squaring a graph that already joins neighbours' neighbours is most of the set-up at degree 1. But on several ranks
    PETSc's other way, MIS-2, miscounts isolated aggregates, and then never ends.
    """
    prefix = coarse.getOptionsPrefix()
    tuned = gamg(aggressive=True) | {"pc_gamg_aggressive_square_graph": coarse.comm.size > 1}
    return supplied(prefix, tuned if PETSc.Options(prefix).getString("pc_type", coarse.getType()) == "gamg" else {})


class TwoLevels:
    """A `smoother`, and the correction Z (Z^H H Z)^-1 Z^H by `coarse`, which stays the caller's."""

    def __init__(self, system: HybridSystem, smoother: Smoother, owner: PETSc.PC, coarse: PETSc.PC) -> None:
        traces, self.smoother = system.traces, smoother
        self._defect = owner.getOperators()[0].createVecLeft()
        self._owned, self.coarse = [self._defect], None
        if not traces.numbering.comm.allreduce(bool((modes := cell_modes(traces, system.values.sums)).any())):
            return  # there is no second field
        self._restriction, matrix = restriction(traces, modes), coarse_matrix(system, modes)
        self._rhs, self._correction = matrix.createVecs()
        self._owned += [self._restriction, matrix, self._rhs, self._correction]
        self.coarse = coarse
        coarse.setOperators(matrix)
        with coarse_defaults(coarse):
            set_up_inner(owner, coarse)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, *, adjoint: bool) -> None:
        load, defect, result, smoother = x.array_r, self._defect.array, y.array, self.smoother
        result.fill(0)
        smoother.add(np.negative(load, out=defect), result, adjoint=adjoint)
        if self.coarse is None:
            return
        if smoother.in_turn:
            smoother.add_product(result, defect, adjoint=adjoint)
        self._restriction.mult(self._defect, self._rhs)
        self._rhs.scale(-1)
        self.coarse.apply(self._rhs, self._correction)
        self._restriction.multHermitianAdd(self._correction, y, y)
        if smoother.in_turn:
            smoother.add_product(result, np.negative(load, out=defect), adjoint=adjoint)
            smoother.add(defect, result, adjoint=adjoint)

    def describe(self) -> str:
        joint = "before and after" if self.smoother.in_turn else "added to"
        return self.smoother.name + ("" if self.coarse is None else f", {joint} this solver on one constant a cell:")

    def destroy(self) -> None:
        if self.coarse is not None:
            self.coarse.reset()
        destroy(self.smoother, *self._owned)
