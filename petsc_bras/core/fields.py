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
#: The fields are guessed from this many cells of each group.
_SAMPLE_CELLS = 2
#: A label is one byte.
_LABEL_COUNT = 256


class Norms(NamedTuple):
    """For each field, the 2-norms of x times a power of some positive weights d. Where d is zero, x is left out."""

    #: Of x / sqrt(d).
    over_root: Array
    #: Of x.
    plain: Array
    #: Of x sqrt(d).
    times_root: Array
    #: Of x d.
    times: Array


@dataclass(frozen=True)
class RowFields:
    """The division of a rank's rows into fields, which are numbered without gaps."""

    #: The field of each owned row, as uint8, or None if there is just one field.
    labels: Array | None = None
    #: For each field, the label that it was given by.
    names: tuple[int, ...] = (0,)

    @property
    def count(self) -> int:
        """The number of fields over all ranks."""
        return len(self.names)

    @classmethod
    def of(cls, numbering: Numbering, by_index: Array) -> "RowFields":
        """Return the fields, given a label for each of the record's local indices, or -1 if unknown. Collective."""
        if not numbering.comm.allreduce(int(by_index.max(initial=0))):
            return cls()

        # A row's owner may not know its label, so it takes the mean over the ranks that do.
        known = (by_index >= 0) & (numbering.local >= 0)
        label_sums = numbering.zeros(INDEX)
        label_sums[numbering.local[known]] = by_index[known]
        rank_counts = numbering.zeros(INDEX)
        rank_counts[numbering.local[known]] = 1
        label_sums = numbering.reduce(label_sums)[: numbering.size]
        rank_counts = numbering.reduce(rank_counts)[: numbering.size]
        labels = label_sums // np.maximum(rank_counts, 1)

        present = numbering.comm.allreduce(np.bincount(labels[rank_counts > 0], minlength=_LABEL_COUNT)) > 0
        names = tuple(np.flatnonzero(present).tolist())
        if not names:
            return cls()
        if len(names) == 1:
            return cls(None, names)
        field_of_label = np.maximum(np.cumsum(present) - 1, 0).astype(np.uint8)
        return cls(field_of_label[labels], names)

    def only(self, field: int, values: Array) -> Array:
        """Return `values` with zeros outside one field. With a single field, that is the array itself."""
        if self.labels is None:
            return values
        return values * (self.labels == field)

    def among(self, rows: Array | slice) -> "RowFields":
        """Return the fields of some of the rows."""
        if self.labels is None:
            return self
        return RowFields(self.labels[rows], self.names)

    def spread(self, values: Array) -> Array:
        """Return the value of each row, given that of each field. With a single field, it is a scalar."""
        if self.labels is None:
            return values[0]
        return values[self.labels]

    def norms(self, x: Array, weights: Array, on: PETSc.Object) -> Norms:
        """Return the weighted norms of x in each field. Collective over the ranks of the object `on`."""
        sums = np.zeros((len(self.names), 4))
        kernels.c.field_squares(len(weights), self.labels, weights, x, sums)
        if plugin.IS_PARALLEL:
            plugin.sum_over_ranks(on, sums.size, sums)
        norms = np.sqrt(sums.T)
        return Norms(norms[0], norms[1], norms[2], norms[3])


def _guess_labels(elements: Elements) -> Array:
    """Return a label for each local index, from the parts that a sample of the cells leaves uncoupled. Collective."""
    by_index = np.full(len(elements.lgmap), -1)
    field_count = 0
    with together(elements.comm):
        for number, cells in sample_cells(elements, _SAMPLE_CELLS):
            group = elements.groups[number]
            coupled = (group.matrices(cells) != 0).any(axis=0)
            part_count, parts = scipy.sparse.csgraph.connected_components(coupled)
            if field_count + part_count > MOST_GUESSED_FIELDS:
                by_index[group.dofs] = 0
            else:
                by_index[group.dofs] = field_count + parts
                field_count += part_count
    return by_index


def row_fields(elements: Elements, numbering: Numbering) -> RowFields:
    """Return the fields that the front end names, or else those that a sample of the cells shows. Collective."""
    if elements.fields is not None:
        return RowFields.of(numbering, elements.fields)
    return RowFields.of(numbering, _guess_labels(elements))
