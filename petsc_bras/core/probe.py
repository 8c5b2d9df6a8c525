"""What products with an operator tell: whether it has changed, its constrained rows, and whose cells it has."""

import ctypes
import math

import numpy as np
import scipy.sparse.csgraph
from mpi4py import MPI
from petsc4py import PETSc

from ..native import plugin
from ..native.kernels import Array, kernels
from ..native.library import address_of
from ..native.plugin import EPSILON, SCALAR
from .elements import Elements, cell_chunks
from .errors import BrasError, Refusal, together
from .fields import RowFields
from .numbering import FreeNumbering

#: Element data that differ from the operator by more than this are not the operator's.
#: Rounding alone comes to about 1e-9 on metre-thick cells at the Earth's radius.
MISMATCH_LIMIT = 8 * math.sqrt(EPSILON)


def noise(size: int, seed: int) -> Array:
    """Seeded random numbers of either sign, between 0.5 and 1 in size."""
    values = np.random.default_rng(seed).random(size)
    values -= 0.5
    values += np.copysign(0.5, values)
    return values.astype(SCALAR, copy=False)


def times(matrix: PETSc.Mat, values: Array) -> Array:
    """This rank's rows of the product. Collective."""
    x, y = matrix.createVecs()
    x.array[:] = values
    matrix.mult(x, y)
    product = y.array_r.copy()
    x.destroy()
    y.destroy()
    return product


def stored_checksum(matrix: PETSc.Mat) -> int:
    """Of an assembled matrix's values on this rank."""
    plugin.checksum_values(matrix, address_of(kernels.c.checksum), ctypes.byref(checksum := ctypes.c_uint64()))
    return checksum.value


def fingerprint(matrix: PETSc.Mat, fields: RowFields) -> int:
    """A checksum of products with fixed vectors: one for each field, lest it be rounded away beside another's."""
    values = noise(matrix.getLocalSize()[1], matrix.comm.rank)
    return hash(tuple(kernels.checksum(times(matrix, fields.only(f, values))) for f in range(fields.count)))


def uncoupled(fields: RowFields, matrix: PETSc.Mat, fixed: Array) -> RowFields:
    """The fields, with those joined that the matrix couples. Collective."""
    if fields.labels is None:
        return fields
    values, coupled = noise(len(fields.labels), matrix.comm.rank), np.zeros((fields.count,) * 2)
    values[fixed] = 0
    for field in range(fields.count):
        reached = times(matrix, fields.only(field, values)) != 0
        reached[fixed] = False
        coupled[field] = np.bincount(fields.labels[reached], minlength=fields.count)
    count, joined = scipy.sparse.csgraph.connected_components(matrix.comm.tompi4py().allreduce(coupled), directed=False)
    return RowFields(joined.astype(np.uint8)[fields.labels], tuple(range(count))) if count > 1 else RowFields()


def fixed_diagonal(matrix: PETSc.Mat, numbering: FreeNumbering, otherwise: Array | None = None) -> Array:
    """The diagonal on the constrained rows, or `otherwise` where it is zero. Collective.

    A product serves for every type of matrix, as constrained rows hold nothing but their diagonal.
    """
    fixed = numbering.fixed
    if not numbering.comm.allreduce(len(fixed)):
        return np.ones(0)
    indicator = np.zeros(numbering.size)
    indicator[fixed] = 1
    diagonal = times(matrix, indicator)[fixed]
    if otherwise is not None:
        return np.where(np.abs(diagonal) > 0, diagonal, otherwise)
    with together(numbering.comm):
        if len(bad := fixed[~(np.abs(diagonal) > 0)]):
            raise BrasError(
                f"Constrained row {numbering.start + bad[0]} has no diagonal entry, so the operator is not "
                "positive definite. Put a non-zero value there, as MatZeroRowsColumns does.",
                refusal=Refusal.NOT_DEFINITE,
            )
    return diagonal


def mismatch(elements: Elements, numbering: FreeNumbering, fields: RowFields, matrix: PETSc.Mat) -> float:
    """The largest relative difference between the cells, definite or not, and the matrix. Collective.

    They are compared row by row, on a random vector in one field at a time.
    """
    size, values = numbering.size, numbering.zeros()
    values[:size] = np.random.default_rng(elements.comm.rank).uniform(1, 2, size)
    values[numbering.fixed] = 0
    x = np.zeros((len(values), fields.count), SCALAR)
    x[:size] = np.column_stack([fields.only(field, values[:size]) for field in range(fields.count)])
    y, scale = np.zeros((2, fields.count, len(values)), SCALAR)
    numbering.reduce(x)
    with together(elements.comm):
        for group, cells in cell_chunks(elements):
            index = numbering.local[elements.groups[group].dofs[cells]]
            matrices, given = elements.groups[group].matrices(cells), x[index]
            products, sizes = matrices @ given, np.abs(matrices) @ np.abs(given)
            # An entry that should be zero is as uncertain as the others between the same two fields.
            member = (given != 0).astype(float)
            sizes += member @ (member.swapaxes(1, 2) @ sizes) / index.shape[1]
            for field in range(fields.count):
                kernels.accumulate(index, np.ascontiguousarray(products[..., field]), y[field])
                kernels.accumulate(index, np.ascontiguousarray(sizes[..., field], SCALAR), scale[field])
    worst = 0.0
    for field in range(fields.count):
        error = np.abs(numbering.reduce(y[field])[:size] - times(matrix, x[:size, field]))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(error == 0, 0, error / numbering.reduce(scale[field])[:size].real)
        worst = max(worst, float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(initial=0)))
    if elements.comm.allreduce(len(numbering.fixed)):  # their columns too must hold nothing but the diagonal
        values[:] = 0
        values[numbering.fixed] = noise(len(numbering.fixed), elements.comm.rank)
        worst = math.inf if np.delete(times(matrix, values[:size]), numbering.fixed).any() else worst
    return elements.comm.allreduce(worst, op=MPI.MAX)


def is_operator(elements: Elements, matrix: PETSc.Mat) -> bool:
    """Collective."""
    if elements.comm.allreduce(elements.size != matrix.getLocalSize()[0]):
        return False
    elements.prepare()
    return mismatch(elements, FreeNumbering(elements), RowFields(), matrix) <= MISMATCH_LIMIT
