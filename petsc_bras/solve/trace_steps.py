"""The default preconditioner of the traces, which climbs from block Jacobi by an incomplete factor to a whole one."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..core import costs
from ..core.inner import destroy
from ..core.probe import noise
from ..native.kernels import Array
from ..native.plugin import EPSILON, SCALAR
from ..precond.smoothers import FacetJacobi, IncompleteFactor, Smoother, product_work
from ..precond.two_level import TwoLevels, diagonal
from ..reduce.hybridization import HybridSystem
from ..reduce.null_traces import pins
from .ladder import Ladder, Ledger, Policy

#: The steps that a solve is expected to take before any has been seen, and the fewest with an incomplete factor.
USUAL_STEPS, FEWEST_STEPS = 22, 12
#: An incomplete factor is expected to divide the steps of an iteration that crawls by this.
INCOMPLETE_GAIN = 6
#: It is given up if a solve takes this many times the work that block Jacobi's pace had promised, which tends to drop.
INCOMPLETE_PATIENCE = 2
#: Predicted costs as in factor/costs.py: of the coarse level for a cell and a neighbour, and of an entry of H to
#: assemble and factorise it incompletely; and Python's and PETSc's own share in a set-up, and in a step.
COARSE_SET_UP, COARSE_CYCLE, INCOMPLETE_SET_UP, SET_UP_CALLS, STEP_CALLS = 900, 35, 110, 4e6, 8e4
#: A factor that magnifies a random vector by more than this, in the scale of H's diagonal, is a singular matrix's.
SINGULAR_GROWTH = 1 / (1000 * EPSILON)


@dataclass
class TraceHistory:
    """What outlasts the values."""

    ladder: Ladder
    ledger: Ledger
    #: Whether the incomplete factor has proved better than block Jacobi, or None if it is untried.
    incomplete: bool | None = None
    #: The work of a solve with it, if it has just been given up on a promise that block Jacobi has yet to keep.
    given_up: float = math.inf

    @classmethod
    def of(cls, system: HybridSystem, policy: Policy) -> "TraceHistory":
        return cls(Ladder(system, policy, ledger := Ledger()), ledger)

    def destroy(self) -> None:
        self.ladder.release()


class InnerPCs(NamedTuple):
    """The trace KSP's PC, its coarse level's, and what puts the user's options for them in the database."""

    owner: PETSc.PC
    coarse: PETSc.PC
    options: Callable[[], AbstractContextManager[None]]


