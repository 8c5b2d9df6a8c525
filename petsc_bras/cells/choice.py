"""The weights that `auto` stands for."""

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
SAMPLE_CELLS = 3
#: Cells with more DOFs are of so high a degree that the trial itself would be felt.
LARGEST_CELL = 256


def _condition(matrix: Array) -> float:
    root = np.sqrt(np.abs(matrix.diagonal()))
    return float(np.linalg.cond(matrix / root / root[:, None]))


def _neighbours(group: CellGroup, seeds: Array, size: int) -> Array:
    """The cells that share a DOF with any of these."""
    marked = np.zeros(size, bool)
    marked[group.dofs[seeds]] = True
    found = (
        span.start + np.flatnonzero(marked[group.dofs[span]]) // group.dofs.shape[1]
        for span in chunks(*group.dofs.shape)
    )
    return np.unique(np.concatenate([*found]))


def _gain(group: CellGroup, cell: int, others: Array) -> float:
    """A cell's bound on lambda_max is that of M_K^-1 E_K^H M[K, K] E_K. This is its ratio between the two weights."""
    dofs, own = group.dofs[cell], group.matrices(np.array([cell]))[0]
    matches = group.dofs[others][:, :, None] == dofs
    touching = matches.any(axis=(1, 2))
    copies = matches[touching].astype(float)
    assembled = (copies.swapaxes(1, 2) @ group.matrices(others[touching]) @ copies).sum(axis=0)
    cells = copies.any(axis=1).T
    # Facets do not count. Their DOFs are coupled only on stretched cells, where blocks cost more than they save.
    entities = (cells[:, None] == cells).all(axis=2) & (cells.sum(axis=1) > 2)
    bounds, sign = [], np.sign(own.trace().real)
    for pattern in (identity := np.eye(len(dofs), dtype=bool), entities | identity):
        e = np.linalg.solve(assembled * pattern, own * pattern)
        bounds.append(scipy.linalg.eigvalsh(sign * e.conj().T @ assembled @ e, sign * own)[-1])
    return bounds[0] / bounds[1]


def choose_weights(elements: Elements, kind: str) -> str:
    """For "auto": "block" if a sample of cells gains much by it, and else "diagonal". Collective."""
    if kind != "auto":
        return kind
    votes = 0.0
    with together(elements.comm), np.errstate(all="ignore"):
        for number, seeds in sample_cells(elements, SAMPLE_CELLS):
            group = elements.groups[number]
            # A bad cell has no vote. The factorisation will name it.
            with contextlib.suppress(ValueError, np.linalg.LinAlgError):
                gains = [1.0]
                if (
                    group.dofs.shape[1] <= LARGEST_CELL
                    and max(map(_condition, group.matrices(seeds))) > WELL_CONDITIONED
                ):
                    others = _neighbours(group, seeds, len(elements.lgmap))
                    gains = [_gain(group, seed, others) for seed in seeds]
                votes += len(group.dofs) * math.log(np.median(gains) / WORTHWHILE_GAIN)
    return "block" if elements.comm.allreduce(votes) > 0 else "diagonal"
