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
    # A composed object carries the record, since MatCopy and MatAXPY can drop a Mat's own Python attributes. From an
    # IS, fieldsplit passes on nothing but the near-null space; the constants are PETSc's default for that anyway.
    name = "nearnullspace" if isinstance(target, PETSc.IS) else _KEY
    carrier = target.query(name) or PETSc.NullSpace().create(constant=True, comm=target.comm)
    carrier.setAttr(_KEY, elements)
    target.compose(name, carrier)


def find(matrix: PETSc.Mat, dm: PETSc.DM, previous: Elements | None) -> Elements | None:
    carriers = (matrix.query(_KEY), matrix.getNearNullSpace())
    return next(filter(None, (carrier.getAttr(_KEY) for carrier in carriers if carrier)), None)
