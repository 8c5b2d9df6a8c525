"""Element matrices and Gram factors that a program has attached to its operator."""

import functools
from collections.abc import Callable

from petsc4py import PETSc

from ..core.cell_matrix import CellMatrix
from ..core.elements import Elements
from ..core.errors import BrasError
from ..native import plugin
from ..native.carriers import carried, carry

#: The names under which element matrices and a Gram factor are composed on a Mat.
KEY = "petsc_bras_elements"
FACTOR_KEY = "petsc_bras_gram_factor"


def attach(target: PETSc.Mat | PETSc.IS, elements: Elements) -> None:
    """Give our solvers the element matrices of a Mat, or of the `fieldsplit` block that an IS selects.

    Collective.

    Parameters
    ----------
    target : petsc4py.PETSc.Mat or petsc4py.PETSc.IS
        The operator, or the index set of a split. The elements of a Mat also serve its diagonal blocks, so in a block
        system attach to the whole before it is split. For an IS, the elements are in the block's own numbering, and
        must be attached before the first solve.
    elements : Elements
        The result of `elements_from_form` or `elements_from_arrays`. It replaces any that was attached before.

    Raises
    ------
    BrasError
        If an argument has another type.

    Examples
    --------
    A bare assembled Firedrake matrix carries no form, so it needs this:

    >>> mass = assemble(form, bcs=bcs).petscmat
    >>> petsc_bras.attach(mass, petsc_bras.elements_from_form(form, bcs))
    >>> ksp = PETSc.KSP().create()
    >>> ksp.setOperators(mass)
    >>> ksp.setType("bras")
    >>> ksp.pc.setType("bras")
    """
    if not isinstance(elements, Elements) or not isinstance(target, PETSc.Mat | PETSc.IS):
        raise BrasError(
            "attach() takes a PETSc Mat or IS, and the result of elements_from_form or elements_from_arrays."
        )

    if isinstance(target, PETSc.IS):
        # Fieldsplit makes this the block's near-null space. That does no harm: the carrier stands for the constants,
        # which are PETSc's default anyway.
        carry(target, "nearnullspace", elements)
    else:
        carry(target, KEY, elements)
        plugin.link_derived(target)


def attach_later(matrix: PETSc.Mat, make: Callable[[], Elements]) -> None:
    """Attach element matrices that `make` creates only if one of our solvers asks for them. Collective."""
    carry(matrix, KEY, functools.cache(make))
    plugin.link_derived(matrix)


def matrix_free(elements: Elements) -> PETSc.Mat:
    """Return a matrix-free operator that applies the sum of the element matrices.

    Collective. Nothing is assembled: the operator follows the elements' coefficients, coordinates or arrays as they
    change. Under ``-pc_type bras`` it shares the element matrices that the preconditioner has computed. Otherwise it
    keeps them once four products have computed them.

    Parameters
    ----------
    elements : Elements
        The result of `elements_from_form` or `elements_from_arrays`.

    Returns
    -------
    petsc4py.PETSc.Mat
        A new matrix, which the caller owns, with 1 on constrained rows and with `elements` attached. It has a product,
        a transposed product and a diagonal.

    Raises
    ------
    BrasError
        If `elements` has another type, or comes from a form that has interior-facet terms or is not a sum over the
        cells of one mesh.

    Examples
    --------
    >>> mass = petsc_bras.matrix_free(petsc_bras.elements_from_form(form, bcs))
    >>> ksp = PETSc.KSP().create()
    >>> ksp.setOperators(mass)
    >>> ksp.setType("bras")
    >>> ksp.pc.setType("bras")
    """
    if not isinstance(elements, Elements):
        raise BrasError("matrix_free() takes the result of elements_from_form or elements_from_arrays.")
    elements.check_usable()
    if elements.facet_terms:
        raise BrasError(
            f"The form has {elements.facet_terms} terms, so the sum of its cells need not be its matrix. Assemble the "
            "matrix, and attach the elements to that."
        )

    layout = (elements.size, None)  # PETSc works out the global size
    matrix = PETSc.Mat().createPython([layout, layout], CellMatrix(elements), comm=elements.comm)
    matrix.setUp()
    attach(matrix, elements)
    return matrix


def attach_factor(matrix: PETSc.Mat, factor: PETSc.Mat) -> None:
    """Give ``-pc_type lsamgdd`` a Gram factor of its matrix.

    Collective.

    Parameters
    ----------
    matrix : petsc4py.PETSc.Mat
        The matrix A that the preconditioner is built from.
    factor : petsc4py.PETSc.Mat
        An assembled matrix G with G^H G = A, such as the result of `mass_factor` or `schur_factor`. It is read at each
        set-up, which also checks it against A. The caller still owns it.

    Raises
    ------
    BrasError
        If an argument is not a PETSc Mat.

    Examples
    --------
    >>> mass = assemble(form).petscmat
    >>> petsc_bras.attach_factor(mass, petsc_bras.mass_factor(petsc_bras.elements_from_form(form)))
    >>> ksp = PETSc.KSP().create()
    >>> ksp.setOperators(mass)
    >>> ksp.pc.setType("lsamgdd")
    """
    if not isinstance(matrix, PETSc.Mat) or not isinstance(factor, PETSc.Mat):
        raise BrasError("attach_factor() takes two PETSc matrices: A, and G with G^T G = A.")
    matrix.compose(FACTOR_KEY, factor)


def elements_of(carrier: PETSc.Object | None) -> Elements | None:
    """Return the element matrices that a carrier holds, if any. Those of `attach_later` are made now."""
    payload = carried(carrier)
    if callable(payload):
        return payload()
    return payload


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    """Return the element matrices that were attached to a matrix, or to the IS of its split, if any."""
    elements = elements_of(matrix.query(KEY))
    if elements is not None:
        return elements
    return elements_of(matrix.getNearNullSpace())
