"""The interface that the selector and the Krylov methods see of every preconditioner."""

from typing import NamedTuple

from petsc4py import PETSc

from ..native.kernels import Array
from ..native.loop import Operator


class Cost(NamedTuple):
    """The predicted cost of a preconditioner on the worst rank. All ranks agree on it."""

    #: Nanoseconds to set it up.
    set_up: float
    #: Nanoseconds of one whole solve of the reduced system with it.
    solve: float
    #: Bytes at the peak, if they count against the memory limit.
    memory: float = 0.0


class Analysis(NamedTuple):
    """Work on the sparsity pattern, such as an ordering, that comes before a set-up. It serves all later values."""

    #: Its predicted nanoseconds.
    cost: float
    #: What the preconditioner is estimated to cost afterwards.
    expected: Cost
    #: The bytes at its own peak.
    memory: float = 0.0


class Preconditioner:
    """Base class of the preconditioners of a reduced system. Collective throughout.

    A preconditioner predicts and does its own work. It never decides whether it is used: the selector does.
    """

    #: Its name in the view, which also identifies it from one set of values to the next.
    name = ""
    #: Whether it is a complete factor, with which one iteration should be enough.
    is_direct = False
    #: Whether rounding can make it indefinite or not finite, so that a Krylov method breaks down.
    may_break_down = False
    #: Whether no eigenvalue of the preconditioned matrix is below 1.
    is_bounded_below = False
    #: Whether setting it up replaces the reduced system. That can be done only between solves.
    replaces_system = False
    #: The predicted nanoseconds of one iteration with it, the product with the reduced matrix included.
    iteration_cost = 0.0
    #: The iterations to expect before any solve has been seen. With 0, it is always tried before another.
    usual_iterations = 0.0
    #: The same as `apply`, if C can apply it without a call to Python.
    native: Operator | None = None
    is_set_up = False

    def applies(self) -> bool:
        """Return whether it can serve this system. The selector asks only just before it would switch."""
        return True

    def predict(self, iterations: float) -> Cost | None:
        """Return its cost for solves that take the present preconditioner so many iterations.

        It is None until the analysis that it needs has been done.
        """
        raise NotImplementedError

    def next_analysis(self) -> Analysis | None:
        """Return the next analysis that could be done, if there is one."""
        return None

    def analyse(self) -> None:
        """Do the next analysis. If that fails on any rank, raise BrasError on all."""
        raise NotImplementedError

    def set_up(self) -> None:
        """Set it up. If that fails on any rank, free what was made and raise BrasError on all."""
        raise NotImplementedError

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        """Set y, which is zero on entry, to the approximate solution for r on this rank's rows."""
        raise NotImplementedError

    def describe(self) -> str:
        """Return details for the view, or nothing."""
        return ""

    def inner(self) -> PETSc.PC | None:
        """Return the solver of PETSc's inside it, for the view."""
        return None

    def destroy(self) -> None:
        """Free what `set_up` has made. It can be set up again, and keeps the results of its analysis."""
        self.is_set_up = False


class Factor(Preconditioner):
    """Base class of a complete factor. It can outlast the values that it was made from, as their preconditioner.

    Its owner sets `iteration_cost` to the cost of an iteration without the substitution.
    """

    name = "factor"
    is_direct = True
    may_break_down = True

    def outdate(self) -> None:
        """Note that the matrix has new values. A factor that is set up stays so, but is no longer direct."""
        self.is_direct = not self.is_set_up

    def memory_of_others(self) -> float:
        """Return the most bytes that other factors hold on any rank."""
        return 0.0

    def find_alternative(self) -> bool:
        """After it has failed or proved inaccurate, return whether another set-up would take another way."""
        return False

    def destroy(self) -> None:
        super().destroy()
        self.is_direct = True
