"""An incomplete factor as the whole preconditioner of a reduced system."""

from collections.abc import Mapping

from petsc4py import PETSc

from ..core.inner import supplied
from ..native.kernels import Array
from ..reduce.reductions import WholeReduction
from . import costs
from .base import Cost, Preconditioner
from .smoothers import IncompleteFactor, incomplete_cost, product_cost
from .two_level import VECTOR_PASSES

#: The iterations to expect before any solve has been seen. A nonsymmetric field is most often that of a time step.
USUAL_ITERATIONS_OF_STEP = 10
USUAL_ITERATIONS = 50


class Incomplete(Preconditioner):
    """ICC or ILU of each rank's part of the reduced matrix.

    Parameters
    ----------
    owner
        The PC of the inner KSP, whose prefix and error policy the factor inherits.
    options
        The user's options under that prefix. They may have left the database by the time of the set-up.
    """

    name = "iteration with an incomplete factor"

    def __init__(self, system: WholeReduction, owner: PETSc.PC, options: Mapping[str, str]) -> None:
        self._system = system
        self._owner = owner
        self._options = options

        is_step = not system.is_hermitian and system.values.trace_fields.count == 1
        self.usual_iterations = USUAL_ITERATIONS_OF_STEP if is_step else USUAL_ITERATIONS
        krylov = costs.MACHINE.petsc_iteration_overhead + costs.vector_passes(system.reduced.size, VECTOR_PASSES)
        self.iteration_cost, self._set_up_cost = costs.on_worst_rank(
            system.reduced.comm,
            krylov + product_cost(system) + incomplete_cost(system),
            IncompleteFactor.set_up_cost(system),
        )

    def predict(self, iterations: float) -> Cost:
        return Cost(self._set_up_cost, iterations * self.iteration_cost)

    def set_up(self) -> None:
        with supplied(self._owner.getOptionsPrefix(), self._options):
            self._factor = IncompleteFactor(self._system, self._owner, is_smoother=False)
        self.is_set_up = True

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        y[:] = self._factor.solve(r, adjoint=adjoint)

    def describe(self) -> str:
        return f"{self._factor.name}:"

    def inner(self) -> PETSc.PC | None:
        return self._factor.pc

    def destroy(self) -> None:
        if self.is_set_up:
            self._factor.destroy()
            del self._factor
        self.is_set_up = False
