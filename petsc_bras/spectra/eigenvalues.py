"""The extreme eigenvalues of a preconditioned operator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..algebra.operators import Function, VecOperator
from ..algebra.spectrum import lanczos
from ..errors import BrasError
from ..native.kernels import Array
from ..native.plugin import SCALAR

#: Before this many steps, an end of the spectrum that holds few eigenvalues may not have shown itself.
FEWEST_STEPS = 20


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
