"""Ask the front ends for the element matrices of an operator."""

import itertools

from petsc4py import PETSc

from ..core.elements import Elements
from ..core.errors import BrasError, Refusal, together
from . import attached, composed, derived, plex, reduced
from .firedrake import solvers as firedrake

#: In the order in which they are asked. Each has a function `find`.
FRONT_ENDS = (attached, composed, firedrake, plex, derived)
#: The names under which objects that we read may be composed on a matrix.
KEYS = (attached.KEY, attached.FACTOR_KEY, composed.KEY)
#: On a transposed copy that PETSc has made: the matrix that it was made from.
ORIGINAL = "petsc_bras_original"
MISSING = (
    "BRAS found no element matrices for this operator. In Firedrake, solve through a variational solver or "
    "LinearSolver, or call petsc_bras.attach(A.petscmat, petsc_bras.elements_from_form(a, bcs)). In DOLFINx, use "
    "petsc_bras.LinearProblem, or call petsc_bras.attach(problem.A, petsc_bras.elements_from_form(problem.a, bcs)). "
    "With petsc4py, call "
    "petsc_bras.attach(A, petsc_bras.elements_from_arrays(...)); in C, PetscBrasAttachElements(). With DMPlex, give "
    "the solver a DM that has a PetscFE. For a submatrix, attach to the whole before it is split; in C under "
    "vinewtonrsls, give the SNES a DM so that BRAS can reach the whole. BRAS is parallel by itself: do not put it "
    "under bjacobi, asm or redundant."
)


def find_elements(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None, *, same_matrix: bool) -> Elements:
    """The record of `matrix`, which `pc` solves with. It is `previous` if that still describes it. Collective."""
    kept, whole = reduced.reduction(pc)
    if kept is not None and kept.getSize() != matrix.getSize()[0]:
        kept = whole = None
    holders = [*filter(None, (matrix, whole, None if derived.chain(matrix) else matrix.query(ORIGINAL)))]
    known = reduced.whole_of(previous)
    found = (front_end.find(holder, pc, known) for front_end, holder in itertools.product(FRONT_ENDS, holders))
    # Firedrake shows its forms only during its own solves, and a program may use their KSP between those.
    elements = next(filter(None, found), previous if same_matrix else None)
    if elements is None:
        raise BrasError(MISSING, refusal=Refusal.NO_ELEMENTS)
    comm = matrix.comm.tompi4py()
    rows = elements.comm.allreduce(elements.size) if elements.comm.size == comm.size else -1
    if kept is not None and rows > kept.getSize():
        return reduced.reduced(elements, kept)
    if rows < 0 or rows > matrix.getSize()[0]:
        raise BrasError(
            f"The operator is only a part of what the element matrices ({elements.origin}) describe, and BRAS cannot "
            "tell which. Of submatrices it serves the fields of a fieldsplit, and a whole reduced system of "
            "vinewtonrsls. Attach those of this very operator to it, with -1 in lgmap for the rows that it lacks, or "
            "use jacobi on it."
        )
    with together(comm):
        if matrix.getLocalSize() != (elements.size, elements.size):
            raise BrasError(
                f"The element matrices ({elements.origin}) give this rank {elements.size} rows, but it has "
                f"{matrix.getLocalSize()[0]} of the operator's. Attach those of this very operator to it."
            )
    return elements