class TraceSteps:
    """For the present values. Unless it may `climb`, it stays on the first step that suits them. Collective."""

    def __init__(self, system: HybridSystem, history: TraceHistory, pcs: InnerPCs, null: Array | None) -> None:
        self._system, self._history, self._pcs, self.ladder = system, history, pcs, history.ladder
        self._pins = [] if null is None else [pins(system, null)]
        self.levels: TwoLevels | None = None
        links = system.traces.cell_count * system.traces.neighbours
        shared = STEP_CALLS + product_work(system) + costs.vectors(system.reduced.size, 20)
        works = (
            shared + COARSE_CYCLE * links + FacetJacobi.work(system),
            shared + COARSE_CYCLE * links + IncompleteFactor.work(system),
            SET_UP_CALLS + COARSE_SET_UP * links,
            SET_UP_CALLS + INCOMPLETE_SET_UP * IncompleteFactor.entries(system),
        )
        system.numbering.comm.Allreduce(MPI.IN_PLACE, most := np.array(works), op=MPI.MAX)
        #: A step's work, by whether its smoother is the incomplete factor; and the prices of the levels and of that.
        self._works: list[float] = most[:2].tolist()
        self._levels_price, self._incomplete_price = float(most[2]), float(most[3])
        #: The work of a solve with block Jacobi, while the incomplete factor is on trial.
        self._to_beat = math.inf

    @property
    def _incomplete(self) -> bool:
        """Traces of several fields are coupled too strongly for block Jacobi."""
        if self.levels is not None:
            return isinstance(self.levels.smoother, IncompleteFactor)
        return self._system.values.trace_fields.count > 1 or bool(self._history.incomplete)

    @property
    def step_work(self) -> float:
        return self._works[self._incomplete]

    def _smoother(self, incomplete: bool) -> Smoother:
        if incomplete:
            if (smoother := IncompleteFactor(self._system, self._pcs.owner)).is_usable:
                return smoother
            smoother.destroy()
        return FacetJacobi(self._system)

    def _change_smoother(self, incomplete: bool) -> None:
        assert self.levels is not None
        with self._pcs.options():
            smoother = self._smoother(incomplete)
        self.levels.smoother.destroy()
        self.levels.smoother = smoother
        self._history.incomplete = self._incomplete

    def _offer_factor(self, rival: float, solves: float, why: str) -> bool:
        saved = 0 if self.levels is not None else self._levels_price + self._incomplete_price * self._incomplete
        if not self.ladder.offer(rival, solves, why, saved=saved, extra=self._pins):
            return False
        if (factor := self.ladder.factor) is not None:
            system = self._system
            root = np.sqrt(np.abs(diagonal(system.traces, system.values.sums)[: system.reduced.size]))
            factor.add(root * noise(len(root), system.numbering.comm.rank), image := np.zeros(len(root), SCALAR))
            growth = system.numbering.comm.allreduce(np.linalg.norm(root * image) ** 2) / system.reduced.global_size
            if not growth < SINGULAR_GROWTH**2:
                self.ladder.abandon("the matrix is singular")
        return self.ladder.factor is not None

    def _offer_incomplete(self, rival: float, solves: float) -> bool:
        if self.levels is None or self._incomplete or self._history.incomplete is not None:
            return False
        work = self._works[True] * max(rival / self._works[False] / INCOMPLETE_GAIN, FEWEST_STEPS)
        if solves * (rival - work) < self._incomplete_price:
            return False
        self._change_smoother(True)
        return True

    def prepare(self, *, climb: bool) -> None:
        """Before a solve, take the step that suits those that are expected."""
        ledger = self._history.ledger
        rival, solves = ledger.rival or USUAL_STEPS * self.step_work, max(ledger.expected, 1)
        if climb:
            self._offer_factor(
                rival, solves, "the solves so far have earned it" if self.levels else "it costs less than iterating"
            )
        else:
            self.ladder.release()
        if self.ladder.factor is not None:
            destroy(self.levels)
            self.levels = None
        elif self.levels is None:
            with self._pcs.options():
                self.levels = TwoLevels(self._system, self._smoother(self._incomplete), *self._pcs[:2])
        elif climb and self._offer_incomplete(rival, solves):
            self._to_beat = rival

    def leaves(self, done: int, left: float) -> bool:
        """Whether a solve that has `left` steps to go is better off on the next step, which is then taken."""
        if self.ladder.factor is not None:
            if done >= USUAL_STEPS:
                self.ladder.abandon("it is too inaccurate")
                self.prepare(climb=True)
            return self.ladder.factor is None
        whole = (done + left) * self.step_work
        if self._offer_factor(left * self.step_work, 1, "the iteration was seen to crawl"):
            self._history.ledger.restart(whole)
            return True
        if self._offer_incomplete(left * self.step_work, 1):
            self._to_beat = whole
            return True
        return False

    def count(self, steps: int) -> None:
        """After a solve, whose last step of the ladder has taken so many of the iteration."""
        ledger, work = self._history.ledger, steps * self.step_work
        if self.ladder.factor is None and self._to_beat < math.inf:
            ledger.restart(0)
            if work > INCOMPLETE_PATIENCE * self._to_beat:
                self._change_smoother(False)
                self._history.given_up, work = work, self._to_beat
        elif self.ladder.factor is None and steps:
            given_up, self._history.given_up = self._history.given_up, math.inf
            if work > given_up:
                ledger.restart(0)
                self._change_smoother(True)
                work = given_up
        self._to_beat = math.inf
        ledger.count(work if self.ladder.factor is None and steps else None)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, *, adjoint: bool) -> None:
        if self.ladder.factor is not None:
            y.zeroEntries()
            self.ladder.factor.add(x.array_r, y.array, adjoint=adjoint)
        elif self.levels is not None:
            self.levels.apply(x, y, adjoint=adjoint)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  {self.ladder.describe('iteration')}\n")
        if (factor := self.ladder.factor) is not None and factor.remainder is not None:
            factor.remainder.pc.view(viewer)
        elif factor is None and self.levels is not None:
            viewer.printfASCII(f"  {self.levels.describe()}\n")
            if self.levels.coarse is not None:
                self.levels.coarse.view(viewer)

    def destroy(self) -> None:
        destroy(self.levels)
        self.ladder.renew()
