"""Extreme eigenvalues of X A, for Hermitian definite A and X: bounds for the iterations, and estimates for users."""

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
#: `bounds` accepts its estimates of lambda_max and of lambda_min at these relative errors.
BOUND_TOLERANCE = 0.005
LOWER_BOUND_TOLERANCE = 0.1
#: The fewest and the most steps that `bounds` takes.
FEWEST_BOUND_STEPS = 10
MOST_BOUND_STEPS = 300
#: Chebyshev diverges beyond its interval, and gains little from a tight one.
CHEBYSHEV_MARGIN = 1.02


class Ritz(NamedTuple):
    """An estimate of an eigenvalue; a true one lies within `error` of it."""

    value: float
    error: float

    def is_within(self, rtol: float) -> bool:
        """Return whether the relative error is at most `rtol`."""
        return self.error <= rtol * self.value


_EXACTLY_ONE = Ritz(1.0, 0.0)


def _product(operator: Operator, x: Array) -> Array:
    y = np.zeros_like(x)
    operator.add(x, y)
    return y


def _product_and_energy(operator: Operator, x: Array, total: Total, sign: int = 1) -> tuple[Array, float]:
    """Return y = `sign` B x and x^H y, for an operator B. Raise if the second shows that it is not positive."""
    y = np.zeros_like(x)
    energy = sign * total(operator.add(x, y))
    if sign < 0:
        y *= -1
    if not 0 <= energy < math.inf:
        raise BrasError("The operator or its preconditioner is not positive definite, so it has no bounds to find.")
    return y, energy


def _ritz(diagonal: list[float], off_diagonal: list[float], beta: float, index: int) -> Ritz:
    """Return one Ritz value of the Lanczos matrix, counted from the least. `beta` is the next off-diagonal entry."""
    if not off_diagonal:  # older SciPy cannot take this size
        return Ritz(diagonal[0], beta)
    value, vector = scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(index, index))
    return Ritz(float(value[0]), beta * abs(float(vector[-1, 0])))


def lanczos(
    matrix: Operator, inverse: Operator, total: Total, start: Array, *, sign: int = 1
) -> Iterator[tuple[int, Ritz, Ritz]]:
    """Yield the step, and the least and the greatest Ritz value of `sign` X A, as Lanczos proceeds. Collective.

    Late steps are reported ever more rarely, but always the last. There is no reorthogonalisation, whose lack only
    repeats the extreme values.

    Parameters
    ----------
    matrix, inverse
        A and X.
    total
        Sums a number over the ranks.
    start
        The first vector, which is a right-hand side: X is applied to it first.
    sign
        -1 if A is negative definite.
    """
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    r = start
    previous_r = np.zeros_like(start)
    z, energy = _product_and_energy(inverse, r, total)
    beta = math.sqrt(energy)
    next_report = 1

    exhausted = beta == 0
    while not exhausted:
        r = r / beta
        z = z / beta
        w, alpha = _product_and_energy(matrix, z, total, sign)
        w = w - alpha * r - beta * previous_r
        previous_r = r
        r = w
        z, energy = _product_and_energy(inverse, r, total)
        beta = math.sqrt(energy)

        diagonal.append(alpha)
        step = len(diagonal)
        exhausted = beta <= EXHAUSTED * diagonal[0]
        if exhausted or step == next_report:
            next_report += 1 + next_report // 20
            least = _ritz(diagonal, off_diagonal, beta, 0)
            greatest = _ritz(diagonal, off_diagonal, beta, step - 1)
            yield step, least, greatest
        off_diagonal.append(beta)


def power_iteration(matrix: Operator, inverse: Operator, total: Total, start: Array) -> Iterator[Ritz]:
    """Yield the Rayleigh quotient of X A after each step. The arguments are those of `lanczos`. Collective."""
    z, energy = _product_and_energy(inverse, start, total)
    while energy > 0:
        w, quotient = _product_and_energy(matrix, z / math.sqrt(energy), total)
        z, energy = _product_and_energy(inverse, w, total)
        yield Ritz(quotient, math.sqrt(max(energy - quotient**2, 0)))


def _start_in_range(matrix: Operator, inverse: Operator, total: Total, start: Array) -> tuple[Array, int]:
    """Return A X `start`, which is in the range of A, and the sign of A."""
    direction, _ = _product_and_energy(inverse, start, total)
    image = np.zeros_like(start)
    if total(matrix.add(direction, image)) < 0:
        return image, -1
    return image, 1


def bounds(
    matrix: Operator, inverse: Operator, total: Total, start: Array, *, method: str, low_is_one: bool
) -> tuple[float, float]:
    """Return an interval around the spectrum of X A. Collective.

    Parameters
    ----------
    matrix, inverse, total, start
        As for `lanczos`.
    method : {"chebyshev", "richardson"}
        The iteration that needs the interval.
    low_is_one
        Whether the lower end is known to be 1. If not, A may be singular, or definite with either sign.
    """
    sign = 1
    if not low_is_one:
        start, sign = _start_in_range(matrix, inverse, total, start)

    estimates: Iterator[tuple[int, Ritz, Ritz]]
    if low_is_one and method == "richardson":
        quotients = power_iteration(matrix, inverse, total, start)
        estimates = ((step, _EXACTLY_ONE, quotient) for step, quotient in enumerate(quotients, 1))
    else:
        estimates = lanczos(matrix, inverse, total, start, sign=sign)

    low = _EXACTLY_ONE
    high = _EXACTLY_ONE
    for step, least, greatest in estimates:
        high = greatest
        if not low_is_one:
            low = least
        converged = high.is_within(BOUND_TOLERANCE) and low.is_within(LOWER_BOUND_TOLERANCE)
        if (converged and step >= FEWEST_BOUND_STEPS) or step >= MOST_BOUND_STEPS:
            break

    top = max(low.value, high.value + high.error)
    if method == "chebyshev":
        top *= CHEBYSHEV_MARGIN
    if sign < 0:
        return -top, -low.value
    return low.value, top


