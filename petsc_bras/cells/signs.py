"""Element matrices may all be negative definite. The method then runs on their negatives."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.elements import Elements, sample_cells
from ..core.errors import together
from ..native.kernels import Array

#: The sign is read from this many cells of each group.
SAMPLE_CELLS = 8


def _negated(matrices: Callable[[Array], Array], cells: Array) -> Array:
    return -matrices(cells)


def positive(elements: Elements) -> Elements:
    """Return the record, negated if most of a sample of its cells are negative. Collective.

    The result's `sign` says whether it was negated. A cell of the other sign is left for the factorisation to name.
    """
    votes = 0
    with together(elements.comm):
        for number, cells in sample_cells(elements, SAMPLE_CELLS):
            group = elements.groups[number]
            traces = np.einsum("cii->c", group.matrices(cells)).real
            majority = int((traces > 0).sum()) - int((traces < 0).sum())
            votes += len(group.dofs) * majority // len(cells)
    if elements.comm.allreduce(votes) >= 0:
        return elements

    groups = tuple(replace(group, matrices=functools.partial(_negated, group.matrices)) for group in elements.groups)
    return replace(elements, groups=groups, sign=-elements.sign)
