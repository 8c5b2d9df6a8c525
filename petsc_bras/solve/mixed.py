"""The solver of a whole system by hybridisation or static condensation: the pipeline with PETSc's iterations."""

import functools
from collections.abc import Callable

import numpy as np

from ..core.fields import Norms, RowFields
from ..core.inner import destroy
from ..core.probe import MISMATCH_LIMIT
from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..native.plugin import SCALAR
from ..precond import costs
from ..precond.base import Preconditioner
from ..precond.direct import DirectFactor
from ..precond.smoothers import product_cost
from ..reduce.null_spaces import orthonormal, pins
from ..reduce.reductions import WholeReduction
from ..reduce.unreduced import Unreduced
from .flexible import FlexibleKrylov
from .guess import HistorySettings, InitialGuess, ReducedMatrix
from .mixed_convergence import MixedTest, field_norms
from .petsc_krylov import PetscKrylov
from .pipeline import Pipeline
from .refinement import Outcome
from .selector import FactorPolicy, Selector
from .statistics import SolveStatistics
from .trace_ksp import TraceKSP

#: Returns the iterative preconditioners of a reduced system, and the one to start with unless that is the first.
IterativeMethods = Callable[[], tuple[list[Preconditioner], Preconditioner | None]]


def _make_selector(
    system: WholeReduction,
    methods: IterativeMethods,
    null: Array | None,
    factor: DirectFactor,
    policy: FactorPolicy,
    statistics: SolveStatistics,
) -> Selector:
    """Return the selector among the iterative methods and the factor. Collective."""
    if null is None:
        factor.pin([], 0)
    else:
        factor.pin([pins(system.reduced, system.ghosted_diagonal(), null)], len(null))
    (factor.iteration_cost,) = costs.on_worst_rank(system.reduced.comm, product_cost(system))
    iterative, first = methods()
    return Selector(iterative, factor, policy, statistics, first=first)


class MixedSolver:
    """Solver for one whole system. Make a new one when the operator changes. Collective throughout.

    If the cells match the operator, it iterates on their reduced system. Otherwise they precondition FGMRES on the
    operator.

    Parameters
    ----------
    factor
        It stays the caller's, and may be that of earlier values.
    null
        What `null_traces` returns.
    mismatch
        The relative difference between the cells and the operator.
    """

    def __init__(
        self,
        operator: TrueOperator,
        system: WholeReduction,
        traces: TraceKSP,
        methods: IterativeMethods,
        factor: DirectFactor,
        policy: FactorPolicy,
        statistics: SolveStatistics,
        history: HistorySettings,
        *,
        null: dict[bool, Array],
        mismatch: float,
    ) -> None:
        self.operator = operator
        self.system = system
        self.mismatch = mismatch

        make_selector = functools.partial(_make_selector, system, methods, null.get(False), factor, policy, statistics)
        self.krylov = PetscKrylov(traces, system, null, make_selector)
        matrix = ReducedMatrix(
            add_product=self.krylov.add_product,
            product_cost=self.krylov.product_cost,
            is_hermitian=system.is_hermitian,
            fields=RowFields(),
            diagonal=self.krylov.diagonal,
            on=operator.matrix,
        )
        self.guess = InitialGuess(matrix, history)
        self._pipeline: Pipeline[float] = Pipeline(operator, system, self.guess, self.krylov)
        self.flexible: FlexibleKrylov | None = None
        if mismatch > MISMATCH_LIMIT:
            self.flexible = FlexibleKrylov(self._pipeline, system.values, traces.ksp)
            self._pipeline = Pipeline(operator, Unreduced(operator), self.guess, self.flexible)
        else:
            self._find_unreachable(null)

    def _find_unreachable(self, null: dict[bool, Array]) -> None:
        """Recover the whole system's null vectors from those of the traces, and give them to the operator."""
        system = self.system
        for adjoint, traces in null.items():
            vectors = np.zeros((len(traces), system.numbering.size), SCALAR)
            for vector, y in zip(vectors, traces, strict=True):
                no_load = np.zeros_like(vector)
                system.reduce(no_load, self.krylov.load, adjoint=adjoint)
                system.recover(no_load, np.append(y, 0), vector, adjoint=adjoint)
            self.operator.unreachable[not adjoint] = orthonormal(vectors, system.numbering.comm)

    @property
    def tolerance(self) -> float:
        """The relative tolerance of the whole system, which is that of the trace KSP."""
        return self.krylov.traces.ksp.rtol

    def norms(self, x: Array, *, adjoint: bool) -> Norms:
        """Return each field's norms over its unconstrained rows. `times_root` is the size of the terms of A x."""
        return field_norms(self.system, self.operator, x, adjoint=adjoint)

    def solve(self, b: Array, x: Array, *, adjoint: bool, has_changed: Callable[[], bool] | None) -> Outcome:
        """Set x to the solution of least norm, for the part of b that lies in the operator's range."""
        operator = self.operator
        b = operator.consistent(b, adjoint=adjoint)
        x.fill(0)

        self.krylov.start_solve()

        def make_test() -> MixedTest:
            return MixedTest(operator, self.system, b, self.tolerance, mismatch=self.mismatch, adjoint=adjoint)

        outcome = self._pipeline.solve(b, x, b, make_test, adjoint=adjoint, has_changed=has_changed)
        self.krylov.finish_solve(self.guess.effect)

        if operator.unreachable:  # The null space is what the adjoint cannot reach.
            x[:] = operator.consistent(x, adjoint=not adjoint)
        return outcome

    def destroy(self) -> None:
        if self.flexible is not None:
            self.flexible.release()
        destroy(self.krylov, self.operator)
