"""FGMRES on an operator that is not the sum of its cells, with a solve on the cells as its preconditioner."""

import math

import numpy as np
from petsc4py import PETSc

from ..core.inner import destroy
from ..native.kernels import Array
from ..native.plugin import SCALAR
from ..reduce.base import Values
from .pipeline import Pipeline
from .refinement import TIGHTEST_PASS, Outcome

RESTART = 50
MOST_ITERATIONS = 500
#: The tightest tolerance of a solve on the cells. They are only a preconditioner.
TIGHTEST_INNER = 1e-4


class FlexibleKrylov:
    """FGMRES on the balanced rows of the operator. Its target is a relative tolerance. Collective throughout.

    It is also the Python context of its KSP's matrix and PC.

    Parameters
    ----------
    cells
        The pipeline that solves for the sum of the cells.
    trace_ksp
        The KSP in that pipeline, whose tolerance the user has set.
    """

    def __init__(self, cells: Pipeline[float], values: Values, trace_ksp: PETSc.KSP) -> None:
        self._cells = cells
        self._values = values
        self._trace_ksp = trace_ksp
        operator = cells.operator.matrix
        self.load = np.zeros(operator.getLocalSize()[0], SCALAR)
        self.last_cost = 0.0

        self._matrix = PETSc.Mat().createPython(operator.getSizes(), self, comm=operator.comm).setUp()
        self._x, self._b = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(operator.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        self._ksp.setGMRESRestart(RESTART)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(self)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._scale * self._cells.operator.times(x.array_r, adjoint=self._adjoint)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Make one pass through the cells' pipeline, without a check of its result."""
        cells = self._cells
        residual = x.array_r / self._scale
        cells.reduction.reduce(residual, cells.krylov.load, adjoint=self._adjoint)
        outcome = cells.krylov.solve(max(self._trace_ksp.rtol, TIGHTEST_INNER), None, adjoint=self._adjoint)
        y.zeroEntries()
        cells.recover(residual, cells.krylov.solution(), y.array, adjoint=self._adjoint)
        if outcome is Outcome.FAILED:
            y.set(math.inf)

    def goal(self, target: float) -> None:
        """Return None: the operator is indefinite, so it has no energy norm to project in."""
        return None

    def solve(self, target: float, start: float | None, *, adjoint: bool) -> Outcome:
        self._adjoint = adjoint
        fields = self._values.fields
        self._scale = fields.spread(self._values.sizes[adjoint].rows[[*fields.names]])
        self._b.array[:] = self._scale * self.load

        self._ksp.setTolerances(rtol=max(target, TIGHTEST_PASS), max_it=MOST_ITERATIONS)
        self._ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._ksp.solve(self._b, self._x)
        return Outcome.of(self._ksp)

    @property
    def has_run_out(self) -> bool:
        """Whether the last solve has ended for lack of iterations."""
        return self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT

    def solution(self) -> Array:
        return self._x.array_r

    def residual(self) -> None:
        return None

    def release(self) -> None:
        """Destroy its PETSc objects. PETSc itself would call a method named `destroy`."""
        destroy(self._ksp, self._matrix, self._x, self._b)
