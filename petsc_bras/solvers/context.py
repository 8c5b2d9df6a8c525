"""What the Python contexts of all types have in common. Methods with PETSc's names are called by petsc4py."""

import functools
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, TypeVar, cast

from petsc4py import PETSc

from ..core.errors import BrasError, underlying
from ..core.inner import options_under, supplied
from ..core.operators import conjugated
from ..native import plugin
from .freshness import Cache, Depth, Held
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
    """Put a BrasError's message in PETSc's traceback too. petsc4py shows that, and keeps the original as the cause."""

    @functools.wraps(method)
    def wrapper(self: "Context", owner: PETSc.Object, *arguments: Any) -> Any:
        try:
            return method(self, owner, *arguments)
        except (BrasError, PETSc.Error) as error:
            if (ours := underlying(error)) is None:
                raise
        plugin.report(owner, str(ours))
        raise ours

    return cast(Method, wrapper)


class Context:
    """Settings live as long as the object; `reset` drops everything else. A context never keeps its owner."""

    OPTIONS: ClassVar[tuple[Option[Any], ...]] = ()
    #: That of an inner solver which is made at set-up. By then DOLFINx has taken its options out of the database again.
    INNER_PREFIX: ClassVar[str] = ""

    def __init__(self) -> None:
        self.settings = Settings({option: option.default for option in self.OPTIONS})
        self.inner_options: dict[str, str] = {}

    @reported
    def setFromOptions(self, owner: PETSc.Object) -> None:
        prefix = owner.getOptionsPrefix() or ""
        settings = Settings({option: option.read(prefix, self.settings[option]) for option in self.OPTIONS})
        inner = self.inner_options | (options_under(prefix + self.INNER_PREFIX) if self.INNER_PREFIX else {})
        if (settings, inner) != (self.settings, self.inner_options):
            self.settings, self.inner_options = settings, inner
            self.reset(owner)
            plugin.outdate(owner)

    def inner_options_set(self, owner: PETSc.Object) -> AbstractContextManager[None]:
        return supplied((owner.getOptionsPrefix() or "") + self.INNER_PREFIX, self.inner_options)

    def reset(self, owner: PETSc.Object) -> None:
        raise NotImplementedError

    def destroy(self, owner: PETSc.Object) -> None:
        self.reset(owner)

    def describe(self) -> Iterable[str]:
        """The lines of -ksp_view. Collective."""
        raise NotImplementedError

    def inner(self) -> PETSc.PC | PETSc.KSP | None:
        """The inner solver, if there is one."""
        return None

    def view(self, owner: PETSc.Object, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        viewer.pushASCIITab()
        for line in self.describe():
            viewer.printfASCII(line + "\n")
        if (inner := self.inner()) is not None:
            inner.view(viewer)
        viewer.popASCIITab()


class PCContext(Context):
    """A preconditioner, all of whose data are in its `cache`."""

    def __init__(self) -> None:
        super().__init__()
        self.cache = Cache()

    def reset(self, owner: PETSc.Object) -> None:
        self.cache.clear()

    def refresh(self, pc: PETSc.PC, depth: Depth) -> object:
        """Look at the matrices, and renew what has gone stale."""
        raise NotImplementedError

    def is_reused(self, pc: PETSc.PC, held: Held[Any]) -> bool:
        """Whether the record exists, and -ksp_reuse_preconditioner forbids a look at its matrices."""
        return plugin.reuses(pc) and held.value is not None

    @reported
    def setUp(self, pc: PETSc.PC) -> None:
        PETSc.Sys.registerCitation(CITATION)
        self.refresh(pc, Depth.STATES)

    @reported
    def preSolve(self, pc: PETSc.PC, *unused: object) -> None:
        """Comes before every KSPSolve, whereas `setUp` comes only after a new state of Pmat."""
        self.refresh(pc, Depth.FORMS)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        raise NotImplementedError

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """For a Hermitian preconditioner."""
        conjugated(functools.partial(self.apply, pc))(x, y)
