"""The complete factor of a reduced system, as a preconditioner."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..core.errors import BrasError, together
from ..core.probe import noise
from ..native.fronts import Fronts, Piece
from ..native.kernels import Array, kernels, triangle
from ..native.plugin import EPSILON, SCALAR
from ..reduce.base import ReducedSystem
from . import costs
from .base import Analysis, Cost, Preconditioner
from .costs import FactorCounts
from .factor.interface import HAS_MUMPS, PackageOptions
from .factor.multifrontal import MultifrontalFactor
from .factor.supervariables import DISSECTION, MINIMUM_DEGREE, Supervariables

#: An ordering is not counted to its end if its factor alone is this many times the memory limit.
FAR_OVER_LIMIT = 3
#: Before the graph is known, the whole of a factor is taken to cost at least this many times the graph.
LEAST_COST_IN_GRAPHS = 3
#: A factor that magnifies a random vector by more than this, in the scale of the diagonal, is a singular matrix's.
SINGULAR_GROWTH = 1 / (1000 * EPSILON)


class _Plan(NamedTuple):
    """The symbolic factor under one ordering."""

    ordering: str
    fronts: Fronts
    dofs: Array


def _cell_entries(indices: Sequence[Array]) -> int:
    """Return the entries of the triangles of the cells whose DOFs are `indices`."""
    return sum(len(index) * kernels.lanes * triangle(index.shape[1]) for index in indices)


def count_factor(fronts: Fronts, indices: Sequence[Array]) -> FactorCounts:
    """Return the exact counts of a symbolic factor of the cells whose DOFs are `indices`."""
    cell_entries = _cell_entries(indices)
    below = fronts.below.astype(float)
    whole = below + fronts.pivots
    return FactorCounts(
        entries=fronts.entries,
        fronts=len(whole),
        front_entries=float(whole @ whole) / 2 + cell_entries,
        updates=float(np.sum(whole**3 - below**3)) / 6,
        work_space=fronts.stack + fronts.widest**2 + cell_entries,
    )


class DirectFactor(Preconditioner):
    """Cholesky or LU factor of a reduced system. One object serves a sparsity pattern, through all its values.

    The analysis has three stages, each of which predicts the cost better: the graph, an ordering by minimum degree,
    and an ordering by nested dissection.

    Parameters
    ----------
    memory_limit
        The bytes that the selector allows. An ordering that is far over them is stopped early.
    """

    name = "factor"
    is_direct = True

    def __init__(self, system: ReducedSystem, options: PackageOptions, memory_limit: float) -> None:
        self._system = system
        self._options = options
        self._limit = memory_limit
        self._comm = system.reduced.comm
        #: What to add to a singular matrix, so that it can be factorised.
        self.pins: Sequence[Piece] = ()

        indices = sum(index.size for index in system.indices())
        least_solve = costs.least_substitution(system.reduced.size, _cell_entries(system.indices()))
        self._graph_cost, self._least_solve = costs.on_worst_rank(self._comm, costs.graph(indices), least_solve)
        self._graph: Supervariables | None = None
        self._ordering_costs: dict[str, float] = {}
        self._tried: set[str] = set()
        self._plan: _Plan | None = None
        #: By the number of triangles. They are estimates until there is a plan.
        self._costs: dict[int, Cost] = {}
        self._factor: MultifrontalFactor | None = None
        self._factor_ordering = ""

    def _factor_cost(self) -> Cost:
        return self._costs[1 if self._system.is_hermitian else 2]

    def _with_product(self, cost: Cost) -> Cost:
        """Add the one iteration that a solve with the factor still takes, and for which its owner sets the cost."""
        return cost._replace(solve=cost.solve + self.iteration_cost)

    def predict(self, iterations: float) -> Cost | None:
        if not self._tried:
            return None
        return self._with_product(self._factor_cost())

    def _next_ordering(self) -> str:
        if self._tried or FAR_OVER_LIMIT * self._factor_cost().memory > self._limit:
            return DISSECTION
        return MINIMUM_DEGREE

    def next_analysis(self) -> Analysis | None:
        if self._graph is None:
            return Analysis(LEAST_COST_IN_GRAPHS * self._graph_cost, self._with_product(Cost(0, self._least_solve)))
        if DISSECTION in self._tried:
            return None

        expected = self._factor_cost()
        if self._tried:
            expected = costs.after_dissection(expected)
        return Analysis(self._ordering_costs[self._next_ordering()], self._with_product(expected))

    def analyse(self) -> None:
        if self._graph is None:
            self._find_graph()
        else:
            self._order(self._graph, self._next_ordering())

    def _on_worst_rank(self, cost: Cost) -> Cost:
        return Cost(*costs.on_worst_rank(self._comm, *cost))

    def _find_graph(self) -> None:
        graph = Supervariables(self._system.reduced, self._system.indices())
        with together(self._comm):
            counts = graph.estimate()

        self._costs = {triangles: self._on_worst_rank(costs.factor(counts, triangles)) for triangles in (1, 2)}
        for name in (MINIMUM_DEGREE, DISSECTION):
            cost = costs.ordering(graph.vertices, graph.edges, dissection=name != MINIMUM_DEGREE)
            (self._ordering_costs[name],) = costs.on_worst_rank(self._comm, cost)
        self._graph = graph

    def _costs_of(self, fronts: Fronts, counts: FactorCounts, interface_size: int) -> dict[int, Cost]:
        found = {}
        for triangles in (1, 2):
            cost = costs.factor(counts, triangles)
            if interface_size:
                own = fronts.size - fronts.private
                more = costs.interface_factor(own, interface_size, self._comm.size, triangles, distributed=HAS_MUMPS)
                cost = Cost(*np.add(cost, more))
            found[triangles] = self._on_worst_rank(cost)
        return found

    def _order(self, graph: Supervariables, name: str) -> None:
        """Order the graph, and keep the plan that results unless the last one solves faster."""
        too_large = FAR_OVER_LIMIT * self._limit
        with together(self._comm):
            fronts = graph.fronts(name, too_large / SCALAR.itemsize)
            if fronts is not None:
                counts = count_factor(fronts, self._system.indices())

        if self._comm.allreduce(fronts is None):
            if self._plan is None:
                self._costs = {triangles: cost._replace(memory=too_large) for triangles, cost in self._costs.items()}
        else:
            assert fronts is not None
            found = self._costs_of(fronts, counts, self._comm.allreduce(graph.owned_interface))
            if self._plan is None or found[1].solve < self._costs[1].solve:
                self._plan = self._make_plan(graph, name, fronts)
                self._costs = found
        self._tried.add(name)

    def _make_plan(self, graph: Supervariables, name: str, fronts: Fronts) -> _Plan:
        with together(self._comm):
            if self._options.names_a_package and self._comm.size == 1:
                fronts = graph.without_elimination(fronts)
            dofs = graph.dofs(fronts)
        return _Plan(name, fronts, dofs)

    def set_up(self) -> None:
        assert self._plan is not None
        self.destroy()
        self._factor = MultifrontalFactor(self._system.reduced, self._plan.fronts, self._plan.dofs)
        try:
            with together(self._comm):
                pieces = [*self._system.pieces(), *self.pins]
            self._factor.factorise(pieces, self._options, hermitian=self._system.is_hermitian)
            del pieces
            self._check_regular(self._factor)
        except BaseException:
            self.destroy()
            raise
        self._factor_ordering = self._plan.ordering
        self.is_set_up = True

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

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        assert self._factor is not None
        self._factor.add(r, y, adjoint=adjoint)

    def describe(self) -> str:
        assert self._factor is not None
        text = f"{self._factor_ordering} ordering"
        size = self._factor.total_bytes()
        if size is not None:
            text += f", {size / 1e6:.3g} MB"
        if self._factor.interface is not None:
            text += f"; PETSc factorises {self._factor.interface.numbering.global_size} of its DOFs"
        return text

    def inner(self) -> PETSc.PC | None:
        if self._factor is None or self._factor.interface is None:
            return None
        return self._factor.interface.pc

    def destroy(self) -> None:
        if self._factor is not None:
            self._factor.destroy()
        self._factor = None
        self.is_set_up = False