@dataclass(frozen=True)
class Spectrum:
    """The least and the greatest eigenvalue of a preconditioned operator."""

    lambda_min: float
    lambda_max: float

    @property
    def condition_number(self) -> float:
        """The ratio of the two."""
        return self.lambda_max / self.lambda_min


def _positive_operator(function: Function, matrix: PETSc.Mat, probe: Array) -> tuple[VecOperator, int]:
    """Return a definite function as a positive operator, and the sign that it had on the vector `probe`.

    The operator removes the matrix's null space from its input and its output.
    """
    null_space = matrix.getNullSpace()
    sign = 1

    def apply_signed(x: PETSc.Vec, y: PETSc.Vec) -> None:
        if null_space:
            null_space.remove(x)
        function(x, y)
        y.scale(sign)
        if null_space:
            null_space.remove(y)

    operator = VecOperator(apply_signed, matrix)
    energy = matrix.comm.tompi4py().allreduce(operator.add(probe, np.zeros_like(probe)))
    if energy < 0:
        sign = -1  # which apply_signed sees from now on
    return operator, sign


def _check_hermitian(a: VecOperator, x: VecOperator, v: Array, xv: Array, axv: Array, total: Callable) -> None:
    """Raise unless (X v, A X w) = (A X v, X w) = (X A X v, w) for a second vector w, as for Hermitian A and X.

    Lanczos would return numbers all the same.
    """
    xaxv = _product(x, axv)
    w = np.roll(v, 1) * np.abs(v)
    xw = _product(x, w)
    axw = _product(a, xw)

    products = [total(np.vdot(xv, axw)), total(np.vdot(axv, xw)), total(np.vdot(xaxv, w))]
    scale = np.sqrt(abs(total(np.vdot(xv, axv)) * total(np.vdot(xw, axw))))
    if not np.abs(np.diff(products)).max() <= 1e-6 * scale:
        raise BrasError(
            "The operator or its preconditioner is not symmetric, or varies from one application to the next. "
            "Use a symmetric preconditioner, and solve any inner systems exactly."
        )


def _converged_spectrum(estimates: Iterator[tuple[int, Ritz, Ritz]], rtol: float, max_it: int) -> Spectrum:
    """Follow Lanczos until both ends have converged or its Krylov space is exhausted."""
    # An end stays converged: the copies that Lanczos later makes of it raise its error estimate, not its error.
    least_converged = False
    greatest_converged = False
    for step, least, greatest in estimates:
        if least.value <= 0:
            raise BrasError("The operator is singular or indefinite. If it has a null space, set that on it.")

        if step >= FEWEST_STEPS:
            least_converged |= least.is_within(rtol)
            greatest_converged |= greatest.is_within(rtol)
        if least_converged and greatest_converged:
            return Spectrum(least.value, greatest.value)
        if step >= max_it:
            raise BrasError(f"Lanczos has not settled after {step} steps. Raise max_it or rtol.")
    return Spectrum(least.value, greatest.value)


def extreme_eigenvalues(
    matrix: PETSc.Mat, preconditioner: PETSc.PC | PETSc.Mat, *, rtol: float = 1e-3, max_it: int = 20_000
) -> Spectrum:
    """Estimate the least and the greatest eigenvalue of a preconditioned operator X A, by Lanczos.

    A and X must be symmetric (Hermitian), and definite with the same sign. A null space that is set on A is left out.

    Collective.

    Parameters
    ----------
    matrix
        A, of any type. For a Schur complement, give the operator of the Schur split, with split 0 solved exactly.
    preconditioner
        A PC that applies X, or X itself as a Mat.
    rtol
        Each result is within this relative distance of an eigenvalue.
    max_it
        The number of Lanczos steps after which to give up.

    Returns
    -------
    Spectrum
        It has the attributes ``lambda_min``, ``lambda_max`` and ``condition_number``.

    Raises
    ------
    BrasError
        On every rank, if an argument is not of these types or the PC is ``eisenstat``; if A or X proves not to be
        symmetric or definite, or their signs differ; or if `max_it` steps are not enough.

    Examples
    --------
    >>> ksp.setUp()
    >>> spectrum = petsc_bras.extreme_eigenvalues(matrix, ksp.pc)
    >>> print(spectrum.lambda_min, spectrum.lambda_max, spectrum.condition_number)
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
    a, a_sign = _positive_operator(matrix.mult, matrix, noise)
    x, x_sign = _positive_operator(apply, matrix, noise)
    try:
        if a_sign != x_sign:
            raise BrasError("The operator and its preconditioner have opposite signs. Negate one of them.")

        x_noise = _product(x, noise)
        start = _product(a, x_noise)  # in A's range, and the same however A's rows are scaled
        _check_hermitian(a, x, noise, x_noise, start, comm.allreduce)
        return _converged_spectrum(lanczos(a, x, comm.allreduce, start), rtol, max_it)
    finally:
        a.destroy()
        x.destroy()
