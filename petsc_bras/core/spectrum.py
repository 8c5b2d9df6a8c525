"""Extreme eigenvalues of X A, for Hermitian definite A and X: bounds for the iterations, and the ends for users."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..native.kernels import Array
from ..native.loop import Operator
from ..native.plugin import EPSILON, SCALAR
from .errors import BrasError
from .operators import Function, Total, VecOperator

#: A new direction this much smaller than the first is rounding: the Krylov space is invariant.
EXHAUSTED = 1000 * EPSILON
#: Before this many steps, an end of the spectrum that holds few eigenvalues may not have shown itself.
FEWEST_STEPS = 20
#: An estimate of lambda_max is accepted at this relative error, within these numbers of steps.
BOUND_TOLERANCE, FEWEST_BOUND_STEPS, MOST_BOUND_STEPS = 0.005, 10, 300
#: Chebyshev diverges beyond its interval, and gains little from a tight one.
CHEBYSHEV_MARGIN = 1.02


class Ritz(NamedTuple):
    """An estimate of an eigenvalue; a true one lies within `error` of it."""

    value: float
    error: float


def _times(operator: Operator, x: Array, total: Total, sign: int = 1) -> tuple[Array, float]:
    y = np.zeros_like(x)
    energy = sign * total(operator.add(x, y))
    if sign < 0:
        y *= -1
    if not 0 <= energy < math.inf:
        raise BrasError("The operator or its preconditioner is not positive definite, so it has no bounds to find.")
    return y, energy


def _ritz(diagonal: list[float], beside: list[float], beta: float, index: int) -> Ritz:
    if not beside:  # older SciPy cannot take this size
        return Ritz(diagonal[0], beta)
    value, vector = scipy.linalg.eigh_tridiagonal(diagonal, beside, select="i", select_range=(index, index))
    return Ritz(float(value[0]), beta * abs(float(vector[-1, 0])))


def lanczos(
    matrix: Operator, inverse: Operator, total: Total, start: Array, *, sign: int = 1
) -> Iterator[tuple[int, Ritz, Ritz]]:
    """The step and its least and greatest Ritz values of `sign` X A, from a right-hand side `start`. Collective.

    Late steps are reported ever more rarely, but always the last. There is no reorthogonalisation, whose lack only
    repeats the extreme values.
    """
    diagonal: list[float] = []
    beside: list[float] = []
    r, previous = start, np.zeros_like(start)
    z, energy = _times(inverse, r, total)
    beta, due = math.sqrt(energy), 1
    exhausted = beta == 0
    while not exhausted:
        r, z = r / beta, z / beta
        w, alpha = _times(matrix, z, total, sign)
        r, previous = w - alpha * r - beta * previous, r
        z, energy = _times(inverse, r, total)
        beta = math.sqrt(energy)
        diagonal.append(alpha)
        exhausted = beta <= EXHAUSTED * diagonal[0]
        if exhausted or len(diagonal) == due:
            due += 1 + due // 20
            low, high = (_ritz(diagonal, beside, beta, index) for index in (0, len(beside)))
            yield len(diagonal), low, high
        beside.append(beta)


def power_iteration(matrix: Operator, inverse: Operator, total: Total, start: Array) -> Iterator[Ritz]:
    """The Rayleigh quotient after each step, from a right-hand side `start`. Collective."""
    z, energy = _times(inverse, start, total)
    while energy > 0:
        w, quotient = _times(matrix, z / math.sqrt(energy), total)
        z, energy = _times(inverse, w, total)
        yield Ritz(quotient, math.sqrt(max(energy - quotient**2, 0)))


def bounds(
    matrix: Operator, inverse: Operator, total: Total, start: Array, *, method: str, low_is_one: bool
) -> tuple[float, float]:
    """An interval around the spectrum for "chebyshev" or "richardson". Collective.

    Unless the lower end is known to be 1, A may be singular, or definite with either sign.
    """
    one, sign = Ritz(1.0, 0.0), 1
    if not low_is_one:
        direction, start = _times(inverse, start, total)[0], np.zeros_like(start)
        sign = -1 if total(matrix.add(direction, start)) < 0 else 1  # and `start` is now in A's range
    estimates = lanczos(matrix, inverse, total, start, sign=sign)
    if low_is_one and method == "richardson":
        estimates = ((step, one, high) for step, high in enumerate(power_iteration(matrix, inverse, total, start), 1))
    low = high = one
    for step, least, high in estimates:
        low = one if low_is_one else least
        settled = high.error <= BOUND_TOLERANCE * high.value and low.error <= 0.1 * low.value
        if step >= (FEWEST_BOUND_STEPS if settled else MOST_BOUND_STEPS):
            break
    top = max(low.value, high.value + high.error) * (CHEBYSHEV_MARGIN if method == "chebyshev" else 1.0)
    return (low.value, top) if sign > 0 else (-top, -low.value)


@dataclass(frozen=True)
class Spectrum:
    lambda_min: float
    lambda_max: float

    @property
    def condition_number(self) -> float:
        return self.lambda_max / self.lambda_min


def _positive(function: Function, matrix: PETSc.Mat, probe: Array) -> tuple[VecOperator, int]:
    """A definite function, made positive and kept clear of the matrix's null space, and the sign that it had."""
    null, sign = matrix.getNullSpace(), 1

    def signed(x: PETSc.Vec, y: PETSc.Vec) -> None:
        if null:
            null.remove(x)
        function(x, y)
        y.scale(sign)
        if null:
            null.remove(y)

    operator = VecOperator(signed, matrix)
    if matrix.comm.tompi4py().allreduce(operator.add(probe, np.zeros_like(probe))) < 0:
        sign = -1
    return operator, sign


