"""BRAS with a coarse space, as a preconditioner of the skeleton. `cells/method_coarse.py` has its formulas."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...cells.fast.cellwise import CellSystem
from ...cells.stiffness import Stiffness
from ...core.errors import BrasError, together
from ...native.kernels import Array
from ...native.plugin import SCALAR
from ...reduce.null_spaces import pins
from .. import costs
from ..base import Cost, Preconditioner
from ..bras import iteration_cost
from ..direct import DirectFactor
from ..factor.package import PackageOptions
from .dual import DualCells
from .multigrid import Multigrid
from .system import CoarseSystem

#: Added to the inner prefix of the solver that owns the coarse space.
PREFIX = "coarse_"
#: A solve is expected to take so many iterations, and so many more for each dual DOF that a cell has to a primal one.
LEAST_ITERATIONS = 12
ITERATIONS_PER_DUAL_DOF = 8
#: For a displacement with d components, that is multiplied by d to this power, as counted in 2D and in 3D.
ELASTICITY_POWER = 0.7
#: It is expected to take at least this fraction of the iterations of BRAS alone, if that is fewer.
LEAST_FRACTION = 0.2
#: Unless the cells are known to be stiff, a coarse space is considered only for solves that take so many iterations.
SLOW_ITERATIONS = 100
#: The two coarse solvers are compared by the cost of their set-up and so many applications.
USUAL_APPLICATIONS = 100
#: Splitting the cells costs about so many iterations of BRAS.
SPLIT_ITERATIONS = 14


class CoarseSettings(NamedTuple):
    """What the coarse space needs to know of the user's options and matrix."""

    #: The inner prefix of the owner, and the user's options under that.
    inner: PackageOptions
    #: The bytes that the factors of this rank may take.
    memory_limit: float
    #: See `CoarseSystem` and `Multigrid`.
    block_size: int
    near_null_space: Callable[[], Array]


def _total(cost: Cost) -> float:
    return cost.set_up + USUAL_APPLICATIONS * cost.solve


class CoarseSpace:
    """The parts of the coarse space that last as long as the sparsity pattern. Each is made when first needed."""

    def __init__(self, cells: CellSystem, settings: CoarseSettings) -> None:
        self.cells = cells
        self.settings = settings
        inner = settings.inner
        given = {name[len(PREFIX) :]: value for name, value in inner.options.items() if name.startswith(PREFIX)}
        self.options = PackageOptions(inner.prefix + PREFIX, given, inner.tab_level)

    @functools.cached_property
    def system(self) -> CoarseSystem:
        return CoarseSystem(self.cells, self.settings.block_size)

    @functools.cached_property
    def factor(self) -> DirectFactor:
        return DirectFactor(self.system, self.options._replace(options={}), self.settings.memory_limit)

    @functools.cached_property
    def multigrid(self) -> Multigrid:
        return Multigrid(self.system, self.options, self.settings.near_null_space)

    def _fits(self, memory: float) -> bool:
        return memory + self.factor.memory_of_others() <= self.settings.memory_limit

    def factor_cost(self, to_beat: float, *, is_exact: bool) -> Cost | None:
        """Return the cost of factorising the coarse system, or None if that does not fit or cannot beat a total cost.

        Unless `is_exact`, the cost is an estimate that needs no ordering. Collective.
        """
        factor = self.factor
        while True:
            known = factor.predict(0)
            if known is not None and not self._fits(known.memory):
                known = None
            analysis = factor.next_analysis()
            if analysis is None:
                return known

            expected = analysis.expected._replace(set_up=analysis.cost + analysis.expected.set_up)
            if known is not None and _total(known) <= _total(expected):
                return known
            if _total(expected) >= to_beat or not self._fits(max(analysis.memory, expected.memory)):
                return known
            if not is_exact and factor.analysis.graph is not None:
                return expected
            factor.analyse()

    def destroy(self) -> None:
        """Destroy the cells' storage."""
        self.cells.destroy()


