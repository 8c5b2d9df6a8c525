"""Element matrices and Gram factors that a program has attached to its operator."""

from petsc4py import PETSc

from ..elements import Elements
from ..errors import BrasError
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


def attach_factor(matrix: PETSc.Mat, factor: PETSc.Mat) -> None:
    """Give `-pc_type lsamgdd` an assembled G with G^H G = matrix.

    It is read at each set-up, and stays yours. Collective.
    """
    if not isinstance(matrix, PETSc.Mat) or not isinstance(factor, PETSc.Mat):
        raise BrasError("attach_factor() takes two PETSc matrices: A, and G with G^T G = A.")
    matrix.compose(FACTOR_KEY, factor)


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    return carried(matrix.query(KEY)) or carried(matrix.getNearNullSpace())
