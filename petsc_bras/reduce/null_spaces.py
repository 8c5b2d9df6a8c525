"""The null spaces of the reduced matrix H and of its adjoint, from those set on the whole system. Collective."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from mpi4py import MPI
from petsc4py import PETSc

from ..core.numbering import Numbering
from ..native.fronts import Piece
from ..native.kernels import Array, kernels
from ..native.plugin import EPSILON, SCALAR
from .reductions import WholeReduction

#: A vector is in H's null space if H takes it to less than this times what H's diagonal would.
NULL_TOLERANCE = EPSILON**0.5


def declared_vectors(matrices: Sequence[PETSc.Mat]) -> Iterator[Array]:
    """Yield the vectors of the null spaces that the user has set on these matrices."""
    spaces = {}
    for matrix in matrices:
        for space in (matrix.getNullSpace(), matrix.getTransposeNullSpace()):
            if space:
                spaces[space.id] = space
    for space in spaces.values():
        for vector in space.getVecs():
            yield vector.array_r
        if space.hasConstant():
            yield np.ones(matrices[0].getLocalSize()[0])


def orthonormal(rows: Array, comm: MPI.Intracomm) -> Array:
    """Return orthonormal rows with the same span as these distributed ones."""
    gram = comm.allreduce(rows @ rows.conj().T)
    lengths = np.sqrt(gram.diagonal().real)
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > NULL_TOLERANCE
    return (vectors[:, kept] / np.sqrt(values[kept])).conj().T @ (rows / lengths[:, None])


def _is_null(system: WholeReduction, y: Array, *, adjoint: bool) -> bool:
    product = np.zeros(system.reduced.size, SCALAR)
    system.add_product(y, product, adjoint=adjoint)
    by_diagonal = system.reduced_diagonal() * y
    squares = np.array([np.vdot(product, product).real, np.vdot(by_diagonal, by_diagonal).real])
    image, bound = system.reduced.comm.allreduce(squares)
    return bool(image < NULL_TOLERANCE**2 * bound)


def null_traces(system: WholeReduction, matrices: Sequence[PETSc.Mat]) -> dict[bool, Array]:
    """Return the null spaces as orthonormal rows, by whether it is the adjoint's. An empty one is left out."""
    declared = [*declared_vectors(matrices)]
    if not declared:
        return {}

    found = {}
    candidates = [system.constant_trace()]
    for adjoint in (False,) if system.is_hermitian else (False, True):
        # A null space of the transpose is the conjugate of the adjoint's.
        candidates += [system.traces_of(z.conj() if adjoint else z, adjoint=adjoint) for z in declared]
        null = [y for y in candidates if _is_null(system, y, adjoint=adjoint)]
        if null:
            found[adjoint] = orthonormal(np.array(null), system.reduced.comm)

    if found and system.is_hermitian:
        found[True] = found[False]
    return found


def _pivot_columns(matrix: Array) -> Array:
    """Return as many columns as the matrix has rows, chosen by pivoted QR to be the most independent."""
    if not matrix.size:
        return np.zeros(0, int)
    return scipy.linalg.qr(matrix, mode="r", pivoting=True)[1][: len(matrix)]


def pins(numbering: Numbering, diagonal: Array, null: Array) -> Piece:
    """Return additions to as many of a matrix's diagonal entries as it has null vectors.

    They make it regular, so that it can be factorised. A solution of a consistent system remains a solution.
    """
    comm = numbering.comm
    diagonal = diagonal[: numbering.size]
    weighted = null * np.sqrt(np.abs(diagonal))

    # Each rank proposes its best rows, and all ranks choose the same among the proposals.
    proposed = _pivot_columns(weighted)
    proposals = comm.allgather(weighted[:, proposed])
    chosen = _pivot_columns(np.hstack(proposals))
    chosen -= sum(proposal.shape[1] for proposal in proposals[: comm.rank])
    rows = proposed[chosen[(chosen >= 0) & (chosen < len(proposed))]]

    index = np.full((len(rows), 1, kernels.lanes), -1, np.int32)
    values = np.zeros((len(rows), 1, kernels.lanes), SCALAR)
    index[:, 0, 0] = rows
    values[:, 0, 0] = diagonal[rows]
    return Piece(index, values)
