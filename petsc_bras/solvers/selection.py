"""The selector's options and their life cycle, which all the types that solve a whole system share."""

from typing import NamedTuple

from petsc4py import PETSc

from ..precond.direct import DirectFactor
from ..precond.factor.package import PackageOptions
from ..reduce.base import ReducedSystem
from ..solve.selector import FactorPolicy
from ..solve.statistics import SolveStatistics
from .context import Context
from .options import Option

FACTOR = Option("pc_bras_factor", "auto", "Whether to factorise the reduced system", ("auto", "always", "never"))
MEMORY = Option("pc_bras_factor_memory", 512.0, "The most megabytes that auto may spend on all factors of a rank")
HISTORY = Option("pc_bras_history", 16, "The most earlier solutions to keep for the initial guess", limits=(0, 256))
OPTIONS = (FACTOR, MEMORY, HISTORY)


class SelectionSettings(NamedTuple):
    """The values of these options, and of those for PETSc's part of the factor."""

    policy: FactorPolicy
    package: PackageOptions
    #: The most earlier solutions to keep.
    history: int

    @classmethod
    def of(cls, context: Context, pc: PETSc.PC) -> "SelectionSettings":
        """Return the settings of a PC, whose context is given."""
        prefix = (pc.getOptionsPrefix() or "") + context.INNER_PREFIX
        return cls(
            FactorPolicy(context.settings[FACTOR], context.settings[MEMORY]),
            PackageOptions(prefix, context.inner_options, pc.getTabLevel()),
            context.settings[HISTORY],
        )

    def make_factor(self, system: ReducedSystem) -> DirectFactor:
        """Return the factor of a reduced system, not yet analysed or set up. Collective."""
        return DirectFactor(system, self.package, self.policy.memory_limit)


class ValuesInUse(NamedTuple):
    """Cache entry for one set of values of a reduced system. It is destroyed when they change."""

    statistics: SolveStatistics
    factor: DirectFactor | None

    def destroy(self) -> None:
        """Mark the factor as that of earlier values, and start counting solves for the next."""
        if self.factor is not None:
            self.factor.outdate()
        self.statistics.renew()
