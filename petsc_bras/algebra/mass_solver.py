"""Solve with an operator through its element matrices, and check that they really are that operator."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..native.kernels import Array
from ..native.plugin import SCALAR
from . import iteration, spectrum
from .cellwise import CellSystem
from .operators import Operator, Total, VecOperator

#: An estimate of lambda_max is accepted at this relative error, within these numbers of steps.
BOUND_TOLERANCE, FEWEST_STEPS, MOST_STEPS = 0.005, 10, 300
#: Chebyshev diverges beyond its interval, and gains little from a tight one.
CHEBYSHEV_MARGIN = 1.02


def _signs(size: int, comm: MPI.Intracomm) -> Array:
    """Seeded random numbers of either sign, between 0.5 and 1 in size."""
    values = np.random.default_rng(comm.rank).random(size) - 0.5
    values += np.copysign(0.5, values)
    return values.astype(SCALAR, copy=False)


class MassSolver:
    """Iterates with `mass` and `inverse`: on the skeleton of `cells`, or without it on the whole operator.

    Collective.
    """

    def __init__(self, operator: PETSc.Mat, cells: CellSystem | None, mass: Operator, inverse: Operator) -> None:
        self._operator, self._cells, self._mass, self._inverse = operator, cells, mass, inverse
        self._comm = operator.comm.tompi4py()
        self._size = operator.getLocalSize()[0] if cells is None else cells.size
        self._work = iteration.Iteration(self._size)
        self._rhs = np.zeros(0)
        #: The operator's diagonal on its constrained rows.
        self.fixed_diagonal: Array | float = 1.0
        #: The interval that holds the spectrum of X M; CG needs none.
        self.bounds: tuple[float, float] | None = None

    def _load(self, b: Array) -> None:
        self._rhs = b
        if self._cells is None:
            self._work.r[: self._size] = b
        else:
            self._cells.condense(b, self._work.r)

    def _recover(self, y: Array, x: Array) -> None:
        if self._cells is None:
            x += y[: self._size]
        else:
            self._cells.recover(self._rhs, y, x)
            fixed = self._cells.layout.numbering.fixed
            x[fixed] += self._rhs[fixed] / self.fixed_diagonal

    def mismatch(self) -> float:
        """The largest relative difference, row by row, between the cells and the operator on a random vector."""
        assert self._cells is not None
        # This is the set-up's peak of memory, so it works in place.
        cells, r, (y, outer_root) = self._cells, self._work.r, self._work.scratch()
        kept, fixed = cells.layout.kept, cells.layout.numbering.fixed
        x = self._operator.createVecRight()
        x.array[:] = _signs(len(cells.diagonal), self._comm)
        root = cells.diagonal.copy()
        root[fixed] = np.abs(self.fixed_diagonal)
        np.sqrt(root, out=root)
        x.array[:] /= root
        y[: self._size], outer_root[: self._size] = x.array_r[kept], root[kept]
        b = x.duplicate()
        self._operator.mult(x, b)
        b.scale(-1)
        self._load(b.array_r)
        self._mass.add(y, r)
        r[: self._size] /= outer_root[: self._size]
        outer = np.abs(r, out=r).real.max(initial=0)
        # Recovering the eliminated DOFs for -b must cancel those of x, as accurately as the cells' conditioning allows.
        error = x.array
        y *= -1
        if cells.layout.skeleton is cells.layout.numbering:
            y[fixed] = 0
        self._recover(y, error)
        error *= root
        inner = np.abs(error, out=error).real.max(initial=0) / cells.growth
        self._rhs = np.zeros(0)
        x.destroy()
        b.destroy()
        return self._comm.allreduce(float(np.nan_to_num(np.maximum(outer, inner), nan=np.inf)), op=MPI.MAX)

    def find_bounds(self, method: str, total: Total) -> None:
        """Set `bounds` for "chebyshev" or "richardson". The lower end is 1 if X was made from the operator itself."""
        start = np.zeros_like(self._work.r)
        start[: self._size] = _signs(self._size, self._comm)
        if self._cells is not None:
            start[: self._size] *= np.sqrt(self._cells.diagonal[self._cells.layout.kept])
        operands = self._mass, self._inverse, total, start
        one = spectrum.Ritz(1.0, 0.0)
        estimates: Iterator[tuple[int, spectrum.Ritz, spectrum.Ritz]] = spectrum.lanczos(*operands)
        if self._cells is not None:
            powers = enumerate(spectrum.power_iteration(*operands), 1)
            highs = powers if method == "richardson" else ((step, high) for step, _, high in estimates)
            estimates = ((step, one, high) for step, high in highs)
        low = high = one
        for step, low, high in estimates:
            settled = high.error <= BOUND_TOLERANCE * high.value and low.error <= 0.1 * low.value
            if step >= (FEWEST_STEPS if settled else MOST_STEPS):
                break
        margin = CHEBYSHEV_MARGIN if method == "chebyshev" else 1.0
        self.bounds = low.value, max(low.value, high.value + high.error) * margin

    def steps(self, b: Array, method: str, total: Total) -> Iterator[float]:
        """Iterate from zero, yielding this rank's share of the squared residual norm. b must outlive the solve."""
        self._load(b)
        recurrence = None
        if method != "cg":
            assert self.bounds is not None
            recurrence = (iteration.chebyshev if method == "chebyshev" else iteration.richardson)(*self.bounds)
        return self._work.steps(self._mass, self._inverse, total, recurrence)

    def add_solution(self, x: Array) -> None:
        """x += the present iterate."""
        self._recover(self._work.solution(), x)

    def destroy(self) -> None:
        for operator in (self._mass, self._inverse):
            if isinstance(operator, VecOperator):
                operator.destroy()
