"""Element matrices that a program has attached to its operator."""

from petsc4py import PETSc

from ..elements import Elements
from ..errors import BrasError
from ..solvers.context import carried, carry

_KEY = "petsc_bras_elements"


def attach(target: PETSc.Mat | PETSc.IS, elements: Elements) -> None:
    """Give `-pc_type bras` the element matrices of a Mat, or of the `fieldsplit` block that an IS selects. Collective.

    For an IS, the elements are in the block's own numbering, and must be attached before the first solve.
    """
    if not isinstance(elements, Elements) or not isinstance(target, PETSc.Mat | PETSc.IS):
        raise BrasError(
            "attach() takes a PETSc Mat or IS, and the result of elements_from_form or elements_from_arrays."
        )
    # As a near-null space the carrier stands for the constants, which are PETSc's default anyway.
    carry(target, "nearnullspace" if isinstance(target, PETSc.IS) else _KEY, elements)


def find(matrix: PETSc.Mat, dm: PETSc.DM, previous: Elements | None) -> Elements | None:
    return carried(matrix.query(_KEY)) or carried(matrix.getNearNullSpace())
