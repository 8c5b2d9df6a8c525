"""The null spaces of H and of its adjoint, from those that are set on the whole system. Collective."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..native.fronts import Piece
from ..native.kernels import Array, kernels
from ..native.plugin import EPSILON, SCALAR
from ..precond.two_level import cell_modes, diagonal
from .hybridization import HybridSystem

#: A vector is in H's null space if H takes it to less than this times what H's diagonal would.
NULL_TOLERANCE = EPSILON**0.5


def _declared(matrices: Sequence[PETSc.Mat]) -> Iterator[Array]:
    spaces = [space for m in matrices for space in (m.getNullSpace(), m.getTransposeNullSpace()) if space]
    for space in {space.id: space for space in spaces}.values():
        yield from (vector.array_r for vector in space.getVecs())
        if space.hasConstant():
            yield np.ones(matrices[0].getLocalSize()[0])


def constant_trace(system: HybridSystem) -> Array:
    """That of the function 1."""
    return cell_modes(system.traces, system.values.sums)[: system.traces.numbering.size].sum(axis=1)


def orthonormal(rows: Array, system: HybridSystem) -> Array:
    """A basis of the rows' span."""
    gram = system.numbering.comm.allreduce(rows @ rows.conj().T)
    lengths = np.sqrt(gram.diagonal().real)
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > NULL_TOLERANCE
    return (vectors[:, kept] / np.sqrt(values[kept])).conj().T @ (rows / lengths[:, None])


def null_traces(system: HybridSystem, matrices: Sequence[PETSc.Mat]) -> dict[bool, Array]:
    """By whether it is the adjoint, orthonormal rows. A side without a null space is left out."""
    if not (declared := [*_declared(matrices)]):
        return {}
    comm, size, found = system.numbering.comm, system.traces.numbering.size, {}
    scale = diagonal(system.traces, system.values.sums)[:size]

    def is_null(y: Array, adjoint: bool) -> bool:
        system.add_product(y, product := np.zeros(size, SCALAR), adjoint=adjoint)
        image, bound = comm.allreduce(np.array([np.vdot(v, v).real for v in (product, scale * y)]))
        return bool(image < NULL_TOLERANCE**2 * bound)

    candidates = [constant_trace(system)]
    for adjoint in (False,) if system.values.is_hermitian else (False, True):
        # A null space of the transpose is the conjugate of the adjoint's.
        candidates += [system.traces_of(z.conj() if adjoint else z, adjoint=adjoint) for z in declared]
        if null := [y for y in candidates if is_null(y, adjoint)]:
            found[adjoint] = orthonormal(np.array(null), system)
    return {True: found[False]} | found if found and system.values.is_hermitian else found


def pins(system: HybridSystem, null: Array) -> Piece:
    """Additions to as many diagonal entries of H as it has null vectors. They make it regular, and leave a consistent
    system's solution a solution."""
    comm, entries = system.numbering.comm, diagonal(system.traces, system.values.sums)[: system.reduced.size]
    weighted = null * np.sqrt(np.abs(entries))
    own = scipy.linalg.qr(weighted, mode="r", pivoting=True)[1][: len(null)] if weighted.size else np.zeros(0, int)
    offers = comm.allgather(weighted[:, own])
    chosen = scipy.linalg.qr(np.hstack(offers), mode="r", pivoting=True)[1][: len(null)]
    chosen -= sum(offer.shape[1] for offer in offers[: comm.rank])
    rows = own[chosen[(chosen >= 0) & (chosen < len(own))]]
    index, values = (
        np.full((len(rows), 1, kernels.lanes), -1, np.int32),
        np.zeros((len(rows), 1, kernels.lanes), SCALAR),
    )
    index[:, 0, 0], values[:, 0, 0] = rows, entries[rows]
    return Piece(index, values)
