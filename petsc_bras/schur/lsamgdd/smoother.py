"""Multiplicative Schwarz on the overlapping sets, in an order that makes it exactly multiplicative across ranks."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ...core.errors import together
from ...core.numbering import Numbering
from ...core.sparse import padded, pattern, sizes
from ...native.kernels import SINGLE, Array, kernels
from ...native.plugin import SCALAR
from .dense import batches, cholesky, diagonals, fill_padding
from .subdomains import Subdomains

#: A Cholesky factor is kept in single precision if no pivot has shrunk below SINGLE_PIVOT times its diagonal entry, and
#: those entries lie between 1 / SINGLE_RANGE and SINGLE_RANGE. Rounding it then changes a local solve by under 0.1%.
SINGLE_PIVOT = 1e-7
SINGLE_RANGE = 1e60

# The columns of the table of subdomains, which are the members of Subdomain in src/schwarz.c.
_FIRST_MEMBER = 0
_SIZE = 1
_IS_SINGLE = 2
_FACTOR_ADDRESS = 3


def _colour_ranks(numbering: Numbering, written: Array) -> list[int]:
    """Return a colour for each rank, such that none reads a rank's DOFs that another of its colour writes. Collective.

    This rank writes the DOFs `written`, and reads all its own and its ghosts.
    """
    owners = np.searchsorted(numbering.ranges, numbering.global_indices(), side="right") - 1
    accesses = numbering.comm.allgather((np.unique(owners[written]).tolist(), np.unique(owners).tolist()))

    # For each rank, the colours so far that write its DOFs, and those that read them.
    writers: list[set[int]] = [set() for _ in accesses]
    readers: list[set[int]] = [set() for _ in accesses]
    colours = []
    for written_ranks, read_ranks in accesses:
        taken = set()
        for rank in written_ranks:
            taken |= readers[rank]
        for rank in read_ranks:
            taken |= writers[rank]

        colour = 0
        while colour in taken:
            colour += 1
        colours.append(colour)

        for rank in written_ranks:
            writers[rank].add(colour)
        for rank in read_ranks:
            readers[rank].add(colour)
    return colours


def _stages(domains: Subdomains, sets: csr_array) -> list[Array]:
    """Return this rank's subdomains in each stage of a sweep, given their DOFs. Collective."""
    numbering = domains.numbering
    is_ghost = np.arange(numbering.total) >= numbering.size
    near_ghost = is_ghost | (pattern(domains.matrix) @ is_ghost)
    is_coupled = (sets @ near_ghost).astype(bool)

    stages = [np.flatnonzero(~is_coupled)]
    coupled = np.flatnonzero(is_coupled)
    if numbering.comm.allreduce(len(coupled) > 0):
        colours = _colour_ranks(numbering, sets[coupled].indices)
        for colour in range(max(colours) + 1):
            if colour == colours[numbering.comm.rank]:
                stages.append(coupled)
            else:
                stages.append(np.zeros(0, coupled.dtype))
    return stages


def _suits_single_precision(blocks: Array, factors: Array) -> bool:
    diagonal = diagonals(blocks).real
    pivots = diagonals(factors).real ** 2
    in_range = diagonal.min() > 1 / SINGLE_RANGE and diagonal.max() < SINGLE_RANGE
    return bool(in_range and (pivots >= SINGLE_PIVOT * diagonal).all())


def _ghosted_vector(numbering: Numbering) -> tuple[Array, PETSc.Vec]:
    """Return a zero array over the owned and the ghost DOFs, and a ghosted Vec that shares its memory."""
    array = np.zeros(numbering.total, SCALAR)
    layout = (numbering.size, numbering.global_size)
    return array, PETSc.Vec().createGhostWithArray(numbering.ghosts, array, layout, comm=numbering.comm)


def _add_ghosts_to_owners(vector: PETSc.Vec) -> None:
    vector.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)


