"""The two-level preconditioner of the trace system: a smoother, and a correction by one constant for each cell."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from ..core.inner import destroy, supplied
from ..native.kernels import Array
from ..reduce.reductions import WholeReduction
from . import costs
from .base import Cost, Preconditioner
from .smoothers import FacetJacobi, IncompleteFactor, Smoother, product_cost
from .trace_coarse import CoarseLevel

#: The iterations that a solve is expected to take before any has been seen.
USUAL_ITERATIONS = 22
#: An incomplete factor is expected to divide the iterations of block Jacobi by this.
INCOMPLETE_GAIN = 6
#: It is not expected to take fewer iterations than this.
FEWEST_ITERATIONS = 12
#: An iteration of PETSc's Krylov method with a two-level cycle reads or writes about so many vectors.
VECTOR_PASSES = 20


class TwoLevel(Preconditioner):
    """Two-level method for the traces.

    Parameters
    ----------
    smoother_type
        The class of its smoother.
    owner
        The PC of the trace KSP, whose prefix and error policy the inner solvers inherit.
    options
        The user's options under that prefix. They may have left the database by the time of the set-up.
    """

    usual_iterations = USUAL_ITERATIONS

    def __init__(
        self,
        system: WholeReduction,
        smoother_type: type[Smoother],
        coarse: CoarseLevel,
        owner: PETSc.PC,
        options: Mapping[str, str],
    ) -> None:
        self.name = f"iteration with {smoother_type.title}"
        self._system = system
        self._smoother_type = smoother_type
        self._coarse = coarse
        self._owner = owner
        self._options = options

        machine = costs.MACHINE
        links = system.traces.cell_count * system.traces.neighbours
        krylov = machine.petsc_iteration_overhead + costs.vector_passes(system.reduced.size, VECTOR_PASSES)
        cycle = machine.coarse_cycle_link * links + smoother_type.cycle_cost(system)
        self.iteration_cost, self._coarse_set_up_cost, self._smoother_set_up_cost = costs.on_worst_rank(
            system.reduced.comm,
            krylov + product_cost(system) + cycle,
            machine.petsc_set_up_overhead + machine.coarse_set_up_link * links,
            smoother_type.set_up_cost(system),
        )

    def predict(self, iterations: float) -> Cost:
        set_up = self._smoother_set_up_cost
        if not self._coarse.users:
            set_up += self._coarse_set_up_cost
        if self._smoother_type is IncompleteFactor:
            iterations = max(iterations / INCOMPLETE_GAIN, FEWEST_ITERATIONS)
        return Cost(set_up, iterations * self.iteration_cost)

    def set_up(self) -> None:
        with supplied(self._owner.getOptionsPrefix(), self._options):
            self._smoother = self._smoother_type(self._system, self._owner)
            self._defect = self._owner.getOperators()[0].createVecLeft()
            self.is_set_up = True
            try:
                self._coarse.acquire()
            except BaseException:
                self.destroy()
                raise

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        # The defect is H y - r, so that each stage subtracts its correction.
        smoother = self._smoother
        defect = self._defect.array
        np.negative(r, out=defect)
        smoother.subtract(defect, y, adjoint=adjoint)
        if self._coarse.is_empty:
            return

        if smoother.is_multiplicative:
            smoother.add_product(y, defect, adjoint=adjoint)
        self._coarse.subtract(self._defect, y)

        if smoother.is_multiplicative:
            np.negative(r, out=defect)
            smoother.add_product(y, defect, adjoint=adjoint)
            smoother.subtract(defect, y, adjoint=adjoint)

    def describe(self) -> str:
        if self._coarse.is_empty:
            return self._smoother.name
        relation = "before and after" if self._smoother.is_multiplicative else "added to"
        return f"{self._smoother.name}, {relation} this solver on one constant a cell:"

    def inner(self) -> PETSc.PC | None:
        return None if self._coarse.is_empty else self._coarse.pc

    def destroy(self) -> None:
        if self.is_set_up:
            self._coarse.release()
            destroy(self._smoother, self._defect)
            del self._smoother
        self.is_set_up = False


def two_level_methods(
    system: WholeReduction, owner: PETSc.PC, coarse_pc: PETSc.PC, options: Mapping[str, str]
) -> tuple[TwoLevel, TwoLevel]:
    """Return the methods with block Jacobi and with an incomplete factor, which share a coarse level. Collective."""
    coarse = CoarseLevel(system, owner, coarse_pc)
    jacobi = TwoLevel(system, FacetJacobi, coarse, owner, options)
    incomplete = TwoLevel(system, IncompleteFactor, coarse, owner, options)
    return jacobi, incomplete