class Bddc(Preconditioner):
    """BRAS with a coarse space: BDDC with one cell to a subdomain.

    Its `iteration_cost` and `usual_iterations` are known once `predict` has given a cost, or it has been set up.

    Parameters
    ----------
    null
        The null vectors of the operator on its owned rows, as rows of an array. It may have none.
    is_required
        Whether it must serve even if no coarse solver suits the space, or the cells are not stiff.
    """

    name = "iteration with a coarse space"
    may_break_down = True

    def __init__(self, space: CoarseSpace, stiffness: Stiffness, null: Array, *, is_required: bool) -> None:
        self._space = space
        self._cells = space.cells
        self._comm = space.cells.layout.skeleton.comm
        self._stiffness = stiffness
        self._null = null
        self.is_required = is_required
        self._solver: Preconditioner | None = None
        self._why_no_factor = ""

    def _choose_solver(self, *, is_exact: bool) -> tuple[Preconditioner, Cost] | None:
        """Return the cheaper coarse solver with its cost, or None if neither suits. Multigrid suits nodal spaces."""
        space = self._space
        by_multigrid = space.multigrid.predict(0)
        if space.options.options:
            return space.multigrid, by_multigrid

        # At degree 1 the coarse system is the whole reduced system, whose factor is the selector's to choose.
        has_dual_dofs = self._comm.allreduce(not all(positions.all() for positions in space.system.primal))
        has_no_other_way = self.is_required and not self._stiffness.is_nodal
        if not self._why_no_factor and (has_dual_dofs or has_no_other_way):
            to_beat = _total(by_multigrid) if self._stiffness.is_nodal else math.inf
            try:
                by_factor = space.factor_cost(to_beat, is_exact=is_exact)
            except BrasError as error:
                self._why_no_factor = str(error)
            else:
                if by_factor is not None and _total(by_factor) < to_beat:
                    return space.factor, by_factor

        if self._stiffness.is_nodal or self.is_required:
            return space.multigrid, by_multigrid
        return None

    def _predict_iteration(self, coarse: Cost) -> None:
        """Set the iterations to expect, and the cost of each, given that of the coarse solver."""
        system = self._space.system
        own_cost = costs.vector_passes(self._cells.size, 3) + costs.MACHINE.coarse_overhead
        dual_per_primal = 0.0
        for batches, positions in zip(self._cells.layout.classes, system.primal, strict=True):
            primal = int(positions.sum())
            own_cost += costs.dual_cells_product(len(batches.cells), batches.n - primal, primal)
            dual_per_primal = max(dual_per_primal, (batches.n - primal) / max(primal, 1))
        own_cost, dual_per_primal = costs.on_worst_rank(self._comm, own_cost, dual_per_primal)

        self.iteration_cost = iteration_cost(self._cells) / 2 + own_cost + coarse.solve
        scalar_iterations = LEAST_ITERATIONS + ITERATIONS_PER_DUAL_DOF * dual_per_primal
        self.usual_iterations = scalar_iterations * system.block_size**ELASTICITY_POWER

    def predict(self, iterations: float) -> Cost | None:
        if not (self.is_required or self._stiffness.is_stiff or iterations >= SLOW_ITERATIONS):
            return None
        choice = self._choose_solver(is_exact=False)
        if choice is None:
            return None
        self._predict_iteration(choice[1])

        if not self.is_required:
            fraction = max(self.usual_iterations / max(self._stiffness.bras_iterations, iterations, 1), LEAST_FRACTION)
            iterations *= min(fraction, 1)
        set_up = SPLIT_ITERATIONS * iteration_cost(self._cells) + choice[1].set_up
        return Cost(set_up, min(iterations, self.usual_iterations) * self.iteration_cost)

    def _set_up_solver(self) -> Preconditioner:
        """Set up the coarse solver, and return it. If a factor fails, multigrid takes its place where that suits."""
        space = self._space
        system = space.system
        if len(self._null):
            system.add(pins(system.reduced, system.reduced_diagonal(), self._null[:, system.operator_rows]))

        while True:
            choice = self._choose_solver(is_exact=True)
            if choice is None:
                why = self._why_no_factor or "it would exceed -pc_bras_factor_memory"
                raise BrasError(f"no coarse factor: {why}")
            solver, cost = choice
            try:
                solver.set_up()
            except BrasError as error:
                if solver is space.multigrid:
                    raise
                self._why_no_factor = str(error)
            else:
                self._predict_iteration(cost)
                return solver

    def set_up(self) -> None:
        system = self._space.system
        with together(self._comm):
            self._load = np.zeros(system.reduced.size + 1, SCALAR)
            self._solution = np.zeros_like(self._load)
            self._on_primal = np.zeros(self._cells.size + 1, SCALAR)
        try:
            dual = DualCells(self._cells, system)
            if system.reduced.global_size:
                self._solver = self._set_up_solver()
        finally:
            system.free_values()
        self._dual = dual
        self.is_set_up = True

    def apply(self, r: Array, y: Array, *, adjoint: bool) -> None:
        self._dual.down.add(r, y)
        if self._solver is None:
            return

        system = self._space.system
        primal = system.skeleton_rows
        self._load[system.rows] = r[primal] + y[primal]
        self._solution.fill(0)
        self._solver.apply(self._load, self._solution, adjoint=False)

        correction = self._solution[system.rows]
        y[primal] = correction
        self._on_primal[primal] = correction
        self._dual.up.add(self._on_primal, y)

    def describe(self) -> str:
        if not self.is_set_up:
            return ""
        if self._solver is None:
            return "coarse space: empty, as no DOF lies between cells"
        line = f"coarse space: {self._space.system.reduced.global_size} DOFs, solved by "
        if self._solver.is_direct:
            return f"{line}a factor; {self._solver.describe()}"
        if self._why_no_factor:
            return f"{line}this PC, as a factor has failed: {self._why_no_factor}"
        return f"{line}this PC:"

    def inner(self) -> PETSc.PC | None:
        return None if self._solver is None else self._solver.inner()

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None
        if self.is_set_up:
            del self._dual, self._on_primal
        self.is_set_up = False
