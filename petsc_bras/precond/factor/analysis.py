"""The analysis of a sparsity pattern for a factor. It has three stages, each of which predicts the cost better.

The first finds the graph, the second orders it by minimum degree, and the third by nested dissection.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...core.errors import together
from ...native.fronts import Fronts
from ...native.kernels import Array, kernels, triangle
from ...native.plugin import SCALAR
from ...reduce.base import ReducedSystem
from ..base import Cost
from ..costs import on_worst_rank
from . import forecast
from .forecast import FactorCounts, GraphCounts, InterfaceCounts
from .supervariables import DISSECTION, MINIMUM_DEGREE, Supervariables

#: An ordering is not counted to its end if its factor alone is this many times the memory limit.
FAR_OVER_LIMIT = 3


class Plan(NamedTuple):
    """The symbolic factor under one ordering."""

    ordering: str
    fronts: Fronts
    #: The local DOFs in the order of their elimination.
    dofs: Array
    counts: FactorCounts


class LocalCosts(NamedTuple):
    """The predicted cost of the worst rank's own part, for a matrix with one triangle or with two."""

    ours: dict[int, Cost]
    by_package: dict[int, Cost]


def count_factor(fronts: Fronts) -> FactorCounts:
    """Return the exact counts of a symbolic factor."""
    below = fronts.below.astype(float)
    whole = below + fronts.pivots
    return FactorCounts(
        entries=fronts.entries,
        fronts=len(whole),
        front_rows=float(below.sum()),
        front_entries=float(whole @ whole) / 2,
        updates=float(np.sum(whole**3 - below**3)) / 6,
        work_space=fronts.stack + fronts.widest**2,
    )


class PatternAnalysis:
    """What is known so far of the factor of one sparsity pattern. Collective throughout.

    All ranks agree on the costs. If a stage fails on one rank, all raise BrasError.
    """

    def __init__(self, system: ReducedSystem, memory_limit: float) -> None:
        self._system = system
        self._limit = memory_limit
        self._comm = system.reduced.comm

        indices = system.indices()
        self.size = GraphCounts(
            rows=system.reduced.total,
            indices=sum(index.size for index in indices),
            cell_entries=sum(len(index) * kernels.lanes * triangle(index.shape[1]) for index in indices),
        )
        #: The cost of the first stage, and as its `solve` a low estimate of a substitution.
        self.graph_cost = self._on_worst_rank(
            forecast.graph_analysis(self.size)._replace(solve=forecast.least_substitution(self.size))
        )

        self.graph: Supervariables | None = None
        self.interface = InterfaceCounts(self._comm.size, 0, 0, 0)
        #: Estimates until there is a plan.
        self.costs = LocalCosts({}, {})
        self.plan: Plan | None = None
        self._ordering_costs: dict[str, Cost] = {}
        #: The orderings that have been tried.
        self.orderings: set[str] = set()

    def _on_worst_rank(self, cost: Cost) -> Cost:
        return Cost(*on_worst_rank(self._comm, *cost))

    def _costs_of(self, counts: FactorCounts) -> LocalCosts:
        costs = LocalCosts({}, {})
        for triangles in (1, 2):
            ours = forecast.local_factor(self.size, counts, triangles)
            costs.ours[triangles] = self._on_worst_rank(ours)
            costs.by_package[triangles] = self._on_worst_rank(forecast.by_package(ours, self.size, counts, triangles))
        return costs

    @property
    def kept_bytes(self) -> float:
        """The memory that the analysis holds on this rank."""
        return forecast.analysis_bytes(self.size, None if self.plan is None else self.plan.counts)

    @property
    def work_bytes(self) -> float:
        """The memory that a factorisation frees again on this rank, at least. There must be a plan."""
        assert self.plan is not None
        return SCALAR.itemsize * (self.plan.counts.work_space + self.size.cell_entries)

    def _next_ordering(self) -> str:
        if self.orderings or FAR_OVER_LIMIT * self.costs.ours[1].memory > self._limit:
            return DISSECTION
        return MINIMUM_DEGREE

    def next_ordering_cost(self) -> Cost | None:
        """Return the cost of the next ordering, or None if the best has been tried. The graph must have been found."""
        if DISSECTION in self.orderings:
            return None
        return self._ordering_costs[self._next_ordering()]

    def advance(self) -> None:
        """Do the next stage."""
        if self.graph is None:
            self._find_graph()
        else:
            self._order(self.graph, self._next_ordering())

    def _find_graph(self) -> None:
        comm = self._comm
        graph = Supervariables(self._system.reduced, self._system.indices())
        with together(comm):
            counts = graph.estimate()

        self.size = self.size._replace(vertices=graph.vertices, edges=graph.edges)
        self.costs = self._costs_of(counts)
        self.interface = InterfaceCounts(
            ranks=comm.size,
            total=comm.allreduce(graph.owned_interface),
            own=comm.allreduce(graph.interface, op=MPI.MAX),
            entries=comm.allreduce(float(graph.interface) ** 2),
        )
        for name in (MINIMUM_DEGREE, DISSECTION):
            cost = forecast.ordering(self.size, dissection=name != MINIMUM_DEGREE)
            self._ordering_costs[name] = self._on_worst_rank(cost)
        self.graph = graph

    def _order(self, graph: Supervariables, name: str) -> None:
        """Order the graph, and keep the plan that results unless the last one solves faster."""
        too_large = FAR_OVER_LIMIT * self._limit
        plan = None
        with together(self._comm):
            fronts = graph.fronts(name, too_large / SCALAR.itemsize)
            if fronts is not None:
                plan = Plan(name, fronts, graph.dofs(fronts), count_factor(fronts))

        if not self._comm.allreduce(plan is None):
            assert plan is not None
            costs = self._costs_of(plan.counts)
            if self.plan is None or costs.ours[1].solve < self.costs.ours[1].solve:
                self.plan = plan
                self.costs = costs
        elif self.plan is None:
            for by_triangles in self.costs:
                for triangles, cost in by_triangles.items():
                    by_triangles[triangles] = cost._replace(memory=too_large)
        self.orderings.add(name)
