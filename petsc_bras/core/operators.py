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
    """An operator on arrays that applies a function of PETSc's vectors, which are those of the square `layout`."""

    def __init__(self, function: Function, layout: PETSc.Mat) -> None:
        source, target = layout.createVecs()
        self._vectors = (source, target)

        def add(x: Array, y: Array) -> None:
            source.array[:] = x
            function(source, target)
            y += target.array_r

        super().__init__(add, source.getLocalSize())

    def destroy(self) -> None:
        """Destroy the work vectors."""
        for vector in self._vectors:
            vector.destroy()


def conjugated(function: Function) -> Function:
    """Return the function conj(B conj(x)), given B x. For a Hermitian B it applies the transpose.

    The output is conjugated beforehand too, as `function` may read it as an initial guess.
    """
    if SCALAR.kind != "c":
        return function

    def apply_conjugated(x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugate = x.copy()
        conjugate.conjugate()
        y.conjugate()
        function(conjugate, y)
        y.conjugate()
        conjugate.destroy()

    return apply_conjugated
