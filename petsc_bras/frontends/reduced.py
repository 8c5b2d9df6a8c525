"""The reduced systems of SNESVINEWTONRSLS, which keep only the rows that are not at their bounds."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..core.elements import Elements
from ..core.numbering import Numbering
from ..native import plugin


def reduction(pc: PETSc.PC) -> tuple[PETSc.IS | None, PETSc.Mat | None]:
    """Return the rows that SNESVINEWTONRSLS has kept, and the whole matrix if PETSc reveals it.

    Both are None unless `pc` serves such a solver.
    """
    dm = pc.getDM()
    if not dm or dm.query("VI") is None:
        return None, None

    # The C code returns its results by composing them on this object.
    results = PETSc.Vec().create(PETSc.COMM_SELF)
    plugin.compose_reduction(dm, results)
    return results.query("kept"), results.query("whole")


def whole_of(elements: Elements | None) -> Elements | None:
    """Return the element matrices that these were reduced from, or these themselves if they were not reduced."""
    if elements is not None and elements.inputs and isinstance(elements.inputs[0], Elements):
        return elements.inputs[0]
    return elements


def reduced(elements: Elements, kept: PETSc.IS) -> Elements:
    """Return the element matrices of the submatrix with the global rows and columns `kept`. Collective.

    The other DOFs leave the operator, and so are dropped from the cells as constrained ones are.
    """
    numbering = Numbering(elements.comm, elements.size, elements.lgmap)
    remaining = numbering.restricted(kept.getIndices() - numbering.start)
    # The appended -1 is the global row of every DOF that has been dropped.
    lgmap = np.append(remaining.global_indices(), -1)[remaining.local]
    origin = f"{elements.origin}, off the bounds"
    return replace(elements, size=remaining.size, lgmap=lgmap, origin=origin, inputs=(elements,))
