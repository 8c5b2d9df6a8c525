"""One of our solvers at work beside one of the program's KSPs, on copies of its vectors. All of it is collective."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..core.inner import Options, destroy, imposed
from ..core.matrices import copy_null_spaces
from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..native.plugin import EPSILON
from ..solvers.freshness import Check
from .stopwatch import Stopwatch

MASS, HYBRID = "bras", "bras_hybridization"
_PREFIX = "petsc_bras_trial_"
#: A residual of so many roundings of the terms in its rows is as good as any.
ROUNDINGS = 64
MOST_ITERATIONS = 10000
#: The tolerance to which an error is solved for.
ROUGHLY = 1e-3
#: The clock is read once in so many iterations.
STRIDE = 8


class System(NamedTuple):
    """A solve that the program has just made."""

    ksp: PETSc.KSP
    b: Array
    guess: Array | None
    unassembled: Callable[[], PETSc.Mat] | None

    def _relative(self, vector: Array) -> float:
        squares = self.ksp.comm.tompi4py().allreduce(np.array([np.vdot(v, v).real for v in (vector, self.b)]))
        return math.sqrt(squares[0] / squares[1]) if squares[1] > 0 else math.nan

    @contextmanager
    def _operator(self) -> Iterator[TrueOperator]:
        yield (operator := TrueOperator(self.ksp.getOperators()[0], np.zeros(0, int), np.zeros(0)))
        operator.destroy()

    def for_error_of(self, x: Array) -> "System":
        """The system whose right-hand side is x's residual, by the program's own operator."""
        with self._operator() as operator:
            return self._replace(b=operator.residual(self.b, x, adjoint=False), guess=None)

    def residual(self, x: Array) -> float:
        """Relative. It is NaN if the right-hand side is zero."""
        return self._relative(self.for_error_of(x).b)

    def rounding(self, x: Array) -> float:
        """The relative residual that rounding alone may leave."""
        with self._operator() as operator:
            return ROUNDINGS * EPSILON * max(1, self._relative(operator.terms(x, adjoint=False)))


def options_for(method: str, ksp: PETSc.KSP) -> Options:
    """All but the tolerance. They also undo those of this KSP's settings that would not suit."""
    if method == HYBRID:
        return {"ksp_type": "preonly", "pc_type": HYBRID} | (
            {"ksp_initial_guess_nonzero": "false"} if ksp.getInitialGuessNonzero() else {}
        )
    options: Options = {"ksp_type": MASS, "pc_type": MASS, "ksp_norm_type": "unpreconditioned"}
    options |= {"ksp_pc_side": "left"} if ksp.getPCSide() != PETSc.PC.Side.LEFT else {}
    options |= {"ksp_atol": 0} if ksp.atol > 1e-50 else {}
    return options | ({"ksp_max_it": MOST_ITERATIONS} if ksp.max_it < MOST_ITERATIONS else {})


def tolerance_option(method: str) -> str:
    return "trace_ksp_rtol" if method == HYBRID else "ksp_rtol"


@contextmanager
def silence() -> Iterator[None]:
    PETSc.Sys.pushErrorHandler("python")  # which prints nothing
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        PETSc.Sys.popErrorHandler()


class Attempt(NamedTuple):
    x: Array
    seconds: float
    iterations: int
    is_converged: bool
    is_late: bool
    has_compiled: bool


class _Alarm:
    """A monitor that ends the iteration once its time is up."""

    def __init__(self) -> None:
        self.start(math.inf)

    def start(self, seconds: float) -> None:
        self.watch, self._seconds, self.has_rung, self.iterations = Stopwatch(), seconds, False, 0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        self.iterations += 1
        if self.iterations % STRIDE == 0 and ksp.comm.tompi4py().allreduce(self.watch.seconds > self._seconds):
            self.has_rung, ksp.max_it = True, 1


class Trial:
    """It is set up by its first solve."""

    def __init__(self, method: str) -> None:
        self._method, self._alarm = method, _Alarm()
        self._ksp: PETSc.KSP = None
        self._own: PETSc.Mat = None
        self._iterating: PETSc.KSP = None

    def _create(self, system: System) -> None:
        self._ksp = ksp = PETSc.KSP().create(system.ksp.comm)
        ksp.setOptionsPrefix(_PREFIX)
        with imposed(_PREFIX, options_for(self._method, system.ksp)):
            ksp.setFromOptions()
        if dm := system.ksp.getPC().getDM():  # Firedrake's forms are found through it
            ksp.getPC().setDM(dm)
        if system.unassembled is not None:
            self._own = system.unassembled()
            copy_null_spaces(system.ksp.getOperators()[0], self._own)

    def _set_up(self, system: System) -> None:
        """Not through PETSc, which an error would leave in another state for the program's own solves."""
        ksp, pc = self._ksp, self._ksp.getPC()
        ksp.setOperators(*system.ksp.getOperators()) if self._own is None else ksp.setOperators(self._own)
        owner = pc if self._method == HYBRID else ksp
        owner.getPythonContext().setUp(owner)
        if self._iterating is None:
            self._iterating = pc.getPythonContext().trace_ksp if self._method == HYBRID else ksp
            self._iterating.setMonitor(self._alarm)

    def solve(self, system: System, tolerance: float, seconds: float) -> Attempt:
        """An iteration that is still going after so many seconds is stopped."""
        x, b = system.ksp.getOperators()[0].createVecs()
        b.array[:], guess = system.b, None if self._method == HYBRID else system.guess
        x.array[:] = 0 if guess is None else guess
        comm, alarm = x.comm.tompi4py(), self._alarm
        alarm.start(seconds)
        try:
            if self._ksp is None:
                self._create(system)
            self._set_up(system)
            self._iterating.setTolerances(rtol=tolerance, max_it=MOST_ITERATIONS)
            self._ksp.setInitialGuessNonzero(guess is not None)
            self._ksp.solve(b, x)
            comm.Allreduce(MPI.IN_PLACE, found := np.array([alarm.watch.seconds, alarm.watch.has_compiled]), op=MPI.MAX)
            values, converged = x.array_r.copy(), self._ksp.is_converged
            return Attempt(values, float(found[0]), alarm.iterations, converged, alarm.has_rung, bool(found[1]))
        finally:
            destroy(x, b)

    def least_error(self, system: System, x: Array, seconds: float) -> float:
        """The relative error of x's most accurate field, after a solve by hybridisation; or else infinity.

        In a mixed system the residual adds up rows of different units, and can be far larger than any error.
        """
        if self._method != HYBRID or not (found := self.solve(system.for_error_of(x), ROUGHLY, seconds)).is_converged:
            return math.inf
        solver = self._ksp.getPC().getPythonContext().refresh(self._ksp.getPC(), Check.STATES)
        errors, sizes = (solver.norms(vector, adjoint=False).plain for vector in (found.x, x))
        return float((errors[sizes > 0] / sizes[sizes > 0]).min(initial=math.inf))

    def destroy(self) -> None:
        destroy(self._ksp, self._own)
