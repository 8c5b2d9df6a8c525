"""Ask the front ends for the element matrices of an operator."""

from petsc4py import PETSc

from ..core.elements import Elements
from ..core.errors import BrasError, Refusal, together
from . import attached, composed, derived, plex, reduced
from .firedrake import solvers as firedrake

#: The front ends, in the order in which they are asked. Each has a function `find(matrix, pc, previous)`, which returns
#: None if it does not know the matrix, and may return `previous` if that still describes it.
FRONT_ENDS = (attached, composed, firedrake, plex, derived)
#: The names under which objects that we read may be composed on a matrix.
KEYS = (attached.KEY, attached.FACTOR_KEY, composed.KEY)
#: The name under which a matrix is composed on a transposed copy that PETSc has made of it.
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
    """Return the element matrices of a matrix, or raise a `BrasError` that says how to supply them. Collective.

    Parameters
    ----------
    matrix
        The matrix whose element matrices are wanted.
    pc
        The preconditioner that solves with it. Some front ends read its DM or its prefix.
    previous
        The result of the last call, if any. It is returned again if it still describes the matrix.
    same_matrix
        Whether the last call was for this very matrix.
    """
    # Under SNESVINEWTONRSLS, the matrix may have only some of the rows of a whole one.
    kept_rows, whole_matrix = reduced.reduction(pc)
    if kept_rows is not None and kept_rows.getSize() != matrix.getSize()[0]:
        kept_rows = None
        whole_matrix = None

    elements = _ask_front_ends(_candidates(matrix, whole_matrix), pc, reduced.whole_of(previous))
    if elements is None and same_matrix:
        # Firedrake shows its forms only during its own solves, and a program may use their KSP between those.
        elements = previous
    if elements is None:
        raise BrasError(MISSING, refusal=Refusal.NO_ELEMENTS)

    return _fitted(elements, matrix, kept_rows)


def _candidates(matrix: PETSc.Mat, whole_matrix: PETSc.Mat | None) -> list[PETSc.Mat]:
    """Return the matrices whose element matrices could serve `matrix`, starting with itself."""
    candidates = [matrix, whole_matrix]
    if not derived.chain(matrix):
        candidates.append(matrix.query(ORIGINAL))
    return [candidate for candidate in candidates if candidate]


def _ask_front_ends(candidates: list[PETSc.Mat], pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    """Return the first answer that a front end has for any of the matrices."""
    for front_end in FRONT_ENDS:
        for candidate in candidates:
            elements = front_end.find(candidate, pc, previous)
            if elements is not None:
                return elements
    return None


def _fitted(elements: Elements, matrix: PETSc.Mat, kept_rows: PETSc.IS | None) -> Elements:
    """Return element matrices with the rows of `matrix`: restrict these to `kept_rows`, or else check their sizes."""
    comm = matrix.comm.tompi4py()
    global_size = None  # if they are on another number of ranks than the matrix
    if elements.comm.size == comm.size:
        global_size = elements.comm.allreduce(elements.size)
        if kept_rows is not None and global_size > kept_rows.getSize():
            return reduced.reduced(elements, kept_rows)

    if global_size is None or global_size > matrix.getSize()[0]:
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
