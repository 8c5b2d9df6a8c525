"""Detect whether a PETSc matrix has changed.

There are three kinds of matrix:

- An assembled matrix has changed if its entries have. PETSc raises its state even if it is merely assembled again, so a
  new state only prompts a checksum of the entries.
- A matrix-free operator, Firedrake's or ours, has changed if the checksum of the inputs of its form or cells has.
- Any other matrix is "unknown": it can change without a sign. Its state is trusted until a solver asks for a probe.
"""

import enum
import re
from collections.abc import Iterator

from petsc4py import PETSc

from ..core.cell_matrix import cells_of
from ..core.fields import RowFields
from ..core.probe import fingerprint, stored_checksum
from ..frontends import derived, finding
from ..frontends.firedrake.solvers import watch_form
from ..native import plugin

#: The matrix types that own their entries. Others, such as MAIJ, follow an object of the user's.
_ASSEMBLED = re.compile("(seq|mpi)(s?b?aij|dense|sell)")


class Check(enum.IntEnum):
    """How thoroughly to check whether the matrices have changed."""

    STATES = 0  # compares PETSc's object states, which costs microseconds
    FORMS = 1  # also reads the inputs of matrix-free forms
    PROBE = 2  # also multiplies by unknown matrices


class LeafTracker:
    """Tracker of one matrix that is not a nest. Its `content` changes when the matrix does."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        cells = cells_of(matrix)
        #: For a matrix-free operator, a function that returns the checksum of its inputs. Otherwise None.
        self.form_checksum = watch_form(matrix) if cells is None else cells.prepare
        self.is_form = self.form_checksum is not None
        self.is_unknown = not self.is_form and not _ASSEMBLED.match(matrix.getType())
        self.state: tuple[int, ...] = ()
        self.content: object = None

    def read_content(self, matrix: PETSc.Mat, fields: RowFields) -> object:
        """Return a summary of what the matrix is now. An unknown matrix is probed, one of `fields` at a time."""
        if self.form_checksum is not None:
            return self.form_checksum()

        nonzero_state = plugin.matrix_state(matrix)[1]
        if self.is_unknown:
            return nonzero_state, fingerprint(matrix, fields)
        return nonzero_state, stored_checksum(matrix)

    def update(self, matrix: PETSc.Mat, check: Check, fields: RowFields, *, applied: bool) -> None:
        """Bring `content` up to date. `applied` says whether the solver multiplies by this matrix."""
        state = plugin.matrix_state(matrix)
        if self.is_unknown and not applied:
            # Such a matrix need not have a product, so it cannot be probed.
            self.content = state
        elif self.is_form or state != self.state or (self.is_unknown and check == Check.PROBE):
            self.content = self.read_content(matrix, fields)
        self.state = state


def leaves_of(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    """Yield the innermost blocks of a nest, or the matrix itself if it is not a nest."""
    if matrix.getType() != PETSc.Mat.Type.NEST:
        yield matrix
        return

    rows, columns = matrix.getNestSize()
    for i in range(rows):
        for j in range(columns):
            block = matrix.getNestSubMatrix(i, j)
            if block:
                yield from leaves_of(block)


def attachment_states(matrix: PETSc.Mat) -> tuple[object, ...]:
    """Return the ids and states of a matrix's null spaces and element data, and of the matrices it is derived from."""
    near_null_space = matrix.getNearNullSpace()
    objects = [near_null_space, matrix.getNullSpace(), matrix.getTransposeNullSpace()]
    objects.extend(map(matrix.query, finding.KEYS))
    if near_null_space:
        objects.extend(map(near_null_space.query, finding.KEYS))
    objects.extend(derived.chain(matrix))
    return tuple((item.id, item.stateGet()) for item in objects if item)