class Schwarz:
    """The multiplicative Schwarz smoother of one level. Collective.

    A sweep has stages. First all ranks sweep the subdomains that are coupled to no other rank; then one colour of ranks
    after another sweeps the rest. The backward sweep is the exact reverse, and so the adjoint.
    """

    def __init__(self, domains: Subdomains) -> None:
        numbering = domains.numbering
        sets = (domains.aggregates + domains.overlaps).sorted_indices()
        self._size = numbering.size
        self._crossings = domains.a.crossings(sets)
        self._members = sets.indices.astype(np.int32)

        self._factors: list[Array] = []
        self._table = np.zeros((domains.count, 4), np.int64)
        self._table[:, _FIRST_MEMBER] = sets.indptr[:-1]
        self._table[:, _SIZE] = sizes(sets)
        with together(numbering.comm):
            for members in batches(sizes(sets)):
                self._factorise(domains, members, padded(sets, members))

        #: The number of DOFs in this rank's largest subdomain.
        self.largest = int(sizes(sets).max(initial=0))
        self._work = np.zeros(self.largest, SCALAR)
        self._stages = _stages(domains, sets)

        self._b, self._b_vector = _ghosted_vector(numbering)
        self._x, self._x_vector = _ghosted_vector(numbering)
        self._change, self._change_vector = _ghosted_vector(numbering)

    def _factorise(self, domains: Subdomains, members: Array, index: Array) -> None:
        """Keep the packed Cholesky factors of A on some subdomains, whose padded DOFs are `index`."""
        blocks = fill_padding(domains.a.blocks(index, index), index)
        factors = cholesky(blocks)
        is_single = _suits_single_precision(blocks, factors)

        lower = np.flatnonzero(np.tri(index.shape[1], dtype=bool))
        packed = factors.reshape(len(members), -1).take(lower, axis=1)
        packed = packed.astype(SINGLE if is_single else SCALAR, copy=False)
        self._factors.append(packed)  # the table has only its address
        self._table[members, _IS_SINGLE] = is_single
        self._table[members, _FACTOR_ADDRESS] = packed.ctypes.data + packed.strides[0] * np.arange(len(members))

    @property
    def nbytes(self) -> int:
        """The memory of this rank's Cholesky factors."""
        return sum(factor.nbytes for factor in self._factors)

    def sweep(self, rhs: PETSc.Vec, solution: PETSc.Vec, *, backward: bool) -> None:
        """Set `solution` to the result of one sweep from a zero initial guess."""
        self._b[: self._size] = rhs.array_r
        self._x.fill(0)
        if backward:
            self._sweep_backward()
        else:
            self._sweep_forward()
        solution.array[:] = self._x[: self._size]

    def _sweep_forward(self) -> None:
        """Sweep in order. Each stage hands x on to the next, and only reads b."""
        uncoupled, *coupled_stages = self._stages
        if coupled_stages:
            self._b_vector.ghostUpdate()

        self._solve_in_turn(kernels.c.sweep, uncoupled)
        for stage in coupled_stages:
            self._begin_stage(self._x, self._x_vector)
            self._solve_in_turn(kernels.c.sweep, stage)
            self._end_stage(self._x)

    def _sweep_backward(self) -> None:
        """Sweep in reverse order. Each stage hands b on to the next, and only adds to x."""
        uncoupled, *coupled_stages = self._stages
        for stage in reversed(coupled_stages):
            self._begin_stage(self._b, self._b_vector)
            self._solve_in_turn(kernels.c.sweep_adjoint, stage[::-1])
            self._end_stage(self._b)
        self._solve_in_turn(kernels.c.sweep_adjoint, uncoupled[::-1])

        if coupled_stages:
            _add_ghosts_to_owners(self._x_vector)

    def _solve_in_turn(self, kernel: Callable[..., None], subdomains: Array) -> None:
        order = np.ascontiguousarray(subdomains)
        kernel(len(order), order, self._table, self._members, *self._crossings, self._b, self._x, self._work)

    def _begin_stage(self, values: Array, vector: PETSc.Vec) -> None:
        """Update the ghosts of `values`, which is the array of `vector`, and remember them."""
        vector.ghostUpdate()
        self._change[self._size :] = values[self._size :]

    def _end_stage(self, values: Array) -> None:
        """Add what the stage has changed in the ghosts of `values` to their owners' entries."""
        size = self._size
        self._change[:size] = 0
        self._change[size:] = values[size:] - self._change[size:]
        _add_ghosts_to_owners(self._change_vector)
        values[:size] += self._change[:size]

    def destroy(self) -> None:
        """Destroy the work vectors."""
        for vector in (self._b_vector, self._x_vector, self._change_vector):
            vector.destroy()
