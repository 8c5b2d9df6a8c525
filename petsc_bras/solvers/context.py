"""Base classes for the Python contexts of our KSP and PC types. petsc4py calls the methods that have PETSc's names."""

import functools
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, TypeVar, cast

from petsc4py import PETSc

from ..core.errors import BrasError, underlying
from ..core.inner import options_under, supplied
from ..core.operators import conjugated
from ..native import plugin
from .freshness import Cache, CacheEntry, Check
from .options import Option, Settings

Method = TypeVar("Method", bound=Callable[..., Any])
SETUP_EVENT = PETSc.Log.Event("BRASSetUp")
#: What -citations prints.
CITATION = """@misc{KrzysikSouthworthWimmer2026,
  title         = {Broken-space Additive {S}chwarz Mass Inverse Approximations and (Block) Preconditioning},
  author        = {Oliver A. Krzysik and Ben S. Southworth and Golo A. Wimmer},
  year          = {2026},
  eprint        = {2607.12138},
  archivePrefix = {arXiv}
}
"""


def reported(method: Method) -> Method:
    """Decorate a context's method so that the message of a `BrasError` also appears in PETSc's traceback.

    petsc4py shows PETSc's traceback, and keeps the original exception as its cause.
    """

    @functools.wraps(method)
    def wrapper(self: "Context", owner: PETSc.Object, *arguments: Any) -> Any:
        try:
            return method(self, owner, *arguments)
        except (BrasError, PETSc.Error) as error:
            bras_error = underlying(error)
            if bras_error is None:
                raise
        try:
            plugin.report(owner, str(bras_error))
            raise bras_error
        finally:
            del bras_error  # A reference cycle would keep the owner alive, for a different time on each rank.

    return cast(Method, wrapper)


class Context:
    """Base class of the Python context of a KSP or PC, which is called its owner.

    The settings live as long as the owner, and `reset` drops everything else. A context never keeps a reference to its
    owner.
    """

    #: The options that the type reads.
    OPTIONS: ClassVar[tuple[Option[Any], ...]] = ()
    #: The prefix of an inner solver that is made at set-up, if there is one. Its options are saved in `inner_options`,
    #: because by then DOLFINx has taken them out of the database again.
    INNER_PREFIX: ClassVar[str] = ""

    def __init__(self) -> None:
        self.settings = Settings({option: option.default for option in self.OPTIONS})
        self.inner_options: dict[str, str] = {}

    @reported
    def setFromOptions(self, owner: PETSc.Object) -> None:
        """Read the options. If any has changed, drop all data and have PETSc set the owner up again."""
        prefix = owner.getOptionsPrefix() or ""
        settings = Settings({option: option.read(prefix, self.settings[option]) for option in self.OPTIONS})
        inner_options = dict(self.inner_options)
        if self.INNER_PREFIX:
            inner_options.update(options_under(prefix + self.INNER_PREFIX))

        if settings != self.settings or inner_options != self.inner_options:
            self.settings = settings
            self.inner_options = inner_options
            self.reset(owner)
            plugin.outdate(owner)

    def inner_options_set(self, owner: PETSc.Object) -> AbstractContextManager[None]:
        """Return a context manager within which the inner solver's saved options are in the options database."""
        prefix = owner.getOptionsPrefix() or ""
        return supplied(prefix + self.INNER_PREFIX, self.inner_options)

    def reset(self, owner: PETSc.Object) -> None:
        """Drop everything but the settings."""
        raise NotImplementedError

    def destroy(self, owner: PETSc.Object) -> None:
        """Free all data."""
        self.reset(owner)

    def describe(self) -> Iterable[str]:
        """Return the lines of -ksp_view. Collective."""
        raise NotImplementedError

    def inner(self) -> PETSc.PC | PETSc.KSP | None:
        """Return the inner solver, if there is one."""
        return None

    def view(self, owner: PETSc.Object, viewer: PETSc.Viewer) -> None:
        """Print the description and then the inner solver, if the viewer is ASCII."""
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return

        viewer.pushASCIITab()
        for line in self.describe():
            viewer.printfASCII(line + "\n")
        inner = self.inner()
        if inner is not None:
            inner.view(viewer)
        viewer.popASCIITab()


class PCContext(Context):
    """Base class of a preconditioner's context. All that it derives from its matrices is in its `cache`."""

    def __init__(self) -> None:
        super().__init__()
        self.cache = Cache()

    def reset(self, owner: PETSc.Object) -> None:
        """Empty the cache."""
        self.cache.clear()

    def refresh(self, pc: PETSc.PC, check: Check) -> object:
        """Validate the cache against the PC's matrices, and rebuild what has gone stale."""
        raise NotImplementedError

    def is_reused(self, pc: PETSc.PC, entry: CacheEntry[Any]) -> bool:
        """Return whether the entry is filled, and -ksp_reuse_preconditioner says to keep it without validation."""
        return plugin.reuses(pc) and entry.value is not None

    @reported
    def setUp(self, pc: PETSc.PC) -> None:
        """Build the preconditioner. PETSc calls this only when Pmat has a new state."""
        PETSc.Sys.registerCitation(CITATION)
        self.refresh(pc, Check.STATES)

    @reported
    def preSolve(self, pc: PETSc.PC, *unused: object) -> None:
        """Catch the changes that give Pmat no new state. PETSc calls this before every KSPSolve."""
        self.refresh(pc, Check.FORMS)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner to `x`, and write the result to `y`."""
        raise NotImplementedError

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose. This default is right for a Hermitian preconditioner."""
        conjugated(functools.partial(self.apply, pc))(x, y)
