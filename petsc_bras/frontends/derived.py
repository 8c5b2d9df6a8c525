"""Element matrices of a diagonal block, a transpose or a copy, from those attached to its parent matrix.

When PETSc derives such a matrix, native/src/derived.c composes a "link" on it. A link is an index set whose length
tells how the matrix was derived. On it are composed the "rows" of a block, and the "whole": the carrier of the parent's
element matrices, or else the parent's own link.
"""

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

#: The name under which a link is composed.
KEY = "petsc_bras_link"
# The lengths of links. Keep in step with Kind in derived.c.
_COPY = 0
_TRANSPOSE = 1
_ADJOINT = 2


def chain(matrix: PETSc.Mat) -> list[PETSc.Object]:
    """Return a matrix's link, those of its ancestors, and lastly the carrier of the element matrices.

    The list is empty unless the matrix is derived from one that has element matrices attached.
    """
    matrix_type = matrix.getType()
    if matrix_type in ("transpose", "hermitiantranspose"):
        plugin.link_virtual(matrix, matrix_type == "hermitiantranspose")

    objects = []
    link = matrix.query(KEY)
    while link is not None:
        objects.append(link)
        link = link.query("whole")
    return objects


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    """Return the element matrices of a derived matrix, if those of an ancestor are attached."""
    objects = chain(matrix)
    if not objects:
        return None
    *links, carrier = objects
    elements = elements_of(carrier)
    if elements is None:
        return None

    inputs = (objects[0].id, elements)
    if previous is not None and previous.inputs == inputs:
        return previous

    for link in reversed(links):
        elements = _follow(link, elements)
        if elements is None:
            return None
    return replace(elements, inputs=inputs)


def _follow(link: PETSc.IS, parent: Elements) -> Elements | None:
    """Do to the parent's element matrices what PETSc did to the parent."""
    kind = link.getSize()
    if kind in (_TRANSPOSE, _ADJOINT):
        return _transposed(parent, conjugate=kind == _ADJOINT)

    rows = link.query("rows")
    if rows is None:
        return parent
    return _diagonal_block(parent, rows)


def _diagonal_block(whole: Elements, rows: PETSc.IS) -> Elements | None:
    """Return the element matrices of the block with these global rows, or None if rows have moved between ranks."""
    comm = whole.comm
    first_row = comm.exscan(whole.size) or 0  # exscan gives None on rank 0
    local_rows = rows.getIndices() - first_row
    has_foreign_rows = bool(((local_rows < 0) | (local_rows >= whole.size)).any())
    if comm.allreduce(has_foreign_rows):
        return None

    elements = reduced(whole, rows)
    if elements.narrowed is not None:
        elements = elements.narrowed(elements)

    in_block = elements.lgmap >= 0
    trimmed = [_without_other_fields(group, in_block) for group in elements.groups]
    groups = tuple(group for group in trimmed if group.dofs.size)

    # The tensor-product factors describe whole cells, so they are lost if any rank has trimmed its cells.
    factors = elements.factors
    if comm.allreduce(groups != elements.groups):
        factors = None
    return replace(elements, groups=groups, origin=f"a block of {whole.origin}", factors=factors)


def _without_other_fields(group: CellGroup, in_block: Array) -> CellGroup:
    """Drop the rows and columns of the element matrices that no cell has in the block."""
    places = np.flatnonzero(in_block[group.dofs].any(axis=0))
    if len(places) == group.dofs.shape[1]:
        return group
    matrices = functools.partial(_submatrices, group.matrices, places)
    return CellGroup(group.dofs.take(places, axis=1), matrices, group.name)


def _submatrices(matrices: Callable[[Array], Array], places: Array, cells: Array) -> Array:
    return matrices(cells)[:, places[:, None], places]


def _transposed(whole: Elements, *, conjugate: bool) -> Elements:
    """Return the element matrices of the transpose, or with `conjugate` of the Hermitian transpose."""
    groups = tuple(
        replace(group, matrices=functools.partial(_transposed_matrices, group.matrices, conjugate))
        for group in whole.groups
    )
    narrowed = None
    if whole.narrowed is not None:
        narrowed = functools.partial(_narrowed_and_transposed, whole.narrowed, conjugate)
    return replace(whole, groups=groups, origin=f"the transpose of {whole.origin}", narrowed=narrowed)


def _transposed_matrices(matrices: Callable[[Array], Array], conjugate: bool, cells: Array) -> Array:
    transposes = matrices(cells).swapaxes(1, 2)
    if conjugate:
        return transposes.conj()
    return transposes


def _narrowed_and_transposed(narrow: Callable[[Elements], Elements], conjugate: bool, elements: Elements) -> Elements:
    """Serve as `Elements.narrowed` of a transpose. `narrow` makes new cells from the form, so transpose those too."""
    narrowed = replace(narrow(elements), narrowed=narrow)
    return _transposed(narrowed, conjugate=conjugate)
