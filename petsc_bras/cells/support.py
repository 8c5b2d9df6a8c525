"""Restrict a record to the support of its form.

A form over a part of the domain, or over its boundary, has cells whose matrices are zero, or zero in some rows.
"""

from dataclasses import replace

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


def _negligible_in_cells(matrices: Array, fields: Array) -> Array:
    """Return (cells, n) flags for the negligible DOFs, given the field of each place in a cell.

    What is not finite is never flagged.
    """
    magnitudes = np.abs(matrices)
    column_sizes = magnitudes.max(axis=1)
    row_sizes = magnitudes.max(axis=2)

    flags = np.ones(matrices.shape[:2], bool)
    for sizes in (column_sizes, row_sizes):
        for field in np.unique(fields):
            places = fields == field
            largest = sizes[:, places].max(axis=1, keepdims=True)
            flags[:, places] &= (sizes[:, places] <= NEGLIGIBLE * largest) & np.isfinite(largest)
    return flags


def _negligible_dofs(elements: Elements) -> list[Array]:
    """Return, for each group, (cells, n) flags for the DOFs that are negligible in a cell. Collective."""
    flags = [np.zeros(group.dofs.shape, bool) for group in elements.groups]
    with together(elements.comm):
        for number, cells in cell_chunks(elements):
            group = elements.groups[number]
            fields = np.zeros(group.dofs.shape[1])
            if elements.fields is not None:
                fields = elements.fields[group.dofs[0]]
            flags[number][cells] = _negligible_in_cells(group.matrices(cells), fields)
    return flags


def _restricted_group(group: CellGroup, negligible: Array, unused_index: np.int32) -> CellGroup:
    """Return the group without its zero cells, and with `unused_index` in place of each negligible DOF."""
    kept = np.flatnonzero(~negligible.all(axis=1))
    return CellGroup(
        dofs=np.where(negligible, unused_index, group.dofs)[kept],
        matrices=lambda cells: group.matrices(kept[cells]),
        name=lambda cell: group.name(kept[cell]),
    )


def _restricted_record(elements: Elements, negligible: list[Array]) -> Elements:
    """Return the record in which the negligible DOFs have one new local index, which is not in the operator."""
    unused_index = np.int32(len(elements.lgmap))
    groups = tuple(
        _restricted_group(group, flags, unused_index) for group, flags in zip(elements.groups, negligible, strict=True)
    )
    lgmap = np.append(elements.lgmap, -1).astype(elements.lgmap.dtype)
    fields = elements.fields
    if fields is not None:
        fields = np.append(fields, np.uint8(0))
    return replace(elements, groups=groups, lgmap=lgmap, fields=fields, factors=None, narrowed=None)


def _has_only_diagonal(matrix: PETSc.Mat, rows: Array) -> bool:
    """Return whether this rank's flagged rows hold a non-zero diagonal and nothing else. Collective."""
    diagonal = np.abs(times(matrix, rows)[rows])
    elsewhere = ~rows * noise(len(rows), matrix.comm.rank)
    off_diagonal = np.abs(times(matrix, elsewhere)[rows])
    return bool((off_diagonal < MISMATCH_LIMIT * diagonal).all())


def on_support(elements: Elements, matrix: PETSc.Mat) -> Elements | None:
    """Return the record without its zero cells and rows. DOFs that no cell then holds count as constrained. Collective.

    Return None if there is nothing to leave out, or if the matrix's row for such a DOF is zero, or more than a
    diagonal.
    """
    negligible = _negligible_dofs(elements)
    if not elements.comm.allreduce(any(flags.any() for flags in negligible)):
        return None

    numbering = FreeNumbering(elements)
    restricted = _restricted_record(elements, negligible)
    numbering.local = np.append(numbering.local, np.int32(-1))  # for the new local index

    in_no_cell = numbering.count(restricted) == 0
    in_no_cell[numbering.fixed] = False
    in_no_cell[-1] = False
    if elements.comm.allreduce(not _has_only_diagonal(matrix, in_no_cell[: numbering.size])):
        return None

    constrained = np.append(elements.constrained, np.flatnonzero(in_no_cell[numbering.local]))
    return replace(restricted, constrained=constrained)
