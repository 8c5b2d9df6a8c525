"""Terms on vertices and edges. A compiled form does not tell where those are, so DOLFINx itself must run them."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ...native import plugin
from ...native.kernels import Array
from ...native.plugin import INDEX, SCALAR
from .spaces import rows_among

#: The kinds of integral of such terms. The assembler takes them after all others.
KINDS = ("vertex", "ridge")


def captured(form: Any, other_entities: int, expected: int = 0) -> tuple[Array, Array]:
    """Return the cell and the matrix of each vertex or edge term of a form.

    DOLFINx assembles the form into a shell matrix that records what it is given: see native/src/capture.c.

    Parameters
    ----------
    form
        A compiled bilinear form.
    other_entities
        The number of cells and facets that the form is integrated over. Their matrices come first, and are skipped.
    expected
        A guess at the number of terms. If it is wrong, the form is assembled a second time.
    """
    from dolfinx.fem.petsc import assemble_matrix

    test_space, trial_space = form.function_spaces
    nodes = test_space.dofmap.map()
    m = test_space.element.space_dimension
    n = trial_space.element.space_dimension

    # `capture` is the struct Capture. Its first entry counts the matrices, starting below zero to skip the others.
    rows = np.empty((expected, nodes.shape[1]), INDEX)
    matrices = np.empty((expected, m, n), SCALAR)
    capture = np.array([-other_entities, expected, m * n, rows.ctypes.data, matrices.ctypes.data], np.int64)

    shell = PETSc.Mat().create(PETSc.COMM_SELF)
    shell.setSizes(1)
    shell.setType("shell")
    shell.setUp()
    plugin.capture(shell, capture)
    assemble_matrix(shell, form)
    shell.destroy()

    count = int(capture[0])
    if count != expected:
        return captured(form, other_entities, count)

    # A term's cell is the one that has its rows. Comparing first nodes leaves few cells to search.
    candidates = np.flatnonzero(np.isin(nodes[:, 0], rows[:, 0]))
    return candidates[rows_among(rows, nodes[candidates])], matrices
