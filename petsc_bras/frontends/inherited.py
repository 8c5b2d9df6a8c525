"""The elements of a diagonal submatrix, such as a split, from those attached to the whole: see src/submatrix.c."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..elements import CellGroup, Elements
from ..native.carriers import carried
from ..native.kernels import Array
from .reduced import reduced

KEY = "petsc_bras_link"


def chain(matrix: PETSc.Mat) -> list[PETSc.Object]:
    """The matrix's link, those of its ancestors, and last the carrier of the elements; or nothing."""
    found = [matrix.query(KEY)]
    while found[-1] is not None:
        found.append(found[-1].query("whole"))
    return found[:-1]


def _block(matrices: Callable[[Array], Array], places: Array, cells: Array) -> Array:
    return matrices(cells)[:, places[:, None], places]


def _narrowed(group: CellGroup, present: Array) -> CellGroup:
    """Without the places of other fields."""
    places = np.flatnonzero(present[group.dofs].any(axis=0))
    if len(places) == group.dofs.shape[1]:
        return group
    return CellGroup(group.dofs.take(places, axis=1), functools.partial(_block, group.matrices, places), group.name)


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    if not (objects := chain(matrix)):
        return None
    whole = elements = carried(objects[-1])
    inputs = objects[0].id, whole
    if previous is not None and previous.inputs == inputs:
        return previous
    for rows in (link.query("rows") for link in reversed(objects[:-1])):
        local = rows.getIndices() - (elements.comm.exscan(elements.size) or 0)
        if elements.comm.allreduce(bool(((local < 0) | (local >= elements.size)).any())):
            return None
        elements = reduced(elements, rows)
    groups = tuple(part for group in elements.groups if (part := _narrowed(group, elements.lgmap >= 0)).dofs.size)
    factors = whole.factors if groups == whole.groups else None
    factors = None if elements.comm.allreduce(factors is None) else factors
    return replace(elements, groups=groups, origin=f"a block of {whole.origin}", inputs=inputs, factors=factors)
