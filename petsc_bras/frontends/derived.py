"""The elements of a split, a transpose or a copy, from those attached to its parent: see src/derived.c."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..core.elements import CellGroup, Elements
from ..native import plugin
from ..native.kernels import Array
from .attached import elements_of
from .reduced import reduced

KEY = "petsc_bras_link"
_COPY, _TRANSPOSE, _ADJOINT = range(3)


def chain(matrix: PETSc.Mat) -> list[PETSc.Object]:
    """The matrix's link, those of its ancestors, and last the carrier of the elements; or nothing."""
    if (kind := matrix.getType()) in ("transpose", "hermitiantranspose"):
        plugin.link_virtual(matrix, kind != "transpose")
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


def _split(whole: Elements, rows: PETSc.IS) -> Elements | None:
    """None if the rows have moved between ranks."""
    local = rows.getIndices() - (whole.comm.exscan(whole.size) or 0)
    if whole.comm.allreduce(bool(((local < 0) | (local >= whole.size)).any())):
        return None
    elements = reduced(whole, rows)
    elements = elements.narrowed(elements) if elements.narrowed else elements
    groups = tuple(part for group in elements.groups if (part := _narrowed(group, elements.lgmap >= 0)).dofs.size)
    factors = None if whole.comm.allreduce(groups != elements.groups) else elements.factors
    return replace(elements, groups=groups, origin=f"a block of {whole.origin}", factors=factors)


def _swapped(matrices: Callable[[Array], Array], conjugate: bool, cells: Array) -> Array:
    swapped = matrices(cells).swapaxes(1, 2)
    return swapped.conj() if conjugate else swapped


def _transposed(whole: Elements, *, conjugate: bool) -> Elements:
    groups = (replace(g, matrices=functools.partial(_swapped, g.matrices, conjugate)) for g in whole.groups)
    narrowed = None
    if (own := whole.narrowed) is not None:

        def narrowed(record: Elements) -> Elements:
            return _transposed(replace(own(record), narrowed=own), conjugate=conjugate)

    return replace(whole, groups=tuple(groups), origin=f"the transpose of {whole.origin}", narrowed=narrowed)


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    if not (objects := chain(matrix)):
        return None
    if (elements := elements_of(objects[-1])) is None:
        return None
    inputs = objects[0].id, elements
    if previous is not None and previous.inputs == inputs:
        return previous
    for link in reversed(objects[:-1]):
        if (kind := link.getSize()) != _COPY:
            elements = _transposed(elements, conjugate=kind == _ADJOINT)
        elif (rows := link.query("rows")) is not None and (elements := _split(elements, rows)) is None:
            return None
    return replace(elements, inputs=inputs)
