"""The complete factor of a reduced system, as a preconditioner."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..core.errors import BrasError, together
from ..core.probe import noise
from ..native.fronts import Piece
from ..native.kernels import Array
from ..native.plugin import EPSILON
from ..reduce.base import ReducedSystem
from .base import Analysis, Cost, Factor
from .costs import on_worst_rank
from .factor import budget, forecast
from .factor.analysis import PatternAnalysis, Plan
from .factor.dense import DenseInterface
from .factor.forecast import Method
from .factor.interface import InterfaceSolver
from .factor.iterative import IterativeInterface
from .factor.multifrontal import MultifrontalFactor, UnusablePivot
from .factor.package import HAS_MUMPS, PackageInterface, PackageOptions

#: Before the graph is known, the whole of a factor is taken to cost at least this many times the graph.
LEAST_COST_IN_GRAPHS = 3
#: A factor that magnifies a random vector by more than this, in the scale of the diagonal, is a singular matrix's.
SINGULAR_GROWTH = 1 / (1000 * EPSILON)


class DirectFactor(Factor):
    """Cholesky or LU factor of a reduced system. One object serves a sparsity pattern, through all its values.

    Parameters
    ----------
    memory_limit
        The bytes that the selector allows. Of the methods for the interface, one that is within them is preferred.
    """

    def __init__(self, system: ReducedSystem, options: PackageOptions, memory_limit: float) -> None:
        self._system = system
        self._options = options
        self._limit = memory_limit
        self._comm = system.reduced.comm
        #: The numbering of the reduced system that it was made for.
        self.numbering = system.reduced
        #: What to add to a singular matrix, so that it can be factorised.
        self.pins: Sequence[Piece] = ()
        self._nullity = 0

        self.analysis = PatternAnalysis(system, memory_limit)
        self._factor: MultifrontalFactor | None = None
        self._ordering = ""
        #: The solvers of the interface that are not to be used, such as one that has failed.
        self.excluded: set[Method] = set()
        self._has_met_bad_pivot = False
        #: The method of the last set-up, and whether pivoting might mend what went wrong with it.
        self._method = Method.LOCAL
        self._may_need_pivoting = False

    def pin(self, pins: Sequence[Piece], nullity: int) -> None:
        """Set the `pins` of a matrix with so many null vectors. A factor for another number of them is dropped."""
        if nullity != self._nullity:
            self.destroy()
        self.pins = pins
        self._nullity = nullity

    @property
    def _needs_pivoting(self) -> bool:
        return self._has_met_bad_pivot or getattr(self._system, "needs_pivoting", False)

    def _methods(self) -> list[Method]:
        """Return the methods that the settings and the failures so far allow."""
        is_chosen = self._options.names_a_package
        if self._needs_pivoting or (is_chosen and self._comm.size == 1):
            return [Method.WHOLE_PACKAGE]
        if not self.analysis.interface.total:
            return [Method.LOCAL]
        if is_chosen:
            return [Method.PACKAGE]
        methods = [Method.DENSE, Method.PACKAGE]
        if self._system.is_hermitian:
            methods.append(Method.ITERATION)
        return [method for method in methods if method not in self.excluded]

    def _choose(self, *, after_dissection: bool = False) -> tuple[Method, Cost]:
        """Return the best method and its cost. That includes the one iteration which a solve still takes."""
        analysis = self.analysis
        triangles = 1 if self._system.is_hermitian else 2
        choices = []
        for method in self._methods():
            costs = analysis.costs.by_package if method is Method.WHOLE_PACKAGE else analysis.costs.ours
            local = costs[triangles]
            if after_dissection:
                local = forecast.after_dissection(local)
            interface = forecast.interface(method, analysis.interface, triangles, has_mumps=HAS_MUMPS)
            choices.append((method, forecast.total(local, interface, Cost(0, self.iteration_cost))))
        return forecast.best(choices, self._limit)

    def predict(self, iterations: float) -> Cost | None:
        if not self.analysis.orderings:
            return None
        return self._choose()[1]

    def next_analysis(self) -> Analysis | None:
        analysis = self.analysis
        if analysis.graph is None:
            time, solve, memory = analysis.graph_cost
            return Analysis(LEAST_COST_IN_GRAPHS * time, Cost(0, solve + self.iteration_cost), memory)

        ordering = analysis.next_ordering_cost()
        if ordering is None:
            return None
        _, expected = self._choose(after_dissection=bool(analysis.orderings))
        return Analysis(ordering.set_up, expected, ordering.memory)

    def analyse(self) -> None:
        self.analysis.advance()
        budget.return_freed_memory()
        if not self.is_set_up:
            budget.hold(self, self.analysis.kept_bytes)

    def memory_of_others(self) -> float:
        return on_worst_rank(self._comm, budget.held_by_others(self))[0]

    def _interface_solver(self, method: Method, dofs: Array, row_lengths: Array) -> InterfaceSolver | None:
        numbering = self._system.reduced
        if method is Method.LOCAL:
            return None
        if method is Method.DENSE:
            return DenseInterface(numbering, dofs)
        if method is Method.ITERATION:
            return IterativeInterface(numbering, dofs)
        return PackageInterface(numbering, dofs, row_lengths, self._options, needs_pivoting=self._needs_pivoting)

    def _new_factor(self, method: Method, plan: Plan) -> MultifrontalFactor:
        graph = self.analysis.graph
        assert graph is not None
        fronts = plan.fronts
        with together(self._comm):
            row_lengths = np.full(graph.interface, graph.interface)
            if method is Method.WHOLE_PACKAGE:
                fronts = graph.without_elimination(fronts)
                row_lengths = graph.row_lengths(fronts)
        interface = self._interface_solver(method, plan.dofs[fronts.private :], row_lengths)
        return MultifrontalFactor(self._system.reduced, fronts, plan.dofs, interface)

    def set_up(self) -> None:
        plan = self.analysis.plan
        assert plan is not None
        self.destroy()
        self._method, cost = self._choose()
        self._may_need_pivoting = False
        try:
            self._factor = self._new_factor(self._method, plan)
            with together(self._comm):
                pieces = [*self._system.pieces(), *self.pins]
            budget.return_freed_memory()
            self._factor.factorise(pieces, hermitian=self._system.is_hermitian)
            del pieces
            self._check_regular(self._factor)
        except BaseException as error:
            self._may_need_pivoting = isinstance(error, UnusablePivot)
            self.destroy()
            raise

        self._ordering = plan.ordering
        self._may_need_pivoting = True  # if it proves inaccurate
        self.is_set_up = True
        budget.return_freed_memory()
        budget.hold(self, cost.memory - self.analysis.work_bytes)

    def _check_regular(self, factor: MultifrontalFactor) -> None:
        """Raise if the factor is that of a singular matrix, whose zero pivot rounding has hidden."""
        with together(self._comm):
            root = np.sqrt(self._system.reduced_diagonal())
            load = root * noise(len(root), self._comm.rank)
            solution = np.zeros_like(load)
        factor.add(load, solution)

        solution *= root
        square = self._comm.allreduce(np.vdot(solution, solution).real)
        if not square <= SINGULAR_GROWTH**2 * self._system.reduced.global_size:
            raise BrasError("the matrix is singular")

    def find_alternative(self) -> bool:
        if self._method is Method.ITERATION:
            self.excluded.add(Method.ITERATION)
            return True
        if self._may_need_pivoting and HAS_MUMPS and not self._needs_pivoting and not self._options.names_a_package:
            self._has_met_bad_pivot = True
            return True
        return False

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        assert self._factor is not None
        self._factor.add(r, y, adjoint=adjoint)

    def describe(self) -> str:
        assert self._factor is not None
        text = f"{self._ordering} ordering"
        size = self._factor.total_bytes()
        if size is not None:
            text += f", {size / 1e6:.3g} MB"
        if self._factor.interface is not None:
            text += f"; {self._factor.interface.describe()}"
        if self._needs_pivoting:
            text += ", with pivoting"
        return text

    def inner(self) -> PETSc.PC | None:
        if self._factor is None or self._factor.interface is None:
            return None
        return self._factor.interface.inner()

    def destroy(self) -> None:
        super().destroy()
        if self._factor is not None:
            self._factor.destroy()
        self._factor = None
        budget.hold(self, self.analysis.kept_bytes)
