"""Cells whose matrices are zero, or zero in some rows, as in a form over a part of the domain or over its boundary."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..core.elements import CellGroup, Elements, cell_chunks
from ..core.errors import together
from ..core.numbering import FreeNumbering
from ..core.probe import MISMATCH_LIMIT, noise, times
from ..native.kernels import Array
from ..native.plugin import EPSILON

#: A DOF is not in a cell if its row and column are this small beside the largest of its field there.
NEGLIGIBLE = 256 * EPSILON


def _negligible(matrices: Array, fields: Array) -> Array:
    """Flags for the (cells, n) DOFs, given the field of each place in a cell. What is not finite is never flagged."""
    sizes, flags = np.abs(matrices), np.ones(matrices.shape[:2], bool)
    for lines in (sizes.max(axis=1), sizes.max(axis=2)):
        for places in (fields == field for field in np.unique(fields)):
            largest = lines[:, places].max(axis=1, keepdims=True)
            flags[:, places] &= (lines[:, places] <= NEGLIGIBLE * largest) & np.isfinite(largest)
    return flags


def _among(function: Callable[[Any], Any], kept: Array, cells: Array | int) -> Any:
    return function(kept[cells])


def on_support(elements: Elements, matrix: PETSc.Mat) -> Elements | None:
    """The record without such cells and rows. DOFs that no cell then holds count as constrained. Collective.

    None if there is nothing to leave out, or if the operator's row for such a DOF is zero, or more than a diagonal.
    """
    flags = [np.zeros(group.dofs.shape, bool) for group in elements.groups]
    with together(elements.comm):
        for number, cells in cell_chunks(elements):
            dofs = (group := elements.groups[number]).dofs[0]
            fields = np.zeros(len(dofs)) if elements.fields is None else elements.fields[dofs]
            flags[number][cells] = _negligible(group.matrices(cells), fields)
    if not elements.comm.allreduce(any(some.any() for some in flags)):
        return None
    groups, nowhere = [], np.int32(len(elements.lgmap))
    for group, some in zip(elements.groups, flags, strict=True):
        kept = np.flatnonzero(~some.all(axis=1))
        matrices, name = (functools.partial(_among, function, kept) for function in (group.matrices, group.name))
        groups.append(CellGroup(np.where(some, nowhere, group.dofs)[kept], matrices, name))
    numbering = FreeNumbering(elements)
    lgmap = np.append(elements.lgmap, -1).astype(elements.lgmap.dtype)
    fields = None if elements.fields is None else np.append(elements.fields, np.uint8(0))
    left = replace(elements, groups=tuple(groups), lgmap=lgmap, fields=fields, factors=None, narrowed=None)
    numbering.local = np.append(numbering.local, np.int32(-1))
    lost = numbering.count(left) == 0
    lost[numbering.fixed] = lost[-1] = False
    own = lost[: numbering.size]
    diagonal, others = (np.abs(times(matrix, x)[own]) for x in (own, ~own * noise(len(own), elements.comm.rank)))
    if elements.comm.allreduce(not (others < MISMATCH_LIMIT * diagonal).all()):
        return None
    return replace(left, constrained=np.append(elements.constrained, np.flatnonzero(lost[numbering.local])))
