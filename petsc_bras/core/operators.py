"""Adapters from PETSc's objects to the operators that iterations apply."""

from collections.abc import Callable

from petsc4py import PETSc

from ..native.kernels import Array
from ..native.loop import FunctionOperator
from ..native.plugin import SCALAR

#: Sums a number over the ranks.
Total = Callable[[float], float]
#: Writes the image of its first argument into its second, as Mat.mult and PC.apply do.
Function = Callable[[PETSc.Vec, PETSc.Vec], None]


class VecOperator(FunctionOperator):
    """`layout` is a square matrix whose vectors suit `function`."""

    def __init__(self, function: Function, layout: PETSc.Mat) -> None:
        self._vectors = source, target = layout.createVecs()

        def add(x: Array, y: Array) -> None:
            source.array[:] = x
            function(source, target)
            y += target.array_r

        super().__init__(add, source.getLocalSize())

    def destroy(self) -> None:
        for vector in self._vectors:
            vector.destroy()


def conjugated(function: Function) -> Function:
    """conj(B conj(x)) for B x: the transpose of a Hermitian B. `function` may read its output as a first guess."""
    if SCALAR.kind != "c":
        return function

    def wrapper(x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugate = x.copy()
        conjugate.conjugate()
        y.conjugate()
        function(conjugate, y)
        y.conjugate()
        conjugate.destroy()

    return wrapper
