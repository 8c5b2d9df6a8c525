"""Preconditioned CG, Chebyshev and fixed-point iterations, as one loop over four vectors."""

import itertools
import math
from collections.abc import Iterator

from ..native.kernels import Array, aligned, kernels
from .operators import Operator, Total


class BreakdownError(ArithmeticError):
    """CG has met a direction of negative curvature."""


def chebyshev(low: float, high: float) -> Iterator[tuple[float, float]]:
    """The pairs (beta, gamma) of p = gamma X r + beta p, for a spectrum of X M in [low, high]."""
    centre, radius = (high + low) / 2, (high - low) / 2
    rho = radius / centre
    yield 0.0, 1 / centre
    while True:
        previous, rho = rho, 1 / (2 * centre / radius - rho)
        yield rho * previous, 2 * rho / radius


def richardson(low: float, high: float) -> Iterator[tuple[float, float]]:
    return itertools.repeat((0.0, 2 / (low + high)))


class Iteration:
    """The work space. The caller puts the right-hand side in `r`, draws on `steps`, and reads `solution`."""

    def __init__(self, size: int) -> None:
        padded = (size // kernels.lanes + 1) * kernels.lanes
        self.r, self._x, self._p, self._w = (aligned((padded,), zero=True) for _ in range(4))
        self._alpha = 0.0

    def scratch(self) -> tuple[Array, Array]:
        """Two vectors like `r`, for any use between solves."""
        return self._p, self._w

    def steps(
        self, mass: Operator, inverse: Operator, total: Total, recurrence: Iterator[tuple[float, float]] | None
    ) -> Iterator[float]:
        """Take one step per item, by CG or by the given recurrence, and yield this rank's share of |r|^2."""
        x, r, p, w = self._x, self.r, self._p, self._w
        for vector in (x, p, w):
            vector.fill(0)
        self._alpha, rho = 0.0, math.inf
        while True:
            energy = inverse.add(r, w)
            if recurrence is None:
                previous, rho = rho, total(energy)
                beta, gamma = (rho / previous if previous else 0.0), 1.0
            else:
                beta, gamma = next(recurrence)
            # x lags one step behind, so that its update can share a pass over memory with that of p.
            kernels.call("update_direction", len(x), self._alpha, beta, gamma, x, p, w)
            self._alpha = 0.0
            energy = mass.add(p, w)
            if recurrence is not None:
                self._alpha = 1.0
            elif (curvature := total(energy)) < 0:
                raise BreakdownError
            elif curvature != 0:
                self._alpha = rho / curvature
            yield kernels.call("update_residual", len(x), self._alpha, r, w)

    def solution(self) -> Array:
        """The present iterate. It is valid until the next step."""
        kernels.call("update_direction", len(self._x), self._alpha, 1.0, 0.0, self._x, self._p, self._w)
        self._alpha = 0.0
        return self._x
