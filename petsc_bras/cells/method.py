"""The reference implementation of BRAS, which follows the formulas. Everything in `fast` is tested against it.

With P the copying of DOFs to their cells, M = P^H M_br P, and for a weight W that is block diagonal like M_br:

    D = P^H W P,    E = D^-1 P^H W,    X = E M_br^-1 E^H = sum over cells K of E_K M_K^-1 E_K^H.

Constrained DOFs, which have the index -1, are dropped from M_K before it is inverted.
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

#: Given the number of a group, some of its cells and their M_K, it returns their E_K.
Averaging = Callable[[int, Array, Array], Array]


def check_weights(kind: str) -> None:
    """Raise a BrasError unless `kind` names some weights or is "auto"."""
    if kind not in ("auto", *WEIGHTS):
        raise BrasError(f"The weights must be one of auto, {', '.join(WEIGHTS)}, not {kind!r}.")


def _sum_over_ranks(numbering: FreeNumbering, values: Array) -> None:
    """Add each rank's share of a DOF's value to its owner's, and send the sum back. Collective."""
    shares = PETSc.Vec().createWithArray(values[: numbering.total], comm=PETSc.COMM_SELF)
    sums = PETSc.Vec().createMPI((numbering.size, None), comm=numbering.comm)
    rows = PETSc.IS().createGeneral(numbering.global_indices(), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(sums, rows, shares, None)

    scatter(shares, sums, PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    scatter(sums, shares)

    for finished in (scatter, rows, sums, shares):
        finished.destroy()


def _block_averaging(elements: Elements, numbering: FreeNumbering) -> Averaging:
    blocks = BlockWeights(elements, numbering)

    def average(group: int, cells: Array, matrices: Array) -> Array:
        w, d = blocks.weights_and_sums(group, cells, matrices)
        return np.linalg.solve(d, w)

    return average


def _diagonal_averaging(elements: Elements, numbering: FreeNumbering, weights: str) -> Averaging:
    """Return the averaging for "diagonal" or "multiplicity" weights. W and D are diagonal, and held as vectors."""

    def w(matrices: Array) -> Array:
        if weights == "diagonal":
            return np.einsum("cii->ci", matrices)
        return np.ones(matrices.shape[:2])

    d = numbering.zeros()
    with together(numbering.comm):
        for group, cells in cell_chunks(elements):
            index = numbering.local[elements.groups[group].dofs[cells]]
            np.add.at(d, index, w(elements.groups[group].matrices(cells)))
    _sum_over_ranks(numbering, d)
    d[-1] = np.inf  # so that E is zero on constrained DOFs

    def average(group: int, cells: Array, matrices: Array) -> Array:
        index = numbering.local[elements.groups[group].dofs[cells]]
        e = w(matrices) / d[index]
        return e[:, :, None] * np.eye(matrices.shape[1])

    return average


def averaging(elements: Elements, numbering: FreeNumbering, weights: str) -> Averaging:
    """Return the function that gives E_K = D^-1 W_K for some cells. Collective, though that function is not."""
    check_weights(weights)
    weights = choose_weights(elements, weights)
    if weights == "block":
        return _block_averaging(elements, numbering)
    return _diagonal_averaging(elements, numbering, weights)


def plain_inverse(elements: Elements, weights: str = "diagonal") -> PETSc.Mat:
    """Return X as a new AIJ matrix, with 1 on constrained rows. Collective."""
    elements.prepare()
    numbering = FreeNumbering(elements)
    average = averaging(elements, numbering, weights)
    x = cell_pattern(elements, numbering)

    with together(numbering.comm):
        for group, cells in cell_chunks(elements):
            index = numbering.local[elements.groups[group].dofs[cells]].astype(INDEX)
            m = elements.groups[group].matrices(cells)

            free = index >= 0
            both_free = free[:, :, None] & free[:, None, :]
            m_inverse = np.linalg.inv(np.where(both_free, m, np.eye(m.shape[1])))
            e = average(group, cells, m)
            blocks = e @ m_inverse @ e.conj().swapaxes(1, 2)

            # MatSetValuesLocal for each cell, which skips negative indices.
            x.setValuesLocalRCV(index, index, blocks.reshape(len(cells), -1), PETSc.InsertMode.ADD_VALUES)

        fixed = numbering.fixed.astype(INDEX)[:, None]
        x.setValuesLocalRCV(fixed, fixed, np.ones(fixed.shape), PETSc.InsertMode.ADD_VALUES)
    x.assemble()
    return x
