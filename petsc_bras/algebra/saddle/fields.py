"""Tell from one element matrix of a mixed system which DOFs are of its second field, such as the pressure."""

import numpy as np
import scipy.linalg

from ...native.hybrid import Fields
from ...native.kernels import Array
from ...native.plugin import EPSILON

#: A row counts as a negative multiple of its column if the cosine between them is below this.
OPPOSED = -0.9


def _constant(divergences: Array) -> Array:
    """The function 1, given the second field's coupling with the fluxes inside the cell.

    Their divergences have mean zero, so 1 spans that block's null space. Where it has none, nodal values are assumed.
    """
    ones = np.ones(divergences.shape[1])
    if not divergences.size:
        return ones
    null = scipy.linalg.null_space(divergences, rcond=EPSILON**0.5)
    projected = null @ (null.conj().T @ ones)
    return projected if np.linalg.norm(projected) > 1e-3 else ones


def find_fields(matrix: Array, free: Array, facets: int, sign: int) -> Fields:
    """The first `facets` DOFs are known to be of the first field, whose block has this sign.

    A mistake here can cost iterations or the symmetry of the trace system, and never the answer.
    """
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    columns, rows, diagonal = matrix[:facets].T, matrix[:, :facets], sign * matrix.diagonal().real
    products = (columns * rows).sum(axis=1).real
    opposed = products < OPPOSED * np.linalg.norm(columns, axis=1) * np.linalg.norm(rows, axis=1)
    # Once the matrix is made symmetric, the second field's diagonal is zero or opposes the first's.
    second = (diagonal <= 0) | opposed
    second[:facets] = False
    weight = np.linalg.norm(rows[second]) ** 2
    ratio = products[second].sum() / weight if weight else 0
    inside = ~second & free & (np.arange(len(matrix)) >= facets)
    constant = np.zeros(len(matrix), matrix.dtype)
    constant[second] = _constant(matrix[np.ix_(inside, second)])
    return Fields(second, sign * np.where(second, ratio or 1, 1), constant)
