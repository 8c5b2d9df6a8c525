"""What products with an operator tell: whether it has changed, its constrained rows, and whether given cells sum to it.

Products serve for every type of matrix, assembled or not.
"""

import ctypes
import math

import numpy as np
import scipy.sparse.csgraph
from mpi4py import MPI
from petsc4py import PETSc

from ..native import plugin
from ..native.kernels import Array, kernels
from ..native.library import address_of
from ..native.plugin import EPSILON, INDEX, SCALAR
from .elements import Elements, cell_chunks
from .errors import BrasError, Refusal, together
from .fields import RowFields
from .numbering import FreeNumbering

#: Element data that differ from the operator by more than this are not the operator's.
#: Rounding alone comes to about 1e-9 on metre-thick cells at the Earth's radius.
MISMATCH_LIMIT = 8 * math.sqrt(EPSILON)


def noise(size: int, seed: int) -> Array:
    """Return seeded random numbers of either sign, between 0.5 and 1 in size."""
    values = np.random.default_rng(seed).random(size)
    values -= 0.5
    values += np.copysign(0.5, values)
    return values.astype(SCALAR, copy=False)


def times(matrix: PETSc.Mat, values: Array) -> Array:
    """Return this rank's rows of the product of a matrix and a vector, given its entries of the vector. Collective."""
    x, y = matrix.createVecs()
    x.array[:] = values
    matrix.mult(x, y)
    product = y.array_r.copy()
    x.destroy()
    y.destroy()
    return product


def stored_checksum(matrix: PETSc.Mat) -> int:
    """Return a checksum of an assembled matrix's values on this rank."""
    checksum = ctypes.c_uint64()
    plugin.checksum_values(matrix, address_of(kernels.c.checksum), ctypes.byref(checksum))
    return checksum.value


def fingerprint(matrix: PETSc.Mat, fields: RowFields) -> int:
    """Return a checksum of this rank's rows of the products with some fixed vectors. Collective.

    Each field has its own vector, so that a change in it is not rounded away beside a larger field.
    """
    values = noise(matrix.getLocalSize()[1], matrix.comm.rank)
    checksums = [kernels.checksum(times(matrix, fields.only(field, values))) for field in range(fields.count)]
    return hash(tuple(checksums))


def uncoupled(fields: RowFields, matrix: PETSc.Mat, fixed: Array) -> RowFields:
    """Return the fields, with those joined that the matrix couples outside the constrained rows `fixed`. Collective."""
    if fields.labels is None:
        return fields

    values = noise(len(fields.labels), matrix.comm.rank)
    values[fixed] = 0
    couplings = np.zeros((fields.count, fields.count))
    for field in range(fields.count):
        reached = times(matrix, fields.only(field, values)) != 0
        reached[fixed] = False
        couplings[field] = np.bincount(fields.labels[reached], minlength=fields.count)
    couplings = matrix.comm.tompi4py().allreduce(couplings)

    count, joined_field = scipy.sparse.csgraph.connected_components(couplings, directed=False)
    if count == 1:
        return RowFields()
    return RowFields(joined_field.astype(np.uint8)[fields.labels], tuple(range(count)))


def fixed_diagonal(matrix: PETSc.Mat, numbering: FreeNumbering, otherwise: Array | None = None) -> Array:
    """Return the matrix's diagonal on the constrained rows. Collective.

    A zero there is replaced from `otherwise`, and raises a BrasError if that is not given.
    """
    fixed = numbering.fixed
    if not numbering.comm.allreduce(len(fixed)):
        return np.ones(0)

    # One product is enough, as constrained rows hold nothing but their diagonal.
    indicator = np.zeros(numbering.size)
    indicator[fixed] = 1
    diagonal = times(matrix, indicator)[fixed]
    is_nonzero = np.abs(diagonal) > 0
    if otherwise is not None:
        return np.where(is_nonzero, diagonal, otherwise)

    bad_rows = fixed[~is_nonzero]
    with together(numbering.comm):
        if len(bad_rows):
            raise BrasError(
                f"Constrained row {numbering.start + bad_rows[0]} has no diagonal entry, so the operator is not "
                "positive definite. Put a non-zero value there, as MatZeroRowsColumns does.",
                refusal=Refusal.NOT_DEFINITE,
            )
    return diagonal


