"""The fields of a mixed system, from a sample of its cells: which has traces, and the units that balance them.

A mistake here can cost iterations or the symmetry of the trace system, and never the answer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..native.cell_inverses import Fields
from ..native.kernels import Array
from ..native.plugin import EPSILON

#: A row counts as a negative multiple of its column if the cosine between them is below this.
OPPOSED = -0.9


class Sample(NamedTuple):
    """An element matrix, and for each of its DOFs: whether it is free, whether it can have a trace, and its field."""

    matrix: Array
    free: Array
    shared: Array
    labels: Array


class Balance(NamedTuple):
    """For each field: what multiplies its rows and its columns, and whether it is of the kind of a pressure.

    Every block is then at most of size 1, and the whole is Hermitian if any such scaling makes it so. The first field
    that has traces keeps its unknowns' units, and has a positive diagonal.
    """

    factors: Array
    units: Array
    second: Array

    def of(self, sample: Sample) -> Fields:
        factors, units, second = (values[sample.labels] for values in self)
        inside, constant = ~second & sample.free & ~sample.shared, np.zeros(len(second), sample.matrix.dtype)
        constant[second] = _constant((factors[:, None] * sample.matrix * units)[np.ix_(inside, second)])
        return Fields(second, factors, units, constant)


def _constant(divergences: Array) -> Array:
    """The function 1, given the second field's coupling with the fluxes inside the cell.

    Their divergences have mean zero, so 1 spans that block's null space. Where it has none, nodal values are assumed.
    """
    ones = np.ones(divergences.shape[1])
    if not divergences.size:
        return ones
    null = scipy.linalg.null_space(divergences, rcond=EPSILON**0.5)
    projected = null @ (null.conj().T @ ones)
    return projected if np.linalg.norm(projected) > 1e-3 else ones


def guess_labels(matrix: Array, shared: Array) -> Array:
    """For cells whose fields are not named: 1 for the DOFs of the second field, such as the pressure."""
    shared = shared if shared.any() else np.arange(len(matrix)) == np.abs(matrix.diagonal()).argmax()
    columns, rows = matrix[shared].T, matrix[:, shared]
    opposed = (columns * rows).sum(axis=1).real < OPPOSED * np.linalg.norm(columns, axis=1) * np.linalg.norm(
        rows, axis=1
    )
    # Once the matrix is made symmetric, the second field's diagonal is zero or opposes the first's.
    diagonal = matrix.diagonal().real
    return (~shared & ((diagonal * np.sign(diagonal[shared].sum()) <= 0) | opposed)).astype(np.uint8)


def balance(samples: Sequence[Sample], comm: MPI.Intracomm) -> Balance:
    """Collective."""
    count = 1 + comm.allreduce(max((int(sample.labels.max()) for sample in samples), default=0), op=MPI.MAX)
    sums = np.zeros((4, count, count))
    for matrix, _, shared, labels in samples:
        member = np.eye(count)[labels]
        blocks = np.abs(matrix) ** 2, (matrix * matrix.T).real, np.diag(matrix.diagonal().real), np.diag(shared)
        sums += [member.T @ block @ member for block in blocks]
    squares, products, diagonals, shares = comm.allreduce(sums)
    sizes, signs = np.sqrt(squares), np.where(diagonals.diagonal() < 0, -1.0, 1.0)
    first = shares.diagonal() > 0 if shares.any() else np.arange(count) == sizes.diagonal().argmax()
    rows = _symmetrising(sizes, products, signs, first)
    blocks = np.abs(rows)[:, None] * sizes
    own = blocks.diagonal().copy()
    for field in np.flatnonzero(~first):  # a pressure's size is that of its Schur complement
        through = (blocks[field] * blocks[:, field])[first & (own > 0)] / own[first & (own > 0)]
        own[field] = through.max(initial=own[field])
    scale, root = np.where(own > 0, own, 1) ** -0.5, first.argmax()
    return Balance(rows * scale * scale[root], scale / scale[root], ~first)


def _symmetrising(sizes: Array, products: Array, signs: Array, first: Array) -> Array:
    """A factor for each field's rows, which gives mirrored blocks one size along a tree of the couplings."""
    rows, own = np.zeros(len(sizes)), sizes.diagonal()
    rows[first.argmax()] = signs[first.argmax()]
    while not rows.all():
        ways = np.where(np.outer(rows == 0, rows != 0), 1 + (sizes > 0) + (sizes.T > 0), 0)
        new, old = np.unravel_index(ways.argmax(), ways.shape)
        into, out, ratio = sizes[new, old], sizes[old, new], 1.0
        if into and out:
            ratio = out / into
        elif own[new] and own[old] and (into or out):  # the one block gets the size of the diagonal ones
            ratio = own[new] * own[old] / into**2 if into else out**2 / (own[new] * own[old])
        mirrored = into and out and not first[new]
        rows[new] = (
            abs(rows[old]) * ratio * (np.copysign(1, rows[old] * products[new, old]) if mirrored else signs[new])
        )
    return rows
