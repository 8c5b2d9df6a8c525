"""The fields of an operator's rows, and norms that keep them apart, as their units may differ."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph
from petsc4py import PETSc

from ..native import plugin
from ..native.kernels import Array, kernels
from ..native.plugin import INDEX
from .elements import Elements, sample_cells
from .errors import together
from .numbering import Numbering

#: Cells that fall into more uncoupled parts than this are lumped, and not mixed.
MOST_GUESSED_FIELDS = 8


class Norms(NamedTuple):
    """For each field, the 2-norms of x times a power of some positive weights d. Where d is zero, x is left out."""

    over_root: Array
    plain: Array
    times_root: Array
    times: Array


@dataclass(frozen=True)
class RowFields:
    """`labels` holds the field of each owned row, as uint8, or is None if there is just one.

    The fields are numbered without gaps. `names` has the labels that they were given by.
    """

    labels: Array | None = None
    names: tuple[int, ...] = (0,)

    @property
    def count(self) -> int:
        return len(self.names)

    @classmethod
    def of(cls, numbering: Numbering, by_index: Array) -> "RowFields":
        """From a label for each local index of the record, or -1 if this rank knows none. Collective."""
        if not numbering.comm.allreduce(int(by_index.max(initial=0))):
            return cls()
        known, sums = (by_index >= 0) & (numbering.local >= 0), np.zeros((2, numbering.total + 1), INDEX)
        sums[0, numbering.local[known]], sums[1, numbering.local[known]] = by_index[known], 1
        totals, counts = (numbering.reduce(some)[: numbering.size] for some in sums)
        labels = totals // np.maximum(counts, 1)
        present = numbering.comm.allreduce(np.bincount(labels[counts > 0], minlength=256)) > 0
        numbers = np.maximum(np.cumsum(present) - 1, 0).astype(np.uint8)
        return cls(numbers[labels] if present.sum() > 1 else None, tuple(np.flatnonzero(present).tolist()) or (0,))

    def only(self, field: int, values: Array) -> Array:
        return values if self.labels is None else values * (self.labels == field)

    def among(self, rows: Array | slice) -> "RowFields":
        return self if self.labels is None else RowFields(self.labels[rows], self.names)

    def spread(self, values: Array) -> Array:
        """From a value for each field, what multiplies a vector."""
        return values[0] if self.labels is None else values[self.labels]

    def norms(self, x: Array, weights: Array, on: PETSc.Object) -> Norms:
        """Over the ranks of an object."""
        sums = np.zeros((self.count, len(Norms._fields)))
        kernels.c.field_squares(len(weights), self.labels, weights, x, sums)
        plugin.sum_over_ranks(on, sums.size, sums)
        return Norms(*np.sqrt(sums, out=sums).T)


def row_fields(elements: Elements, numbering: Numbering) -> RowFields:
    """Those that the front end names, or else the parts of the cells that a sample leaves uncoupled. Collective."""
    if elements.fields is not None:
        return RowFields.of(numbering, elements.fields)
    by_index, count = np.full(len(elements.lgmap), -1), 0
    with together(elements.comm):
        for number, cells in sample_cells(elements, 2):
            group = elements.groups[number]
            found, labels = scipy.sparse.csgraph.connected_components((group.matrices(cells) != 0).any(axis=0))
            if count + found > MOST_GUESSED_FIELDS:
                found, labels = 0, -count
            by_index[group.dofs], count = count + labels, count + found
    return RowFields.of(numbering, by_index)
