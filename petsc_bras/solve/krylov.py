"""The interface of a Krylov method to the other stages of a solve."""

from typing import NamedTuple, Protocol, TypeVar

from ..native.kernels import Array
from .refinement import Outcome

Target_contra = TypeVar("Target_contra", contravariant=True)


class Goal(NamedTuple):
    """How far a solve has to go, as the initial guess needs to know it."""

    #: The digits by which the residual must fall. They are 0 if this solve needs no iteration.
    digits: float
    #: The norm of each field of the load, weighted by the inverse diagonal.
    loads: list[float]


class KrylovMethod(Protocol[Target_contra]):
    """An iteration on a reduced system. It takes its preconditioner from the selector. Collective."""

    #: The right-hand side, which the caller fills. It has at least one entry of padding, unless it takes no guess.
    load: Array
    #: The predicted nanoseconds of the iterations in the last solve.
    last_cost: float

    def goal(self, target: Target_contra) -> Goal | None:
        """Return how far the solve has to go, or None if the settings or the preconditioner rule out a guess."""

    def solve(self, target: Target_contra, start: float | None, *, adjoint: bool) -> Outcome:
        """Iterate from zero until the target is reached.

        After a guess, `load` is its residual and `start` the 2-norm of that. The target is still relative to the load
        that `goal` has seen, and at least one iteration is made.
        """

    def solution(self) -> Array | None:
        """Return the present iterate, or None if the method has seen no need, or no way, to start."""

    def residual(self) -> Array | None:
        """Return the residual of that iterate, if the method has it."""
