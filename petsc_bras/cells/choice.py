"""The choice between diagonal and block weights that `-pc_bras_weights auto` makes."""

import contextlib
import math

import numpy as np
import scipy.linalg

from ..core.elements import CellGroup, Elements, chunks, sample_cells
from ..core.errors import together
from ..native.kernels import Array

#: No DOFs are strongly coupled in a cell whose diagonally scaled matrix has a smaller condition number than this.
WELL_CONDITIONED = 100
#: Block weights cost more to set up and rule out shared matrices, so they must lower the bound on lambda_max this much.
#: The gain is 1 for Bernstein, in H(div) and, on good meshes, in H(curl); 3 for HCT, 15 for Argyris and 50 for Bell.
WORTHWHILE_GAIN = 1.8
#: The gain is measured on this many cells of each group.
SAMPLE_CELLS = 3
#: Cells with more DOFs are of so high a degree that measuring the gain would itself slow the set-up.
LARGEST_CELL = 256


def _scaled_condition_number(matrix: Array) -> float:
    root = np.sqrt(np.abs(matrix.diagonal()))
    return float(np.linalg.cond(matrix / root / root[:, None]))


def neighbours(group: CellGroup, cells: Array, index_count: int) -> Array:
    """Return the cells that share a DOF with any of `cells`, those included."""
    marked = np.zeros(index_count, bool)
    marked[group.dofs[cells]] = True

    cell_count, n = group.dofs.shape
    found = []
    for span in chunks(cell_count, n):
        positions = np.flatnonzero(marked[group.dofs[span]])
        found.append(span.start + positions // n)
    return np.unique(np.concatenate(found))


def _cell_bound(own: Array, assembled: Array, pattern: Array) -> float:
    """Return a cell's bound on lambda_max, which is the largest eigenvalue of M_K^-1 E_K^H M[K, K] E_K.

    `own` is M_K, `assembled` is M[K, K], and `pattern` flags the entries that the weights keep.
    """
    sign = np.sign(own.trace().real)
    e = np.linalg.solve(assembled * pattern, own * pattern)
    return scipy.linalg.eigvalsh(sign * e.conj().T @ assembled @ e, sign * own)[-1]


def _gain(group: CellGroup, cell: int, nearby: Array) -> float:
    """Return the factor by which block weights lower a cell's bound. `nearby` must include it and its neighbours."""
    dofs = group.dofs[cell]
    own = group.matrices(np.array([cell]))[0]

    # Assemble M on this cell's DOFs. `copies` takes them to their places in each cell that touches this one.
    matches = group.dofs[nearby][:, :, None] == dofs
    touching = matches.any(axis=(1, 2))
    copies = matches[touching].astype(float)
    assembled = (copies.swapaxes(1, 2) @ group.matrices(nearby[touching]) @ copies).sum(axis=0)

    cells_of_dof = copies.any(axis=1).T
    same_entity = (cells_of_dof[:, None] == cells_of_dof).all(axis=2)
    # Facets do not count. Their DOFs are coupled only on stretched cells, where blocks cost more than they save.
    same_entity &= cells_of_dof.sum(axis=1) > 2

    diagonal = np.eye(len(dofs), dtype=bool)
    return _cell_bound(own, assembled, diagonal) / _cell_bound(own, assembled, same_entity | diagonal)


def _median_gain(group: CellGroup, sample: Array, index_count: int) -> float:
    """Return the median gain of some cells, or 1 if it is not worth measuring."""
    if group.dofs.shape[1] > LARGEST_CELL:
        return 1.0

    condition = max(_scaled_condition_number(matrix) for matrix in group.matrices(sample))
    if condition > WELL_CONDITIONED:
        nearby = neighbours(group, sample, index_count)
        return float(np.median([_gain(group, cell, nearby) for cell in sample]))
    return 1.0


def choose_weights(elements: Elements, kind: str) -> str:
    """Return the weights to use, which are `kind` itself unless that is "auto". Collective.

    "auto" gives "block" if a sample of the cells gains much by it, and else "diagonal".
    """
    if kind != "auto":
        return kind

    votes = 0.0
    with together(elements.comm), np.errstate(all="ignore"):
        for number, sample in sample_cells(elements, SAMPLE_CELLS):
            group = elements.groups[number]
            # A bad cell has no vote. The factorisation will name it.
            with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                gain = _median_gain(group, sample, len(elements.lgmap))
                votes += len(group.dofs) * math.log(gain / WORTHWHILE_GAIN)

    if elements.comm.allreduce(votes) > 0:
        return "block"
    return "diagonal"
