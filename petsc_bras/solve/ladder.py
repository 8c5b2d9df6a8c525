"""Rent, then buy: a reduced system is iterated on until a factor of it has become the cheaper way. All collective.

A step is taken once the solves that we expect would save its price. We expect as many more as there have been since the
values changed, so at worst we pay about twice the best choice made with hindsight. What a factor costs is found out in
stages, each of which is bought in the same way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from ..core import costs
from ..core.costs import Forecast
from ..core.numbering import Numbering
from ..native.fronts import Fronts, Piece
from ..native.kernels import Array, kernels, triangle
from ..native.plugin import SCALAR
from ..precond.factor.entities import QUICK, THOROUGH, Entities
from ..precond.factor.factor import Factor
from ..precond.factor.remainder import MakePC

#: A declared constant Jacobian is expected to serve this many times the solves that it has so far.
FORESIGHT = 6
#: A factor must be predicted to solve this many times as fast as the iteration.
LEAST_GAIN = 1.15
#: An ordering is not counted to its end if its factor alone is this many times the limit.
HOPELESS = 3


class Factorable(Protocol):
    """A reduced system, as a sum of cells."""

    @property
    def reduced(self) -> Numbering: ...

    @property
    def is_hermitian(self) -> bool: ...

    def indices(self) -> list[Array]:
        """The cells' DOFs in lanes, with -1 for none."""

    def pieces(self) -> Sequence[Piece]:
        """From the stored values, as the element matrices may have moved on."""


class Policy(NamedTuple):
    """`mode` is auto, always or never. `package` tells that PETSc is to factorise the whole of a system on one rank."""

    mode: str
    megabytes: float
    package: bool
    make: MakePC


class Ledger:
    """The solves so far, from which those to come are expected."""

    def __init__(self) -> None:
        #: Since the values changed, with the values before those, and in all.
        self.solves = self._earlier = self.total = 0
        #: The values so far, and whether the program has declared them constant.
        self.epochs, self.constant = 1, False
        #: The work of a solve by iteration, or 0 before the first.
        self.rival = 0.0
        self._iterated = 0

    def renew(self) -> None:
        if self.solves:
            self.solves, self._earlier, self._iterated, self.epochs = 0, self.solves, 0, self.epochs + 1

    def count(self, work: float | None) -> None:
        """A solve, and its work unless it was by a factor."""
        self.solves, self.total = self.solves + 1, self.total + 1
        if work is not None:
            self._iterated += 1
            self.rival += (work - self.rival) / self._iterated

    def restart(self, rival: float) -> None:
        """For another iteration, whose solves are expected to take this work."""
        self.rival, self._iterated = rival, 0

    @property
    def expected(self) -> int:
        foresight = FORESIGHT if self.constant and self.epochs == 1 else 1
        return max(foresight * self.solves, self._earlier - self.solves)


class _Plan(NamedTuple):
    ordering: str
    fronts: Fronts
    dofs: Array


