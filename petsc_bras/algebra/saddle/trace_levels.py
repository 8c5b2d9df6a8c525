"""The two levels that precondition the Hermitian part of H: block Jacobi on the facets, and one constant a cell."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...elements import CHUNK_BYTES, spans
from ...errors import BrasError, together
from ...native.kernels import Array, kernels
from ...native.loop import PartsOperator
from ...native.parts import Blocks, Encoding
from ...native.plugin import EPSILON, INDEX, SCALAR
from ..parallel.matrices import from_rows
from .hybrid import HybridSystem
from .traces import Traces

#: Z^H H Z is singular under all-flux conditions, and where Z has a chequerboard in its null space. Raising its
#: diagonal by this fraction keeps the factorisation of the coarsest level finite.
COARSE_SHIFT = 1e4 * EPSILON
_SMOOTH_EVENT = PETSc.Log.Event("BRASFacetSolve")


def _facet_inverses(starts: Array, size: int, entries: Array, multiple: float) -> Blocks:
    """Of the facets that have `size` traces, whose rows of H are in `entries`."""
    lanes, offsets = kernels.lanes, np.arange(size, dtype=np.int32)
    padding = -len(starts) % lanes
    index = np.pad(starts.astype(np.int32), (0, padding), mode="edge").reshape(-1, 1, lanes) + offsets[:, None]
    part = Blocks(Encoding.PACKED, SCALAR, index)
    row, column = np.tril_indices(size)
    for span in spans(len(index), CHUNK_BYTES // (size * size * lanes * SCALAR.itemsize)):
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
    """A multiple of the inverse of H's diagonal blocks. `sums` is what `HybridSystem.fill` returns. Collective."""
    starts = traces.starts[traces.starts <= traces.numbering.size]
    sizes, operator = np.diff(starts), PartsOperator(_SMOOTH_EVENT)
    with together(traces.numbering.comm):
        present = np.flatnonzero(np.bincount(sizes)).tolist()
        operator.install([_facet_inverses(starts[:-1][sizes == k], k, sums[:, 2:], multiple) for k in present], [])
    return operator


def cell_modes(traces: Traces, sums: Array) -> Array:
    """The entries of Z in the columns `traces.cells`. Its rows add up to the trace of the function 1."""
    rows = np.arange(traces.numbering.total)
    diagonal = np.append(sums[rows, 2 + rows - traces.facet[:-1]], 1)
    return sums[:, :2] / np.where(diagonal == 0, 1, diagonal)[:, None]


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
        for span in spans(item.batches.count, CHUNK_BYTES // (size * size * kernels.lanes * SCALAR.itemsize)):
            columns, blocks = item.inverses.galerkin(span, modes, traces.cells, size)
            matrix.setValuesRCV(columns, columns, blocks, addv=True)
    matrix.assemble()
    matrix.realPart()
    diagonal = matrix.getDiagonal()
    diagonal.array[:] = np.where(diagonal.array_r == 0, 1, (1 + COARSE_SHIFT) * diagonal.array_r.real)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()
    matrix.setOption(PETSc.Mat.Option.SPD if SCALAR.kind == "f" else PETSc.Mat.Option.HERMITIAN, True)
    return matrix
