"""The options of the ladder, which -pc_type bras and bras_hybridization share."""

from collections.abc import Callable

from petsc4py import PETSc

from ..core.inner import supplied
from ..solve.ladder import Policy
from .options import Option, Settings

FACTOR = Option("pc_bras_factor", "auto", "Whether to factorise the reduced system", ("auto", "always", "never"))
MEMORY = Option("pc_bras_factor_memory", 512.0, "The most megabytes that auto may spend on that factor, on a rank")
#: Added to the inner prefix.
PREFIX = "factor_"


def policy(pc: PETSc.PC, settings: Settings, inner_prefix: str, inner_options: dict[str, str]) -> Policy:
    """It may be used long after the set-up, when the options have left the database, and must not keep `pc`."""
    prefix, comm, tabs = (pc.getOptionsPrefix() or "") + inner_prefix, pc.comm, pc.getTabLevel()

    def make(kind: str, prepare: Callable[[PETSc.PC], None]) -> PETSc.PC:
        inner = PETSc.PC().create(comm)
        inner.setTabLevel(tabs + 1)
        inner.setOptionsPrefix(prefix + PREFIX)
        inner.setType(kind)
        prepare(inner)
        with supplied(prefix, inner_options):
            inner.setFromOptions()
            inner.setUp()
        return inner

    package = any(name in inner_options for name in (PREFIX + "pc_type", PREFIX + "pc_factor_mat_solver_type"))
    return Policy(settings[FACTOR], settings[MEMORY], package, make)
