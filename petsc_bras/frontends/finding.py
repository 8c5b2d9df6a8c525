"""Ask the front ends for the element matrices of an operator."""

from petsc4py import PETSc

from ..elements import Elements
from ..errors import BrasError, together
from . import attached, composed, plex
from .firedrake import solvers as firedrake

#: The names under which objects that we read may be composed on a matrix.
KEYS = (attached.KEY, attached.FACTOR_KEY, composed.KEY)
#: On a transposed copy that PETSc has made: the matrix that it was made from.
ORIGINAL = "petsc_bras_original"
MISSING = (
    "BRAS found no element matrices for this operator. In Firedrake, solve through a variational solver or "
    "LinearSolver, or call petsc_bras.attach(A.petscmat, petsc_bras.elements_from_form(a, bcs)). With petsc4py, call "
    "petsc_bras.attach(A, petsc_bras.elements_from_arrays(...)); in C, PetscBrasAttachElements(). With DMPlex, give "
    "the solver a DM that has a PetscFE. BRAS is parallel by itself: do not put it under bjacobi, asm or redundant."
)


def find_elements(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None, *, same_matrix: bool) -> Elements:
    """The record of `matrix`, which `pc` solves with. It is `previous` if that still describes it. Collective."""
    holder = matrix.query(ORIGINAL) or matrix
    found = (front_end.find(holder, pc, previous) for front_end in (attached, composed, firedrake, plex))
    # Firedrake shows its forms only during its own solves, and a program may use their KSP between those.
    elements = next(filter(None, found), previous if same_matrix else None)
    if elements is None:
        raise BrasError(MISSING)
    with together(matrix.comm.tompi4py()):
        if matrix.getLocalSize() != (elements.size, elements.size) or elements.comm.size != matrix.comm.size:
            raise BrasError(
                f"The element matrices ({elements.origin}) give this rank {elements.size} rows, but it has "
                f"{matrix.getLocalSize()[0]} of the operator's. Attach those of this very operator to it."
            )
    return elements
