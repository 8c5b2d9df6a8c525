"""The reference implementation of BRAS with a coarse space, which follows the formulas. The kernels are tested on it.

A cell's matrix S_K has the blocks dd, dp, pd and pp of its dual and primal DOFs. With E the weighted average of BRAS:

    Psi_K = [-S_dd^-1 S_dp; I],    C = sum of Psi_K^H S_K Psi_K,    B = E (blockdiag(S_dd^-1) + Psi C^-1 Psi^H) E^H.

This is BDDC (Dohrmann, SIAM J. Sci. Comput. 25, 2003) with one cell to a subdomain. Without primal DOFs it is BRAS.
All the DOFs of a mesh entity have one weight in a cell: the sum of their diagonal entries.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.elements import Elements, cell_chunks
from ..core.errors import together
from ..core.matrices import cell_pattern
from ..core.numbering import FreeNumbering
from ..native.kernels import Array
from ..native.plugin import INDEX
from .primal import CellEntities


class PlainCoarseSpace(NamedTuple):
    """The parts of B = dual_inverse + extension coarse^-1 extension^H, as AIJ matrices of the operator's size."""

    #: E blockdiag(S_dd^-1) E^H.
    dual_inverse: PETSc.Mat
    #: E Psi. Only the primal DOFs have columns.
    extension: PETSc.Mat
    #: C. Only the primal DOFs have rows and columns.
    coarse: PETSc.Mat


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)


def _cell_parts(s: Array, e: Array, is_dual: Array, is_primal: Array) -> tuple[Array, Array, Array]:
    """Return some cells' shares of the three parts, given their S_K, their E_K and (cells, n) flags for their DOFs."""
    identity = np.eye(s.shape[1])
    dd = is_dual[:, :, None] & is_dual[:, None, :]
    dd_inverse = dd * np.linalg.inv(np.where(dd, s, identity))
    psi = (identity - dd_inverse @ s) * is_primal[:, None, :]
    return e @ dd_inverse @ _adjoint(e), e @ psi, _adjoint(psi) @ s @ psi


def _weights(s: Array, is_free: Array, entities: CellEntities) -> Array:
    """Return the diagonals of some cells' W_K."""
    return (np.einsum("cii->ci", s) * is_free) @ entities.same_entity * is_free


def plain_coarse_space(elements: Elements, entities: Sequence[CellEntities]) -> PlainCoarseSpace:
    """Return the parts of B, given the entities of each group. Collective."""
    elements.prepare()
    numbering = FreeNumbering(elements)
    parts = PlainCoarseSpace(*(cell_pattern(elements, numbering) for _ in PlainCoarseSpace._fields))

    d = numbering.zeros()
    with together(numbering.comm):
        for group, cells in cell_chunks(elements):
            index = numbering.local[elements.groups[group].dofs[cells]]
            np.add.at(d, index, _weights(elements.groups[group].matrices(cells), index >= 0, entities[group]))
    numbering.reduce(d)
    d[-1] = 1

    with together(numbering.comm):
        for group, cells in cell_chunks(elements):
            index = numbering.local[elements.groups[group].dofs[cells]].astype(INDEX)
            s = elements.groups[group].matrices(cells)
            is_free = index >= 0
            primal = entities[group].primal
            e = (_weights(s, is_free, entities[group]) / d[index])[:, :, None] * np.eye(s.shape[1])
            shares = _cell_parts(s, e, is_free & ~primal, is_free & primal)
            for matrix, blocks in zip(parts, shares, strict=True):
                matrix.setValuesLocalRCV(index, index, blocks.reshape(len(cells), -1), PETSc.InsertMode.ADD_VALUES)

    for matrix in parts:
        matrix.assemble()
    return parts