class Ladder:
    """The factor of one pattern: what is known of it, which outlasts the values, and for the present values itself."""

    def __init__(self, system: Factorable, policy: Policy, ledger: Ledger) -> None:
        self._system, self._policy, self._ledger, self._comm = system, policy, ledger, system.reduced.comm
        self.factor: Factor | None = None
        self._entities: Entities | None = None
        self._plan: _Plan | None = None
        self._tried: list[str] = []
        #: The slowest rank's, by the number of sides. They are guesses until there is a plan.
        self._forecasts: dict[int, Forecast] = {}
        self._orderings: dict[str, float] = {}
        self._survey = self._most(costs.survey(sum(index.size for index in system.indices())))
        #: Why the present values get no factor whatever is expected, why they have none yet, and since when they have.
        self._failure = self._obstacle = self._since = ""

    def _most(self, value: float) -> float:
        return self._comm.allreduce(value, op=MPI.MAX)

    @property
    def _forecast(self) -> Forecast:
        return self._forecasts[1 if self._system.is_hermitian else 2]

    @property
    def _limit(self) -> float:
        return math.inf if self._policy.mode == "always" else 1e6 * self._policy.megabytes

    @property
    def is_ruled_out(self) -> bool:
        """As opposed to not yet earned."""
        return self.factor is None and bool(self._policy.mode == "never" or self._failure or self._obstacle)

    def _agreed(self, forecasts: list[Forecast]) -> dict[int, Forecast]:
        self._comm.Allreduce(MPI.IN_PLACE, worst := np.array(forecasts, float), op=MPI.MAX)
        return {sides: Forecast(*row) for sides, row in enumerate(worst.tolist(), 1)}

    def _guess(self) -> Entities:
        self._entities = entities = Entities(self._system.reduced, self._system.indices())
        count, size = len(entities.graph.weights), int(entities.graph.weights.sum())
        given = size, count, entities.links, entities.graph.widest_levels()
        self._forecasts = self._agreed([costs.guessed(*given, sides) for sides in (1, 2)])
        self._orderings = {name: self._most(costs.ordering(name, count, entities.links)) for name in (QUICK, THOROUGH)}
        return entities

    def _order(self, entities: Entities, name: str) -> None:
        """Keep the plan that this ordering gives, unless the last was better."""
        self._tried += [QUICK, name]
        fronts = entities.fronts(name, HOPELESS * self._limit / SCALAR.itemsize)
        if self._comm.allreduce(fronts is None) or fronts is None:
            if self._plan is None:
                self._forecasts = {k: f._replace(size=HOPELESS * self._limit) for k, f in self._forecasts.items()}
            return
        cells = sum(len(index) * kernels.lanes * triangle(index.shape[1]) for index in self._system.indices())
        given = {
            "ranks": self._comm.size,
            "interface": self._comm.allreduce(int(entities.interface[: self._system.reduced.size].sum())),
        }
        forecasts = self._agreed([costs.counted(fronts, sides, cells=cells, **given) for sides in (1, 2)])
        if self._plan is None or forecasts[1].work < self._forecasts[1].work:
            fronts = entities.left_whole(fronts) if self._policy.package and self._comm.size == 1 else fronts
            self._plan, self._forecasts = _Plan(name, fronts, entities.dofs(fronts)), forecasts

    def _blocked(self, forecast: Forecast, rival: float) -> bool:
        """Whether such a factor is too large or too slow."""
        self._obstacle = ""
        if forecast.size > self._limit:
            self._obstacle = (
                f"a factor would take about {forecast.size / 1e6:.3g} MB, over the limit of {self._policy.megabytes:g}"
            )
        elif LEAST_GAIN * forecast.work > rival:
            self._obstacle = "a factor would solve no faster"
        return bool(self._obstacle)

    def offer(self, rival: float, solves: float, why: str, *, saved: float = 0, extra: Sequence[Piece] = ()) -> bool:
        """Make a factor if it earns its price in so many `solves`, each of which would take the work `rival`.

        `saved` is work that it would spare at once, and `extra` what to add to the matrix. Returns whether it has.
        """
        if self._policy.mode == "never" or self._failure or (self.factor is not None and THOROUGH in self._tried):
            return False
        if self._policy.mode == "always" and self.factor is None:
            rival, solves, why = math.inf, 1, "as asked"
        epochs = self._ledger.epochs  # what is learnt of the pattern serves all values

        def gain(forecast: Forecast) -> float:
            return saved + solves * (rival - forecast.work) - forecast.price

        if (entities := self._entities) is None:
            if saved + solves * rival < 3 * self._survey / epochs:
                return False
            entities = self._guess()
        if self.factor is not None:
            return self._improve(entities, solves, extra)
        while THOROUGH not in self._tried:
            now, name = (
                self._forecast,
                THOROUGH if self._tried or HOPELESS * self._forecast.size > self._limit else QUICK,
            )
            hope = costs.hoped(now) if self._tried else now
            if self._tried and now.price - hope.price < self._orderings[name] and not self._blocked(now, rival):
                break
            if self._blocked(hope, rival) or gain(hope) < self._orderings[name] / epochs:
                return False
            self._order(entities, name)
        if self._blocked(self._forecast, rival) or self._plan is None or gain(self._forecast) < 0:
            return False
        return self._make(self._plan, why, extra)

    def _improve(self, entities: Entities, solves: float, extra: Sequence[Piece]) -> bool:
        """The last step: a factor in the thorough order."""
        plan, hope = self._plan, costs.hoped(self._forecast)
        if (self._forecast.work - hope.work) * solves < self._orderings[THOROUGH] + hope.price:
            return False
        self._order(entities, THOROUGH)
        if self._plan is None or self._plan is plan or self._forecast.size > self._limit:
            return False
        self._make(self._plan, "ordered anew for the many solves so far", extra)
        return True

    def _make(self, plan: _Plan, why: str, extra: Sequence[Piece]) -> bool:
        self.release()
        self.factor = Factor(self._system.reduced, plan.fronts, plan.dofs)
        pieces, hermitian = [*self._system.pieces(), *extra], self._system.is_hermitian
        try:
            failure = self.factor.factorise(pieces, self._policy.make, hermitian=hermitian)
        except BaseException:
            self.release()
            raise
        if failure:
            self.abandon(failure)
        self._since = f"since solve {self._ledger.total + 1}: {why}"
        return not failure

    def abandon(self, why: str) -> None:
        """Go on by iteration, for these values."""
        self.release()
        self._failure = f"the factor has failed: {why}"

    def release(self) -> None:
        if self.factor is not None:
            self.factor.destroy()
        self.factor = None

    def renew(self) -> None:
        """For new values."""
        self.release()
        self._failure = ""

    def describe(self, iteration: str) -> str:
        if self.factor is not None and self._plan is not None:
            size = self._comm.allreduce(self.factor.nbytes) / 1e6
            return f"step: factor, {self._since}; {self._plan.ordering} ordering, {size:.3g} MB" + (
                ""
                if self.factor.remainder is None
                else f"; PETSc's on {self.factor.remainder.numbering.global_size} DOFs"
            )
        why = self._failure or self._obstacle or "a factor has not earned its price"
        return f"step: {iteration}; " + ("no factor is wanted" if self._policy.mode == "never" else why)


def remaining_steps(steps: int, first: float, now: float, goal: float) -> float:
    """Of an iteration that has taken a norm from `first` to `now` in so many steps, if it keeps its pace."""
    if not now > goal > 0:
        return 0
    return steps * math.log(now / goal) / max(math.log(first / now) if first > now else 0, 0.5)
