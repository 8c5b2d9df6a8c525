"""The interface through which iterations see an operator, and an adapter to it for PETSc's objects."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..native.kernels import Array

#: Sums a number over the ranks.
Total = Callable[[float], float]


class Operator(Protocol):
    def add(self, x: Array, y: Array) -> float:
        """y += A x on this rank's rows, for y zero on entry. Returns this rank's share of x^H A x. Collective."""


class VecOperator:
    """An `Operator` from a function of two Vecs, such as Mat.mult or PC.apply. `layout` is a square matrix like it."""

    def __init__(self, function: Callable[[PETSc.Vec, PETSc.Vec], None], layout: PETSc.Mat) -> None:
        self._function, (self._x, self._y) = function, layout.createVecs()
        self.size = self._x.getLocalSize()

    def add(self, x: Array, y: Array) -> float:
        self._x.array[:] = x[: self.size]
        self._function(self._x, self._y)
        y[: self.size] = self._y.array_r
        return float(np.vdot(x[: self.size], y[: self.size]).real)

    def destroy(self) -> None:
        self._x.destroy()
        self._y.destroy()
