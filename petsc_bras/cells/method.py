"""BRAS, line by line. Everything in `fast` is tested against this.

With P the copying of DOFs to their cells, M = P^H M_br P, and for a weight W that is block diagonal like M_br:

    D = P^H W P,    E = D^-1 P^H W,    X = E M_br^-1 E^H = sum over cells K of E_K M_K^-1 E_K^H.

Constrained DOFs, which have the index -1, are dropped from M_K before it is inverted. All functions are collective.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..core.elements import Elements, cell_chunks
from ..core.errors import BrasError, together
from ..core.matrices import cell_pattern
from ..core.numbering import FreeNumbering
from ..native.kernels import Array
from ..native.plugin import INDEX
from .blockweights import BlockWeights
from .choice import choose_weights

WEIGHTS = ("multiplicity", "diagonal", "block")


def check_weights(kind: str) -> None:
    if kind not in ("auto", *WEIGHTS):
        raise BrasError(f"The weights must be one of auto, {', '.join(WEIGHTS)}, not {kind!r}.")


def _sum_over_ranks(numbering: FreeNumbering, values: Array) -> None:
    """Add each rank's share of a DOF's value to its owner's, and send the sum back."""
    shares = PETSc.Vec().createWithArray(values[: numbering.total], comm=PETSc.COMM_SELF)
    sums = PETSc.Vec().createMPI((numbering.size, None), comm=numbering.comm)
    rows = PETSc.IS().createGeneral(numbering.global_indices(), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(sums, rows, shares, None)
    scatter(shares, sums, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    scatter(sums, shares)
    for finished in (scatter, rows, sums, shares):
        finished.destroy()


def averaging(elements: Elements, numbering: FreeNumbering, weights: str) -> Callable[[int, Array, Array], Array]:
    """The function that gives E_K = D^-1 W_K, for some cells of a group and their M_K."""
    check_weights(weights)
    if (weights := choose_weights(elements, weights)) == "block":
        blocks = BlockWeights(elements, numbering)
        return lambda group, cells, m: np.linalg.solve(*blocks.pair(group, cells, m)[::-1])

    def w(m: Array) -> Array:
        return np.einsum("cii->ci", m) if weights == "diagonal" else np.ones(m.shape[:2])

    def index(group: int, cells: Array) -> Array:
        return numbering.local[elements.groups[group].dofs[cells]]

    d = numbering.zeros()
    with together(numbering.comm):
        for group, cells in cell_chunks(elements):
            np.add.at(d, index(group, cells), w(elements.groups[group].matrices(cells)))
    _sum_over_ranks(numbering, d)
    d[-1] = np.inf  # so that E is zero on constrained DOFs
    return lambda group, cells, m: (w(m) / d[index(group, cells)])[:, :, None] * np.eye(m.shape[1])


def plain_inverse(elements: Elements, weights: str = "diagonal") -> PETSc.Mat:
    """X as a new AIJ matrix, with 1 on constrained rows."""
    elements.prepare()
    numbering = FreeNumbering(elements)
    average, x = averaging(elements, numbering, weights), cell_pattern(elements, numbering)
    with together(numbering.comm):
        for group, cells in cell_chunks(elements):
            index = numbering.local[elements.groups[group].dofs[cells]].astype(INDEX)
            m, free = elements.groups[group].matrices(cells), index >= 0
            inverses = np.linalg.inv(np.where(free[:, :, None] & free[:, None, :], m, np.eye(m.shape[1])))
            e = average(group, cells, m)
            blocks = e @ inverses @ e.conj().swapaxes(1, 2)
            # MatSetValuesLocal for each cell, which skips negative indices.
            x.setValuesLocalRCV(index, index, blocks.reshape(len(cells), -1), PETSc.InsertMode.ADD_VALUES)
        fixed = numbering.fixed.astype(INDEX)[:, None]
        x.setValuesLocalRCV(fixed, fixed, np.ones(fixed.shape), PETSc.InsertMode.ADD_VALUES)
    x.assemble()
    return x