def _fixed_columns_reach_free_rows(numbering: FreeNumbering, matrix: PETSc.Mat) -> bool:
    """Return whether any of this rank's free rows has an entry in a constrained column. Collective."""
    if not numbering.comm.allreduce(len(numbering.fixed)):
        return False
    values = np.zeros(numbering.size, SCALAR)
    values[numbering.fixed] = noise(len(numbering.fixed), numbering.comm.rank)
    return bool(np.delete(times(matrix, values), numbering.fixed).any())


class Probe:
    """The products of some cells with a random vector in each field, by which their sum is compared with a matrix.

    Collective, except for `add`.
    """

    def __init__(self, numbering: FreeNumbering, fields: RowFields) -> None:
        self._numbering = numbering
        self._fields = fields
        owned = slice(0, numbering.size)

        self._x = numbering.zeros()
        self._x[owned] = np.random.default_rng(numbering.comm.rank).uniform(1, 2, numbering.size)
        self._x[numbering.fixed] = 0
        numbering.reduce(self._x)

        labels = numbering.zeros(INDEX)
        if fields.labels is not None:
            labels[owned] = fields.labels
            numbering.reduce(labels)
        self._labels = labels.astype(np.uint8)
        self._index = np.where(numbering.local < 0, np.int32(numbering.total), numbering.local)

        #: For each field, this rank's ghosted share of the product, and of the sizes of its terms.
        self._products = np.zeros((fields.count, numbering.total + 1), SCALAR)
        self._sizes = np.zeros_like(self._products)

    def add(self, dofs: Array, matrices: Array) -> None:
        """Add some cells, given their DOFs as the record's local indices."""
        given = np.ascontiguousarray(matrices, SCALAR)
        arrays = (self._labels, self._x, self._products, self._sizes)
        kernels.c.probe_cells(*dofs.shape, self._index.take(dofs), given, *self._products.shape, *arrays)

    def _largest_ratio(self, products: Array, sizes: Array, expected: Array) -> float:
        """Return the largest error of this rank's rows, over the size of their terms. This overwrites both."""
        numbering = self._numbering
        error = np.abs(numbering.reduce(products)[: numbering.size] - expected)
        sizes = numbering.reduce(sizes)[: numbering.size].real
        with np.errstate(divide="ignore", invalid="ignore"):
            largest = float(np.where(error == 0, 0, error / sizes).max(initial=0))
        return math.inf if math.isnan(largest) else largest

    def balanced_mismatch(self, matrix: PETSc.Mat, units: Array) -> float:
        """Return about the same as `mismatch` from one product, in which each field has the size of its unit.

        The constrained rows and columns must be known to hold nothing but their diagonal.
        """
        numbering = self._numbering
        product = times(matrix, self._x[: numbering.size] * self._fields.spread(units))
        worst = self._largest_ratio(units @ self._products, units @ self._sizes, product)
        return numbering.comm.allreduce(worst, op=MPI.MAX)

    def mismatch(self, matrix: PETSc.Mat) -> float:
        """Return the largest relative difference between the sum of the cells, definite or not, and the matrix.

        They are compared row by row, in one field at a time. The result is infinite if a constrained column
        holds more than its diagonal.
        """
        numbering = self._numbering
        worst = 0.0
        for field in range(self._fields.count):
            product = times(matrix, self._fields.only(field, self._x[: numbering.size]))
            worst = max(worst, self._largest_ratio(self._products[field].copy(), self._sizes[field].copy(), product))

        if _fixed_columns_reach_free_rows(numbering, matrix):
            worst = math.inf
        return numbering.comm.allreduce(worst, op=MPI.MAX)


def mismatch(elements: Elements, numbering: FreeNumbering, fields: RowFields, matrix: PETSc.Mat) -> float:
    """Compute the element matrices, and return their `Probe.mismatch` with a matrix. Collective."""
    probe = Probe(numbering, fields)
    with together(elements.comm):
        for number, cells in cell_chunks(elements):
            group = elements.groups[number]
            probe.add(group.dofs[cells], group.matrices(cells))
    return probe.mismatch(matrix)


def is_operator(elements: Elements, matrix: PETSc.Mat) -> bool:
    """Return whether the matrix is the sum of the cells, up to rounding. Collective."""
    if elements.comm.allreduce(elements.size != matrix.getLocalSize()[0]):
        return False
    elements.prepare()
    return mismatch(elements, FreeNumbering(elements), RowFields(), matrix) <= MISMATCH_LIMIT
