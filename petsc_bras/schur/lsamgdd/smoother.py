"""Multiplicative Schwarz on the overlapping sets, in an order that makes it exactly multiplicative across ranks."""

import itertools

import numpy as np
from petsc4py import PETSc

from ...core.errors import together
from ...core.sparse import padded, pattern, sizes
from ...native.kernels import SINGLE, Array, kernels
from ...native.plugin import SCALAR
from .coarse_space import cholesky
from .dense import batches, fill_padding
from .subdomains import Subdomains

#: A Cholesky factor is kept in single precision if no pivot has shrunk below this fraction of its diagonal entry, and
#: those entries lie between 1 / RANGE and RANGE. Rounding it then changes a local solve by less than 0.1%.
SINGLE_PIVOT, SINGLE_RANGE = 1e-7, 1e60


def _colour(domains: Subdomains, written: Array) -> tuple[int, int]:
    """This rank's colour and the number of colours: ranks of one colour never read what another of them writes."""
    numbering = domains.numbering
    owners = np.searchsorted(numbering.ranges, numbering.global_indices(), side="right") - 1
    reach = numbering.comm.allgather((np.unique(owners[written]).tolist(), np.unique(owners).tolist()))
    writers: list[set[int]] = [set() for _ in reach]
    readers: list[set[int]] = [set() for _ in reach]
    colours = []
    for writes, reads in reach:
        taken = set().union(*(readers[rank] for rank in writes), *(writers[rank] for rank in reads))
        colours.append(next(colour for colour in itertools.count() if colour not in taken))
        for users, ranks in ((writers, writes), (readers, reads)):
            for rank in ranks:
                users[rank].add(colours[-1])
    return colours[numbering.comm.rank], max(colours) + 1


class Schwarz:
    """First all ranks sweep the subdomains that are coupled to no other rank; then one colour of ranks after
    another sweeps the rest. The backward sweep is the exact reverse, and so the adjoint. Collective."""

    def __init__(self, domains: Subdomains) -> None:
        numbering, sets = domains.numbering, (domains.aggregates + domains.overlaps).sorted_indices()
        self._size, self._crossings, self._members = (
            numbering.size,
            domains.a.crossings(sets),
            sets.indices.astype(np.int32),
        )
        self._factors: list[Array] = []
        #: One row for each subdomain, laid out as Subdomain in schwarz.c.
        self._table = np.zeros((domains.count, 4), np.int64)
        self._table[:, 0], self._table[:, 1] = sets.indptr[:-1], sizes(sets)
        with together(numbering.comm):
            for members in batches(sizes(sets)):
                self._factorise(domains, members, padded(sets, members))
        self.largest = int(sizes(sets).max(initial=0))
        self._work = np.zeros(self.largest, SCALAR)

        ghost = np.arange(numbering.total) >= numbering.size
        coupled = (sets @ (ghost | (pattern(domains.matrix) @ ghost))).astype(bool)
        self._stages = [np.flatnonzero(~coupled)]
        if numbering.comm.allreduce(bool(coupled.any())):
            colour, colours = _colour(domains, sets[np.flatnonzero(coupled)].indices)
            self._stages += [np.flatnonzero(coupled & (c == colour)) for c in range(colours)]
        self._arrays = [np.zeros(numbering.total, SCALAR) for _ in range(3)]
        layout = numbering.size, numbering.global_size
        self._b, self._x, self._change = (
            PETSc.Vec().createGhostWithArray(numbering.ghosts, array, layout, comm=numbering.comm)
            for array in self._arrays
        )

    def _factorise(self, domains: Subdomains, members: Array, index: Array) -> None:
        blocks = fill_padding(domains.a.blocks(index, index), index)
        factors, diagonal = cholesky(blocks), np.einsum("bii->bi", blocks).real
        steady = (np.einsum("bii->bi", factors).real ** 2 >= SINGLE_PIVOT * diagonal).all()
        single = steady and diagonal.min() > 1 / SINGLE_RANGE and diagonal.max() < SINGLE_RANGE
        lower = np.flatnonzero(np.tri(index.shape[1], dtype=bool))
        packed = factors.reshape(len(members), -1).take(lower, axis=1).astype(SINGLE if single else SCALAR, copy=False)
        self._factors.append(packed)
        self._table[members, 2] = single
        self._table[members, 3] = packed.ctypes.data + packed.strides[0] * np.arange(len(members))

    @property
    def nbytes(self) -> int:
        return sum(factor.nbytes for factor in self._factors)

    def sweep(self, rhs: PETSc.Vec, solution: PETSc.Vec, *, backward: bool) -> None:
        """One sweep from zero.

        Forward, the stages hand on x and only read b; backward, they hand on b and only add to x.
        """
        (b, x, change), size, step = self._arrays, self._size, -1 if backward else 1
        handed, vector = (b, self._b) if backward else (x, self._x)
        add = PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE
        b[:size] = rhs.array_r
        x.fill(0)
        if len(self._stages) > 1 and not backward:
            self._b.ghostUpdate()
        for number, stage in list(enumerate(self._stages))[::step]:
            if number:
                vector.ghostUpdate()
                change[size:] = handed[size:]
            order = np.ascontiguousarray(stage[::step])
            (kernels.c.sweep_adjoint if backward else kernels.c.sweep)(
                len(order),
                order,
                self._table,
                self._members,
                *self._crossings,
                b,
                x,
                self._work,
            )
            if number:
                change[:size], change[size:] = 0, handed[size:] - change[size:]
                self._change.ghostUpdate(*add)
                handed[:size] += change[:size]
        if len(self._stages) > 1 and backward:
            self._x.ghostUpdate(*add)
        solution.array[:] = x[:size]

    def destroy(self) -> None:
        for vector in (self._b, self._x, self._change):
            vector.destroy()
