"""How accurate the program's own solves are, and so how accurate ours must be. What takes a System is collective."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from ..core.probe import noise
from ..native.plugin import EPSILON
from . import assumptions
from .launcher.advice_file import METHODS
from .substitute import System

#: The range of the tolerances that are advised.
TIGHTEST = 1e-14
LOOSEST = 1e-5
#: Our solvers promise a residual within so many times their tolerance.
SLACK = 2
#: A residual this far below a solver's median is taken to be chance, as with a constant load.
OUTLIER = 1e-3
#: A residual of so many roundings of the terms in its rows is as good as any.
ROUNDINGS = 64

#: These PC types can hold a whole solver. Under preonly they solve their system if they reach `LOOSEST`.
_SOLVING_PCS = (*assumptions.DIRECT_PCS, *METHODS, "python", "fieldsplit", "ksp", "redundant", "telescope")
#: Any other type must reach this residual, as an incomplete factor does on a block-diagonal matrix.
_EXACT = 1e-11


def _multiply(system: System, x: PETSc.Vec, result: PETSc.Vec) -> None:
    operator = system.ksp.getOperators()[0]
    if system.is_transposed:
        operator.multTranspose(x, result)
    else:
        operator.mult(x, result)


@contextmanager
def residual_of(system: System, x: PETSc.Vec) -> Iterator[PETSc.Vec]:
    """Give b - A x, by the program's own operator, for the duration of a block."""
    residual = system.b.duplicate()
    try:
        _multiply(system, x, residual)
        residual.aypx(-1, system.b)
        yield residual
    finally:
        residual.destroy()


def relative_residual(system: System, x: PETSc.Vec) -> float:
    """Return the norm of x's residual over that of the right-hand side, or NaN if that is zero."""
    load = system.b.norm()
    if load == 0:
        return math.nan
    with residual_of(system, x) as residual:
        return residual.norm() / load


def rounding_residual(system: System, x: PETSc.Vec) -> float:
    """Return the relative residual that rounding alone may leave."""
    # Under random signs, the terms in a row do not cancel.
    signed = x.duplicate()
    signed.array[:] = x.array_r * np.sign(noise(x.getLocalSize(), x.comm.rank).real)
    terms = system.b.duplicate()
    _multiply(system, signed, terms)
    size = terms.norm() / system.b.norm()
    signed.destroy()
    terms.destroy()
    return ROUNDINGS * EPSILON * max(1, size)


def is_same_solution(ours: PETSc.Vec, own: PETSc.Vec, own_residual: float) -> bool:
    """Return whether two solutions are roughly equal. Those of a singular system need not be."""
    difference = ours.copy()
    difference.axpy(-1, own)
    distance = difference.norm()
    difference.destroy()
    return distance <= max(1e-4, 10 * math.sqrt(own_residual)) * own.norm()


def rounded_down(value: float) -> float:
    """Return a value within the range of tolerances, rounded down to one digit."""
    value = min(max(value, TIGHTEST), LOOSEST)
    unit = 10 ** math.floor(math.log10(value) + 1e-9)
    return float(f"{math.floor(value / unit + 1e-9) * unit:.0e}")


def shortfall(ksp: PETSc.KSP, residual: float) -> str | None:
    """Return why the solve that a KSP has just made shows that it is part of the program's scheme, if it does."""
    if not ksp.is_converged:
        return "one of its own solves did not converge"
    if not assumptions.is_preonly(ksp):
        if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
            return assumptions.FIXED_STEPS
        return None

    limit = LOOSEST if ksp.getPC().getType() in _SOLVING_PCS else _EXACT
    if residual > limit:
        return assumptions.NO_SOLVER
    return None


def _least_usual(counts: Counter[float]) -> float:
    """Return the smallest of some counted values that is not an outlier."""
    values = sorted(counts)
    totals = np.cumsum([counts[value] for value in values])
    median = values[int(np.searchsorted(totals, totals[-1] / 2))]
    return min(value for value in values if value >= OUTLIER * median)


class RequiredAccuracy:
    """The tolerance at which ours is as accurate as all of a solver's own solves were, and were asked to be."""

    def __init__(self) -> None:
        #: For each choice of types and tolerance, how often each rounded residual was seen.
        self._residuals: defaultdict[object, Counter[float]] = defaultdict(Counter)
        self._asked = LOOSEST

    def add(self, solvers: frozenset[str], rtol: float, residual: float) -> None:
        """Take in one solve. Its residual is NaN if its right-hand side was zero."""
        asked = rounded_down(rtol / SLACK)
        self._asked = min(self._asked, asked)
        if math.isfinite(residual):
            self._residuals[solvers, asked][rounded_down(residual)] += 1

    @property
    def tolerance(self) -> float:
        """The tolerance for the solves so far."""
        return min([self._asked, *map(_least_usual, self._residuals.values())])
