"""The null spaces of H and of its adjoint, from those that are set on the whole system. Collective."""

from collections.abc import Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from ...native.kernels import Array
from ...native.plugin import EPSILON, SCALAR
from .hybrid import HybridSystem
from .trace_levels import cell_modes, diagonal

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
    scale, product = diagonal(system.traces, system.values.sums)[:size], np.zeros(size, SCALAR)

    def is_null(y: Array, adjoint: bool) -> bool:
        system.product(y, product, adjoint=adjoint)
        image, bound = comm.allreduce(np.array([np.vdot(v, v).real for v in (product, scale * y)]))
        return bool(image < NULL_TOLERANCE**2 * bound)

    candidates = [constant_trace(system)]
    for adjoint in (False,) if system.values.is_hermitian else (False, True):
        # A null space of the transpose is the conjugate of the adjoint's.
        candidates += [system.traces_of(z.conj() if adjoint else z, adjoint=adjoint) for z in declared]
        if null := [y for y in candidates if is_null(y, adjoint)]:
            found[adjoint] = orthonormal(np.array(null), system)
    return {True: found[False]} | found if found and system.values.is_hermitian else found
