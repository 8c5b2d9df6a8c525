"""The reduced systems of SNESVINEWTONRSLS, which keep only the rows that are not at their bounds."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..core.elements import Elements
from ..core.numbering import Numbering
from ..native import plugin


def reduction(pc: PETSc.PC) -> tuple[PETSc.IS | None, PETSc.Mat | None]:
    """If `pc` serves such a solver: the rows that are kept, and the whole matrix if PETSc tells it."""
    if not (dm := pc.getDM()) or dm.query("VI") is None:
        return None, None
    holder = PETSc.Vec().create(PETSc.COMM_SELF)
    plugin.compose_reduction(dm, holder)
    return holder.query("kept"), holder.query("whole")


def whole_of(elements: Elements | None) -> Elements | None:
    """The record that this one was reduced from, or else itself."""
    parent = elements.inputs[0] if elements is not None and elements.inputs else None
    return parent if isinstance(parent, Elements) else elements


def reduced(elements: Elements, kept: PETSc.IS) -> Elements:
    """The other DOFs leave the operator, and so are dropped from the cells as constrained ones are. Collective."""
    numbering = Numbering(elements.comm, elements.size, elements.lgmap)
    rest = numbering.restricted(kept.getIndices() - numbering.start)
    lgmap, origin = np.append(rest.global_indices(), -1)[rest.local], f"{elements.origin}, off the bounds"
    return replace(elements, size=rest.size, lgmap=lgmap, origin=origin, inputs=(elements,))
