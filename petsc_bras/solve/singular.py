"""The null space of a singular Hermitian operator, such as that of a pure Neumann problem."""

import numpy as np

from ..core.true_operator import TrueOperator
from ..native import loop
from ..native.kernels import Array
from ..native.plugin import EPSILON

#: Rounding leaves at most this fraction of a solution's terms outside the range of the operator.
ROUNDING_OUTSIDE_RANGE = 16 * EPSILON


class SingularSolves:
    """Projects loads and solutions off the null space, and tells whether a load was consistent. Collective throughout.

    Parameters
    ----------
    null
        Orthonormal rows that span the null space.
    diagonal
        The size of the operator's diagonal entries.
    """

    def __init__(self, operator: TrueOperator, null: Array, diagonal: Array) -> None:
        self._operator = operator
        self._diagonal = diagonal
        operator.unreachable = {False: null, True: null}
        #: The largest terms that a solution has had in the operator's rows.
        self._largest_terms = 0.0

    def in_range(self, values: Array) -> Array:
        """Return the part of a vector that is orthogonal to the null space."""
        return self._operator.consistent(values, adjoint=False)

    def has_solution(self, b: Array, x: Array, tolerance: float) -> bool:
        """Return whether the part of b outside the range is within an absolute tolerance, or due to rounding.

        If b is the residual of an earlier solution, that is the rounding of the solution's terms.
        """
        matrix = self._operator.matrix
        terms = loop.norm(matrix, self._diagonal * x)
        if np.isfinite(terms):
            self._largest_terms = max(self._largest_terms, terms)
        excess = loop.norm(matrix, b - self.in_range(b))
        return excess <= max(tolerance, ROUNDING_OUTSIDE_RANGE * self._largest_terms)