def extreme_eigenvalues(
    matrix: PETSc.Mat, preconditioner: PETSc.PC | PETSc.Mat, *, rtol: float = 1e-3, max_it: int = 20_000
) -> Spectrum:
    """The ends of the spectrum of X A, by Lanczos. Collective.

    matrix: A, of any type. A Schur complement is exact only if its split 0 is solved exactly.
    preconditioner: a PC that applies X, or X itself as a Mat.
    rtol: each result is within this relative distance of an eigenvalue.

    Both must be Hermitian, and definite with the same sign. A null space that is set on A is left out.
    """
    if not isinstance(matrix, PETSc.Mat) or not isinstance(preconditioner, PETSc.PC | PETSc.Mat):
        raise BrasError(
            "extreme_eigenvalues() takes a PETSc Mat, and a PETSc PC or Mat. In Firedrake, give A.petscmat."
        )
    if preconditioner.getType() == "eisenstat":
        raise BrasError("eisenstat transforms the system instead of applying a preconditioner. Use sor.")
    comm = matrix.comm.tompi4py()
    apply = preconditioner.apply if isinstance(preconditioner, PETSc.PC) else preconditioner.mult
    noise = np.random.default_rng(comm.rank).standard_normal(matrix.getLocalSize()[0]).astype(SCALAR)
    (a, a_sign), (x, x_sign) = (_positive(function, matrix, noise) for function in (matrix.mult, apply))
    try:
        if a_sign != x_sign:
            raise BrasError("The operator and its preconditioner have opposite signs. Negate one of them.")
        x.add(noise, x_noise := np.zeros_like(noise))
        a.add(x_noise, start := np.zeros_like(noise))  # in A's range, and the same however A's rows are scaled
        _check_hermitian(a, x, noise, x_noise, start, comm.allreduce)
        # An end stays settled: the copies that Lanczos later makes of it raise its error estimate, not its error.
        settled = np.zeros(2, bool)
        for step, *ends in lanczos(a, x, comm.allreduce, start):
            settled |= [end.error <= rtol * end.value and step >= FEWEST_STEPS for end in ends]
            if ends[0].value <= 0:
                raise BrasError("The operator is singular or indefinite. If it has a null space, set that on it.")
            if settled.all():
                break
            if step >= max_it:
                raise BrasError(f"Lanczos has not settled after {step} steps. Raise max_it or rtol.")
        return Spectrum(ends[0].value, ends[1].value)
    finally:
        a.destroy()
        x.destroy()


def _check_hermitian(a: VecOperator, x: VecOperator, v: Array, xv: Array, axv: Array, total: Callable) -> None:
    """Lanczos would return numbers all the same. (X v, A X w) = (A X v, X w) = (X A X v, w) for any w."""
    x.add(axv, xaxv := np.zeros_like(v))
    x.add(w := np.roll(v, 1) * np.abs(v), xw := np.zeros_like(v))
    a.add(xw, axw := np.zeros_like(v))
    products = [total(np.vdot(*pair)) for pair in ((xv, axw), (axv, xw), (xaxv, w))]
    scale = np.sqrt(abs(total(np.vdot(xv, axv)) * total(np.vdot(xw, axw))))
    if not np.abs(np.diff(products)).max() <= 1e-6 * scale:
        raise BrasError(
            "The operator or its preconditioner is not symmetric, or varies from one application to the next. "
            "Use a symmetric preconditioner, and solve any inner systems exactly."
        )
