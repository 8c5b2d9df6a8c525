"""The two levels that precondition the Hermitian part of H: block Jacobi on the facets, and one constant a cell."""

from contextlib import AbstractContextManager

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...elements import chunks
from ...errors import BrasError, together
from ...native.kernels import Array, kernels
from ...native.loop import PartsOperator
from ...native.parts import Blocks, Encoding
from ...native.plugin import EPSILON, INDEX, SCALAR
from ..parallel.inner import destroy, gamg, set_up_inner, supplied
from ..parallel.matrices import from_rows
from .hybrid import HybridSystem
from .traces import Traces

#: Z^H H Z is singular under all-flux conditions, and where Z has a chequerboard in its null space. Raising its
#: diagonal by this fraction keeps the factorisation of the coarsest level finite.
COARSE_SHIFT = 1e4 * EPSILON
#: Smoothing before and after the correction halves the iterations, for three products with H in place of one. That pays
#: up to this many traces on a cell.
MOST_TRACES_IN_TURN = 16
#: The most facets of a cell bound the spectrum of D^-1 H. Below 2 over that bound, the cycle is positive definite.
DAMPING = 1.98
#: Squaring a graph that already joins neighbours' neighbours would be most of the set-up at degree 1.
_GAMG = gamg(aggressive=True) | {"pc_gamg_aggressive_square_graph": False}
_SMOOTH_EVENT = PETSc.Log.Event("BRASFacetSolve")


def _facet_inverses(starts: Array, size: int, entries: Array, multiple: float) -> Blocks:
    """Of the facets that have `size` traces, whose rows of H are in `entries`."""
    lanes, offsets = kernels.lanes, np.arange(size, dtype=np.int32)
    padding = -len(starts) % lanes
    index = np.pad(starts.astype(np.int32), (0, padding), mode="edge").reshape(-1, 1, lanes) + offsets[:, None]
    part = Blocks(Encoding.PACKED, SCALAR, index)
    row, column = np.tril_indices(size)
    for span in chunks(len(index), size * size * lanes):
        packed = np.ascontiguousarray(entries[index[span][:, row], column[:, None]])
        diagonal = np.ascontiguousarray(packed[:, row == column])
        weight = np.ones_like(diagonal)
        weight[-1, :, lanes - padding * (span.stop == len(index)) :] = 0
        factor, growth = kernels.invert(packed, diagonal, weight)
        if not np.isfinite(growth).all():
            raise BrasError(
                "The trace system of bras_hybridization is not definite, as for a Helmholtz problem, so its own "
                "preconditioner does not apply. Use -trace_ksp_type gmres with -trace_pc_type lu."
            )
        part.store(span, multiple * kernels.gram(factor, size))
    return part


def facet_jacobi(traces: Traces, sums: Array, multiple: float) -> PartsOperator:
    """A multiple of the inverse of H's diagonal blocks. `sums` is that of `Values`. Collective."""
    starts = traces.starts[traces.starts <= traces.numbering.size]
    sizes, operator = np.diff(starts), PartsOperator(_SMOOTH_EVENT)
    with together(traces.numbering.comm):
        present = np.flatnonzero(np.bincount(sizes)).tolist()
        operator.install([_facet_inverses(starts[:-1][sizes == k], k, sums[:, 2:], multiple) for k in present], [])
    return operator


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
    """Our tuning of GAMG, unless the user has chosen another type."""
    prefix = coarse.getOptionsPrefix()
    return supplied(prefix, _GAMG if PETSc.Options(prefix).getString("pc_type", coarse.getType()) == "gamg" else {})


class TwoLevels:
    """Block Jacobi on the facets, and the correction Z (Z^H H Z)^-1 Z^H by `coarse`, which stays the caller's."""

    def __init__(self, system: HybridSystem, owner: PETSc.PC, coarse: PETSc.PC) -> None:
        traces, sums, facets = system.traces, system.values.sums, max(system.traces.neighbours, 1)
        self._width, self._in_turn = traces.width, traces.width * facets <= MOST_TRACES_IN_TURN
        self._smoother = facet_jacobi(traces, sums, -DAMPING / facets if self._in_turn else -1)
        self._hermitian, self._defect = system.operator, owner.getOperators()[0].createVecLeft()
        self._owned, self.coarse = [self._defect], None
        if not traces.numbering.comm.allreduce(bool((modes := cell_modes(traces, sums)).any())):
            return  # there is no second field
        self._restriction, matrix = restriction(traces, modes), coarse_matrix(system, modes)
        self._rhs, self._correction = matrix.createVecs()
        self._owned += [self._restriction, matrix, self._rhs, self._correction]
        self.coarse = coarse
        coarse.setOperators(matrix)
        with coarse_defaults(coarse):
            set_up_inner(owner, coarse)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load, defect, result = x.array_r, self._defect.array, y.array
        result.fill(0)
        self._smoother.add(np.negative(load, out=defect), result)
        if self.coarse is None:
            return
        if self._in_turn:
            self._hermitian.add(result, defect)
        self._restriction.mult(self._defect, self._rhs)
        self._rhs.scale(-1)
        self.coarse.apply(self._rhs, self._correction)
        self._restriction.multHermitianAdd(self._correction, y, y)
        if self._in_turn:
            self._hermitian.add(result, np.negative(load, out=defect))
            self._smoother.add(defect, result)

    def describe(self) -> str:
        joint = "before and after" if self._in_turn else "added to"
        more = "" if self.coarse is None else f", {joint} this solver on one constant a cell:"
        return f"block Jacobi on facets of up to {self._width} traces{more}"

    def destroy(self) -> None:
        if self.coarse is not None:
            self.coarse.reset()
        destroy(*self._owned)
