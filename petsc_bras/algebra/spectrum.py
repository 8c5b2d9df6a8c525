"""Extreme eigenvalues of X A, for Hermitian positive definite A and X."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..errors import BrasError
from ..native.kernels import Array
from ..native.loop import Operator
from .chunk import EPSILON
from .operators import Total

#: A new direction this much smaller than the first is rounding: the Krylov space is invariant.
EXHAUSTED = 1000 * EPSILON


class Ritz(NamedTuple):
    """An estimate of an eigenvalue; a true one lies within `error` of it."""

    value: float
    error: float


def _times(operator: Operator, x: Array, total: Total, sign: int = 1) -> tuple[Array, float]:
    y = np.zeros_like(x)
    energy = sign * total(operator.add(x, y))
    if sign < 0:
        y *= -1
    if not 0 <= energy < math.inf:
        raise BrasError("The operator or its preconditioner is not positive definite, so it has no bounds to find.")
    return y, energy


def lanczos(
    matrix: Operator, inverse: Operator, total: Total, start: Array, *, sign: int = 1
) -> Iterator[tuple[int, Ritz, Ritz]]:
    """The step and its least and greatest Ritz values of `sign` X A, from a right-hand side `start`. Collective.

    Late steps are reported ever more rarely, but always the last. There is no reorthogonalisation, whose lack only
    repeats the extreme values.
    """
    diagonal: list[float] = []
    beside: list[float] = []
    r, previous = start, np.zeros_like(start)
    z, energy = _times(inverse, r, total)
    beta, due = math.sqrt(energy), 1
    exhausted = beta == 0
    while not exhausted:
        r, z = r / beta, z / beta
        w, alpha = _times(matrix, z, total, sign)
        r, previous = w - alpha * r - beta * previous, r
        z, energy = _times(inverse, r, total)
        beta = math.sqrt(energy)
        diagonal.append(alpha)
        exhausted = beta <= EXHAUSTED * diagonal[0]
        if exhausted or len(diagonal) == due:
            due += 1 + due // 20
            ends = [
                scipy.linalg.eigh_tridiagonal(diagonal, beside, select="i", select_range=(i, i))
                for i in (0, len(beside))
            ]
            low, high = (Ritz(float(value[0]), beta * abs(float(vector[-1, 0]))) for value, vector in ends)
            yield len(diagonal), low, high
        beside.append(beta)


def power_iteration(matrix: Operator, inverse: Operator, total: Total, start: Array) -> Iterator[Ritz]:
    """The Rayleigh quotient after each step, from a right-hand side `start`. Collective."""
    z, energy = _times(inverse, start, total)
    while energy > 0:
        w, quotient = _times(matrix, z / math.sqrt(energy), total)
        z, energy = _times(inverse, w, total)
        yield Ritz(quotient, math.sqrt(max(energy - quotient**2, 0)))
