"""One timed and checked solve by a substitute, beside the program's own. Collective throughout."""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from . import accuracy
from .launcher.advice_file import METHODS
from .stopwatch import Stopwatch
from .substitute import Substitute, SubstituteError, System, contained, options_for, release

#: The tolerance to which the error of the program's solution is solved for.
ERROR_TOLERANCE = 1e-3
#: The clock is read once in so many iterations.
ITERATIONS_PER_CHECK = 8


class Result(NamedTuple):
    """The outcome of a trial. It is the same on all ranks."""

    seconds: float
    iterations: int
    #: Whether the substitute was built for this solve.
    is_new: bool
    #: Whether it was stopped at its time limit.
    is_late: bool
    has_compiled: bool
    #: Whether an earlier KSP has handed the substitute on for this solve.
    is_taken_over: bool = False


class _TimeLimit:
    """A monitor that counts the iterations, and ends them once their time is up."""

    def __init__(self) -> None:
        self.start(math.inf)

    def start(self, seconds: float) -> None:
        self.watch = Stopwatch()
        self.iterations = 0
        self.is_exceeded = False
        self._seconds = seconds

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        self.iterations += 1
        if self.iterations % ITERATIONS_PER_CHECK != 0:
            return
        if ksp.comm.tompi4py().allreduce(self.watch.seconds > self._seconds):
            self.is_exceeded = True
            ksp.max_it = 1


class Trials:
    """Makes the trials of one method."""

    def __init__(self, method: str) -> None:
        self._method = method
        self._limit = _TimeLimit()

    def run(self, system: System, own_residual: float, tolerance: float, seconds: float) -> Result:
        """Solve the system that the program has just solved, and stop iterating after so many seconds.

        Raises SubstituteError if the method is refused, fails or is less accurate than the program's solver.
        """
        with contained():
            substitute, result = self._timed_solve(system, tolerance, seconds)
            if result.has_compiled:
                release(system.ksp, system.record, self._method)
                substitute, result = self._timed_solve(system, tolerance, seconds)
            if not result.is_late:
                _check(system, substitute.ksp, own_residual, tolerance)
        return result

    def _timed_solve(self, system: System, tolerance: float, seconds: float) -> tuple[Substitute, Result]:
        limit = self._limit
        limit.start(seconds)
        substitute = Substitute(system, options_for(self._method, tolerance))
        if substitute.is_new:
            substitute.iterating_ksp.setMonitor(limit)
        substitute.solve(system.b, system.guess)

        figures = np.array([limit.watch.seconds, limit.watch.has_compiled])
        system.ksp.comm.tompi4py().Allreduce(MPI.IN_PLACE, figures, op=MPI.MAX)
        return substitute, Result(
            seconds=float(figures[0]),
            iterations=limit.iterations,
            is_new=substitute.is_new,
            is_late=limit.is_exceeded,
            has_compiled=bool(figures[1]),
            is_taken_over=substitute.is_taken_over,
        )

    def least_field_error(self, system: System, seconds: float) -> float:
        """Return the relative error of the most accurate field of the program's solution, or infinity if unknown.

        The residual of a mixed system adds up rows of different units, and can be far larger than any error.
        """
        if not METHODS[self._method].inner_prefix:  # the mass solve's tolerance holds for each field's error
            return math.inf
        own = system.ksp.getSolution()
        with contained(), accuracy.residual_of(system, own) as residual:
            substitute, result = self._timed_solve(system._replace(b=residual), ERROR_TOLERANCE, seconds)
            if result.is_late or not substitute.ksp.is_converged:
                release(system.ksp, system.record, self._method)
                return math.inf
            pc = substitute.ksp.getPC()
            errors = pc.getPythonContext().field_norms(pc, substitute.ksp.getSolution().array_r)
            sizes = pc.getPythonContext().field_norms(pc, own.array_r)
        return float(np.min(errors[sizes > 0] / sizes[sizes > 0], initial=math.inf))


def _check(system: System, substitute: PETSc.KSP, own_residual: float, tolerance: float) -> None:
    """Raise a SubstituteError unless the substitute's solution can stand in for the program's."""
    if not substitute.is_converged:
        raise SubstituteError("it did not converge")

    x = substitute.getSolution()
    residual = accuracy.relative_residual(system, x)
    is_accurate = residual <= max(own_residual, accuracy.SLACK * tolerance)
    if not is_accurate and not residual <= accuracy.rounding_residual(system, x):
        raise SubstituteError("less accurate")
    if not accuracy.is_same_solution(x, system.ksp.getSolution(), own_residual):
        raise SubstituteError("it finds another solution")
