"""Element matrices may all be negative definite. The method then runs on their negatives."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.elements import Elements, sample_cells
from ..core.errors import together
from ..native.kernels import Array


def _negated(matrices: Callable[[Array], Array], cells: Array) -> Array:
    return -matrices(cells)


def positive(elements: Elements) -> Elements:
    """The record, negated if most of a sample of its cells are negative; its `sign` tells. Collective.

    A cell of the other sign is left for the factorisation to name.
    """
    votes = 0
    with together(elements.comm):
        for group, cells in sample_cells(elements, 8):
            traces = np.einsum("cii->c", elements.groups[group].matrices(cells)).real
            votes += (
                len(elements.groups[group].dofs) * (int((traces > 0).sum()) - int((traces < 0).sum())) // len(cells)
            )
    if elements.comm.allreduce(votes) >= 0:
        return elements
    groups = (replace(group, matrices=functools.partial(_negated, group.matrices)) for group in elements.groups)
    return replace(elements, groups=tuple(groups), sign=-elements.sign)
