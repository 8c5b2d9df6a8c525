"""Find the element matrices that belong to an operator, and notice when they change."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..algebra.numbering import FreeNumbering
from ..elements import Elements
from ..errors import BrasError, together
from ..native.kernels import Array

#: Given the matrix, its solver's DM and the record found last time, a front end returns a record, or None. Collective.
Finder = Callable[[PETSc.Mat, PETSc.DM, Elements | None], Elements | None]
#: The front ends, in the order in which they are asked. The package fills this in when it is imported.
FINDERS: list[Finder] = []

MISSING = (
    "BRAS found no element matrices for this operator. In Firedrake, solve through a variational solver or "
    "LinearSolver, or call petsc_bras.attach(A.petscmat, petsc_bras.elements_from_form(a, bcs)). With petsc4py, call "
    "petsc_bras.attach(A, petsc_bras.elements_from_arrays(...)); in C, PetscBrasAttachElements(). With DMPlex, give "
    "the solver a DM that has a PetscFE. BRAS is parallel by itself: do not put it under bjacobi, asm or redundant."
)


class Source:
    """The record of an operator, its numbering, and a `version` that rises whenever its numbers change. Collective."""

    def __init__(self, elements: Elements) -> None:
        self.elements, self.numbering = elements, FreeNumbering(elements)
        self.version = 0
        self._checksum: int | None = None
        #: The operator's own diagonal on its constrained rows.
        self.fixed_diagonal: Array = np.ones(len(self.numbering.fixed))

    @classmethod
    def find(cls, matrix: PETSc.Mat, dm: PETSc.DM, previous: "Source | None") -> "Source":
        """The source of `matrix`, brought up to date. It is `previous` if the sparsity has not changed."""
        known = previous.elements if previous else None
        elements = next(filter(None, (find(matrix, dm, known) for find in FINDERS)), None)
        if elements is None:
            raise BrasError(MISSING)
        with together(matrix.comm.tompi4py()):
            if matrix.getLocalSize() != (elements.size, elements.size) or elements.comm.size != matrix.comm.size:
                raise BrasError(
                    f"The element matrices ({elements.origin}) give this rank {elements.size} rows, but it has "
                    f"{matrix.getLocalSize()[0]} of the operator's. Attach those of this very operator to it."
                )
        source = previous if previous is not None and elements is known else cls(elements)
        source.refresh()
        source.read_fixed_diagonal(matrix)
        return source

    def refresh(self) -> None:
        checksum = self.elements.prepare()
        self.version += bool(self.elements.comm.allreduce(checksum != self._checksum))
        self._checksum = checksum

    def read_fixed_diagonal(self, matrix: PETSc.Mat) -> None:
        """A product serves for every type of matrix, as constrained rows hold nothing but their diagonal."""
        fixed = self.numbering.fixed
        if not self.elements.comm.allreduce(len(fixed)):
            return
        indicator, product = matrix.createVecs()
        indicator.zeroEntries()
        indicator.array[fixed] = 1
        matrix.mult(indicator, product)
        self.fixed_diagonal = product.array_r[fixed]
        indicator.destroy()
        product.destroy()
        with together(self.elements.comm):
            if len(bad := fixed[~(np.abs(self.fixed_diagonal) > 0)]):
                raise BrasError(
                    f"Constrained row {self.numbering.start + bad[0]} has no diagonal entry, so the operator is not "
                    "positive definite. Put a non-zero value there, as MatZeroRowsColumns does."
                )

    def describe(self) -> str:
        comm = self.elements.comm
        cells = comm.allreduce(sum(len(group.dofs) for group in self.elements.groups))
        fixed = comm.allreduce(len(self.numbering.fixed))
        sizes = f"{cells} cells, {self.numbering.global_size} DOFs, {fixed} constrained"
        return f"element matrices from {self.elements.origin}: {sizes}"
