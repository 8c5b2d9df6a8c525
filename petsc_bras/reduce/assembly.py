"""A reduced system as an AIJ matrix, for PETSc's solvers that need its entries."""

import numpy as np
from petsc4py import PETSc

from ..core.elements import check_local_size
from ..core.errors import together
from ..native.fronts import Piece, piece_table
from ..native.kernels import Array, kernels
from ..native.plugin import INDEX, SCALAR
from .base import ReducedSystem


def summed_rows(pieces: list[Piece], size: int) -> tuple[Array, Array, Array]:
    """Return the sum of some pieces on `size` DOFs in CSR form, as row starts, ascending columns and values."""
    table = piece_table(pieces, kernels.lanes)
    counts = np.zeros(size, SCALAR)
    for piece in pieces:
        kernels.accumulate(piece.dofs, None, counts)
    first = np.append(0, np.cumsum(counts.real.astype(np.int64)))
    copies = np.empty((first[-1], 3), np.int32)
    kernels.c.list_copies(len(table), table, first.copy(), copies)

    most_entries = sum(piece.dofs.size * piece.dofs.shape[1] for piece in pieces)
    check_local_size(most_entries)
    starts = np.empty(size + 1, INDEX)
    columns = np.empty(most_entries, INDEX)
    kernels.c.assemble_pattern(table, size, first, copies, np.full(size, -1, np.int32), starts, columns)

    columns = columns[: starts[-1]]
    values = np.empty(len(columns), SCALAR)
    kernels.c.assemble_values(table, size, first, copies, starts, columns, np.zeros(size + 1, SCALAR), values)
    return starts, columns, values


def assembled(system: ReducedSystem) -> PETSc.Mat:
    """Return the sum of a reduced system's pieces as a new AIJ matrix. Collective."""
    numbering = system.reduced
    comm = numbering.comm
    with together(comm):
        starts, columns, values = summed_rows([*system.pieces()], numbering.total)
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays((numbering.size, numbering.size), (starts, columns, values), comm=comm)

    rows = numbering.global_indices()
    sizes = (numbering.size, numbering.global_size)
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes((sizes, sizes))
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(np.repeat(rows, np.diff(starts)), rows[columns])
    matrix.setValuesCOO(values)
    return matrix
