"""The one way in which a system is solved, and in which a success is decided. All of it is collective.

A pass reduces a residual, solves the reduced system, and adds what it recovers to x. The judge can often tell from that
alone that x is good. Otherwise the operator's own residual is measured, and is the next pass's right-hand side.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..native.plugin import EPSILON

#: A residual that has stopped falling at this fraction of the terms in its rows is as small as rounding allows.
ROUNDING_FLOOR = 4096 * EPSILON
#: A pass after the first is asked to lower its residual by a factor between these, and a little further than it must.
LEAST_GAIN, MOST_GAIN, MARGIN = 0.1, 1e-10, 0.3
MOST_PASSES = 20


class Outcome(enum.Enum):
    #: A tolerance has been met.
    CONVERGED = enum.auto()
    #: The user has chosen a solver that promises none, such as a fixed number of steps.
    UNTESTED = enum.auto()
    #: The reduced system's solver has failed, and tells why.
    FAILED = enum.auto()
    #: The true residual has stopped falling, above both the tolerance and rounding.
    STALLED = enum.auto()
    #: The operator has changed without a sign.
    CHANGED = enum.auto()


class Reduction(Protocol):
    """Leads from the free rows of a system, or of its adjoint, to a smaller system and back."""

    def reduce(self, f: Array, r: Array, *, adjoint: bool) -> None:
        """r = the reduced right-hand side for f."""

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        """x += the solution for f whose reduced part is y."""


class ReducedSolver(Protocol):
    #: Takes the right-hand side.
    r: Array

    def solve(self, f: Array, gain: float | None, *, adjoint: bool) -> Outcome:
        """Lower r, which comes from f, by the factor `gain`; or without one, as far as the tolerance asks."""

    def solution(self) -> Array | None:
        """None if the solver has seen no need, or no way, to start."""


class Measures(NamedTuple):
    """Of an error, in all the norms that matter. A success has each value within its limit."""

    values: Array
    limits: Array

    @property
    def unmet(self) -> Array:
        return ~(self.values <= self.limits)


class Judge(Protocol):
    """Serves one solve."""

    def is_sure(self, x: Array) -> bool:
        """Whether the first pass has met all limits by its own account, and rounding cannot have misled it."""

    def measure(self, r: Array, x: Array) -> Measures:
        """Given the true residual after a pass."""

    def is_rounding(self, r: Array, x: Array) -> bool:
        """Whether a direct solve, refined, would leave such a residual too."""


@dataclass(frozen=True)
class Passes:
    """How passes are made."""

    operator: TrueOperator
    reduction: Reduction
    solver: ReducedSolver

    def correct(self, f: Array, x: Array, gain: float | None, *, adjoint: bool) -> Outcome:
        """One pass: x += the solution for f."""
        self.reduction.reduce(f, self.solver.r, adjoint=adjoint)
        outcome = self.solver.solve(f, gain, adjoint=adjoint)
        self.add_iterate(f, x, adjoint=adjoint)
        return outcome

    def add_iterate(self, f: Array, x: Array, *, adjoint: bool) -> None:
        if (y := self.solver.solution()) is not None:
            self.reduction.recover(f, y, x, adjoint=adjoint)
            self.operator.solve_fixed(f, x, adjoint=adjoint)

    def solve(
        self, b: Array, x: Array, f: Array, judge: Judge, *, adjoint: bool, has_changed: Callable[[], bool]
    ) -> Outcome:
        """Improve x, whose residual is f, until the judge is content. `has_changed` is asked after a setback."""
        outcome, last, strict = self.correct(f, x, None, adjoint=adjoint), None, False
        if outcome == Outcome.CONVERGED and judge.is_sure(x):
            return outcome
        for passes in range(1, MOST_PASSES + 1):
            if outcome == Outcome.UNTESTED:
                return outcome
            if outcome == Outcome.CONVERGED:
                now = judge.measure(f := self.operator.residual(b, x, adjoint=adjoint), x)
                if not now.unmet.any():
                    return outcome
            if passes == 1 and has_changed():
                return Outcome.CHANGED
            if outcome == Outcome.FAILED:
                return outcome
            idle = last is not None and not (now.values < last.values / 2)[now.unmet].any()
            if passes == MOST_PASSES or (idle and strict):
                break
            strict |= idle  # a rough pass can miss the modes that matter, so only a full one proves that it is stuck
            last, outcome = now, self.correct(f, x, MOST_GAIN if strict else _gain(now), adjoint=adjoint)
        return Outcome.CONVERGED if judge.is_rounding(f, x) else Outcome.STALLED


def _gain(measures: Measures) -> float:
    """A value that is infinite is not yet known."""
    known = measures.unmet & np.isfinite(measures.values)
    needed = (measures.limits[known] / measures.values[known]).min(initial=math.inf)
    return float(np.clip(MARGIN * needed, MOST_GAIN, LEAST_GAIN))


class Unreduced:
    """For an operator that is not its cells. It is iterated on as it is, once its constrained rows are solved."""

    def __init__(self, operator: TrueOperator) -> None:
        self._operator = operator

    def reduce(self, f: Array, r: Array, *, adjoint: bool) -> None:
        self._operator.solve_fixed(f, known := np.zeros_like(f), adjoint=adjoint)
        lifted = self._operator.comm.allreduce(bool(known.any()))
        r[: len(f)] = self._operator.residual(f, known, adjoint=adjoint) if lifted else f

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        x += y[: len(x)]


def outcome_of(ksp: PETSc.KSP) -> Outcome:
    if ksp.reason < 0:
        return Outcome.FAILED
    untested = ksp.reason in (PETSc.KSP.ConvergedReason.CONVERGED_ITS, PETSc.KSP.ConvergedReason.CONVERGED_NEG_CURVE)
    return Outcome.UNTESTED if untested else Outcome.CONVERGED
