"""Element matrices and Gram factors that a program has attached to its operator."""

import functools
from collections.abc import Callable

from petsc4py import PETSc

from ..core.cell_matrix import CellMatrix
from ..core.elements import Elements
from ..core.errors import BrasError
from ..native import plugin
from ..native.carriers import carried, carry

KEY, FACTOR_KEY = "petsc_bras_elements", "petsc_bras_gram_factor"


def attach(target: PETSc.Mat | PETSc.IS, elements: Elements) -> None:
    """Give `-pc_type bras` the element matrices of a Mat, or of the `fieldsplit` block that an IS selects. Collective.

    Those of a Mat serve its diagonal blocks too. For an IS, the elements are in the block's own numbering, and must be
    attached before the first solve.
    """
    if not isinstance(elements, Elements) or not isinstance(target, PETSc.Mat | PETSc.IS):
        raise BrasError(
            "attach() takes a PETSc Mat or IS, and the result of elements_from_form or elements_from_arrays."
        )
    # As a near-null space the carrier stands for the constants, which are PETSc's default anyway.
    carry(target, "nearnullspace" if isinstance(target, PETSc.IS) else KEY, elements)
    if isinstance(target, PETSc.Mat):
        plugin.link_derived(target)


def attach_later(matrix: PETSc.Mat, make: Callable[[], Elements]) -> None:
    """As `attach`, but the elements are made only if one of our types asks for them. Collective."""
    carry(matrix, KEY, functools.cache(make))
    plugin.link_derived(matrix)


def matrix_free(elements: Elements) -> PETSc.Mat:
    """A new Mat that applies the sum of the cells, with 1 on constrained rows and the elements attached. Collective.

    Nothing is assembled. It follows the elements' coefficients, coordinates or arrays as they change.
    """
    if not isinstance(elements, Elements):
        raise BrasError("matrix_free() takes the result of elements_from_form or elements_from_arrays.")
    elements.check_usable()
    if elements.facet_terms:
        raise BrasError(
            f"The form has {elements.facet_terms} terms, so the sum of its cells need not be its matrix. Assemble the "
            "matrix, and attach the elements to that."
        )
    matrix = PETSc.Mat().createPython([(elements.size, None)] * 2, CellMatrix(elements), comm=elements.comm).setUp()
    attach(matrix, elements)
    return matrix


def attach_factor(matrix: PETSc.Mat, factor: PETSc.Mat) -> None:
    """Give `-pc_type lsamgdd` an assembled G with G^H G = matrix.

    It is read at each set-up, and stays yours. Collective.
    """
    if not isinstance(matrix, PETSc.Mat) or not isinstance(factor, PETSc.Mat):
        raise BrasError("attach_factor() takes two PETSc matrices: A, and G with G^T G = A.")
    matrix.compose(FACTOR_KEY, factor)


def elements_of(carrier: PETSc.Object | None) -> Elements | None:
    payload = carried(carrier)
    return payload() if callable(payload) else payload


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    return elements_of(matrix.query(KEY)) or elements_of(matrix.getNearNullSpace())
