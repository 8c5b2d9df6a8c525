"""The reduction of an operator that is not the sum of its cells."""

import numpy as np

from ..core.true_operator import TrueOperator
from ..native.kernels import Array


class Unreduced:
    """Reduction that only solves the constrained rows. The Krylov method then works on the operator itself."""

    def __init__(self, operator: TrueOperator) -> None:
        self._operator = operator

    def reduce(self, f: Array, r: Array, *, adjoint: bool) -> None:
        known = np.zeros_like(f)
        self._operator.solve_fixed(f, known, adjoint=adjoint)
        if self._operator.comm.allreduce(bool(known.any())):
            f = self._operator.residual(f, known, adjoint=adjoint)
        r[: len(f)] = f

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        x += y[: len(x)]
