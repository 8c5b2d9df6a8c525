"""Terms on vertices and edges. A compiled form does not tell where those are, so DOLFINx itself must run them."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ...native import plugin
from ...native.kernels import Array
from ...native.plugin import INDEX, SCALAR
from .spaces import rows_among

#: Their kinds of integral, which the assembler takes after all others.
KINDS = ("vertex", "ridge")


def captured(form: Any, others: int, room: int = 0) -> tuple[Array, Array]:
    """The cell and the matrix of each such term. The form has `others` entities besides. See src/capture.c."""
    from dolfinx.fem.petsc import assemble_matrix

    nodes, (m, n) = form.function_spaces[0].dofmap.map(), (s.element.space_dimension for s in form.function_spaces)
    rows, matrices = np.empty((room, nodes.shape[1]), INDEX), np.empty((room, m, n), SCALAR)
    state = np.array([-others, room, m * n, rows.ctypes.data, matrices.ctypes.data], np.int64)
    shell = PETSc.Mat().create(PETSc.COMM_SELF)
    shell.setSizes(1)
    shell.setType("shell")
    plugin.capture(shell.setUp(), state)
    assemble_matrix(shell, form)
    shell.destroy()
    if state[0] != room:
        return captured(form, others, int(state[0]))
    near = np.flatnonzero(np.isin(nodes[:, 0], rows[:, 0]))
    return near[rows_among(rows, nodes[near])], matrices
