"""Element matrices that a program has attached to its operator."""

from petsc4py import PETSc

from ..elements import Elements
from ..errors import BrasError

_KEY = "petsc_bras_elements"


def attach(target: PETSc.Mat | PETSc.IS, elements: Elements) -> None:
    """Give `-pc_type bras` the element matrices of a Mat, or of the `fieldsplit` block that an IS selects. Collective.

    For an IS, the elements are in the block's own numbering, and must be attached before the first solve.
    """
    if not isinstance(elements, Elements) or not isinstance(target, PETSc.Mat | PETSc.IS):
        raise BrasError("attach() takes a PETSc Mat or IS, and the result of elements_from_form or elements_from_arrays.")
    holder: PETSc.Object | None = target
    if isinstance(target, PETSc.IS):
        # The near-null space is the one thing that fieldsplit passes from an IS to its block. Constants are PETSc's default.
        holder = target.query("nearnullspace") or PETSc.NullSpace().create(constant=True, comm=target.comm)
        target.compose("nearnullspace", holder)
    assert holder is not None
    holder.setAttr(_KEY, elements)


def find(matrix: PETSc.Mat, dm: PETSc.DM, previous: Elements | None) -> Elements | None:
    holders = (matrix, matrix.getNearNullSpace())
    return next(filter(None, (holder.getAttr(_KEY) for holder in holders if holder)), None)
