"""The fields of a mixed system, from a sample of its cells: which have traces, and the scaling that balances them.

A field with traces, such as a flux, is called a first field. One without, such as a pressure, is a second field.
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
    """One cell's matrix, and what is known of each of its DOFs."""

    matrix: Array
    #: Whether the DOF is not constrained.
    free: Array
    #: Whether it can have a trace.
    shared: Array
    #: Its field.
    labels: Array


class Balance(NamedTuple):
    """A scaling of the rows and the columns of each field.

    Every block is then at most of size 1, and the whole is Hermitian if any such scaling makes it so. The earliest
    field that has traces keeps its unknowns' units, and has a positive diagonal.
    """

    #: What multiplies each field's rows.
    factors: Array
    #: What multiplies its columns.
    units: Array
    #: Whether it is a second field.
    second: Array

    def of(self, sample: Sample) -> Fields:
        """Return the scaling of each DOF of cells like the sample, in the form that the kernels take."""
        factors = self.factors[sample.labels]
        units = self.units[sample.labels]
        second = self.second[sample.labels]

        balanced = factors[:, None] * sample.matrix * units
        interior_fluxes = ~second & sample.free & ~sample.shared
        constant = np.zeros(len(second), sample.matrix.dtype)
        constant[second] = _constant_function(balanced[np.ix_(interior_fluxes, second)])
        return Fields(second, factors, units, constant)


def _constant_function(divergences: Array) -> Array:
    """Return the coefficients of the function 1, given the second field's coupling with the fluxes inside the cell.

    Their divergences have mean zero, so 1 spans that block's null space. Where it has none, nodal values are assumed.
    """
    ones = np.ones(divergences.shape[1])
    if not divergences.size:
        return ones

    null_space = scipy.linalg.null_space(divergences, rcond=EPSILON**0.5)
    projected = null_space @ (null_space.conj().T @ ones)
    if np.linalg.norm(projected) > 1e-3:
        return projected
    return ones


def guess_labels(matrix: Array, shared: Array) -> Array:
    """Return 0 for the DOFs of a cell's first field and 1 for those of its second, where the fields are not named.

    `shared` flags the DOFs that can have a trace. If there are none, the largest diagonal entry marks the first field.
    """
    if not shared.any():
        shared = np.arange(len(matrix)) == np.abs(matrix.diagonal()).argmax()

    # A second field's equations may be negated. Then each DOF's row opposes its column, on the shared DOFs.
    columns = matrix[shared].T
    rows = matrix[:, shared]
    products = (columns * rows).sum(axis=1).real
    row_opposes_column = products < OPPOSED * np.linalg.norm(columns, axis=1) * np.linalg.norm(rows, axis=1)

    # Once the matrix is made symmetric, the second field's diagonal is zero or opposes the first's.
    diagonal = matrix.diagonal().real
    first_sign = np.sign(diagonal[shared].sum())
    diagonal_opposes_first = diagonal * first_sign <= 0

    return (~shared & (diagonal_opposes_first | row_opposes_column)).astype(np.uint8)


class _Blocks(NamedTuple):
    """What the samples of all ranks show of the blocks between fields."""

    #: (fields, fields): the Frobenius norm of each block.
    norms: Array
    #: (fields, fields): the inner product of each block with the transpose of its mirror image.
    mirror_products: Array
    #: The sign of each field's diagonal.
    signs: Array
    #: Whether each field is a first field.
    first: Array


def _measure_blocks(samples: Sequence[Sample], comm: MPI.Intracomm) -> _Blocks:
    largest_label = max((int(sample.labels.max()) for sample in samples), default=0)
    field_count = 1 + comm.allreduce(largest_label, op=MPI.MAX)

    # Four quantities are summed over each block, in one array so that one reduction serves them all.
    sums = np.zeros((4, field_count, field_count))
    for sample in samples:
        matrix = sample.matrix
        in_field = np.eye(field_count)[sample.labels]
        quantities = (
            np.abs(matrix) ** 2,
            (matrix * matrix.T).real,
            np.diag(matrix.diagonal().real),
            np.diag(sample.shared),
        )
        sums += [in_field.T @ quantity @ in_field for quantity in quantities]
    squares, mirror_products, diagonal_sums, shared_counts = comm.allreduce(sums)

    norms = np.sqrt(squares)
    signs = np.where(diagonal_sums.diagonal() < 0, -1.0, 1.0)
    first = shared_counts.diagonal() > 0
    if not first.any():
        first[norms.diagonal().argmax()] = True
    return _Blocks(norms, mirror_products, signs, first)


def _row_factor(blocks: _Blocks, new: int, old: int, old_factor: float) -> float:
    """Return the factor for the rows of the field `new`, given that of the field `old`."""
    new_old = blocks.norms[new, old]
    old_new = blocks.norms[old, new]
    diagonal_product = blocks.norms[new, new] * blocks.norms[old, old]

    ratio = 1.0
    sign = blocks.signs[new]
    if new_old and old_new:  # the two blocks get one size
        ratio = old_new / new_old
        if not blocks.first[new]:
            sign = np.copysign(1, old_factor * blocks.mirror_products[new, old])
    elif new_old and diagonal_product:  # the one block gets the size of the diagonal ones
        ratio = diagonal_product / new_old**2
    elif old_new and diagonal_product:
        ratio = old_new**2 / diagonal_product
    return abs(old_factor) * ratio * sign


def _symmetrising_factors(blocks: _Blocks) -> Array:
    """Return a factor for each field's rows, which gives mirrored blocks one size along a tree of the couplings."""
    factors = np.zeros(len(blocks.norms))
    root = blocks.first.argmax()
    factors[root] = blocks.signs[root]

    # The tree grows by one field at a time. It takes a coupling in both directions before one in one, or none.
    priority = 1 + (blocks.norms > 0) + (blocks.norms.T > 0)
    while not factors.all():
        candidates = np.where(np.outer(factors == 0, factors != 0), priority, 0)
        new, old = divmod(int(candidates.argmax()), len(factors))
        factors[new] = _row_factor(blocks, new, old, factors[old])
    return factors


def _field_sizes(norms: Array, first: Array) -> Array:
    """Return the size of each field's diagonal block, or for a second field that of its Schur complement if larger."""
    sizes = norms.diagonal().copy()
    invertible = first & (sizes > 0)
    for field in np.flatnonzero(~first):
        schur_terms = (norms[field] * norms[:, field])[invertible] / sizes[invertible]
        sizes[field] = schur_terms.max(initial=sizes[field])
    return sizes


def balance(samples: Sequence[Sample], comm: MPI.Intracomm) -> Balance:
    """Return the scaling that balances the fields of all ranks' samples. Collective."""
    blocks = _measure_blocks(samples, comm)
    row_factors = _symmetrising_factors(blocks)

    # Then scale rows and columns alike, to bring each field to size 1.
    sizes = _field_sizes(np.abs(row_factors)[:, None] * blocks.norms, blocks.first)
    scale = np.where(sizes > 0, sizes, 1) ** -0.5
    root = blocks.first.argmax()
    return Balance(factors=row_factors * scale * scale[root], units=scale / scale[root], second=~blocks.first)
