"""-pc_type bras: apply X = E M_br^-1 E^T."""

from collections.abc import Callable, Iterator

from petsc4py import PETSc

from ..cells.method import WEIGHTS as WEIGHT_KINDS
from ..native import plugin
from ..native.kernels import kernels
from ..solve.mass import MassSolver
from . import selection
from .context import PCContext, reported
from .freshness import Check, Record
from .mass_cells import MassCells, MassSettings, Request
from .mass_inverse import Inverse, InverseBuilder
from .mass_setup import SolverBuilder
from .options import Option
from .selection import SelectionSettings

WEIGHTS = Option("pc_bras_weights", "auto", "How the cells' inverses are averaged", ("auto", *WEIGHT_KINDS))
STORAGE = Option(
    "pc_bras_storage",
    "auto",
    "An assembled matrix, cell-wise data, or one-dimensional factors",
    ("auto", "aij", "element", "tensor"),
)
COARSE = Option("pc_bras_coarse", "auto", "Whether BRAS gets a coarse space", ("auto", "always", "never"))
_APPLY_EVENT = PETSc.Log.Event("BRASApply")


class BrasPC(PCContext):
    """Context of -pc_type bras.

    It also owns the solver of -ksp_type bras, because PETSc tells a PC of more changes than it tells a KSP. That KSP
    leaves its `request` here. While there is a request, the PC's own X is built only if someone applies it.
    """

    OPTIONS = (WEIGHTS, STORAGE, COARSE, *selection.OPTIONS)
    INNER_PREFIX = "bras_"

    def __init__(self) -> None:
        super().__init__()
        self.cells = MassCells(self.cache)
        self.inverses = InverseBuilder(self.cache, self.cells)
        self.solvers = SolverBuilder(self.cache, self.cells, self.inverses)
        self.request: Request | None = None
        #: Whether the cache has been validated for a KSPSolve that has yet to reach its KSP.
        self.is_validated = False

    def _validate(self, pc: PETSc.PC, check: Check) -> MassSettings:
        """Drop what has gone stale, and return the present settings."""
        settings = MassSettings(self.settings[WEIGHTS], self.settings[STORAGE], self.settings[COARSE], self.request)
        operator, matrix = pc.getOperators()
        if self.request is not None:
            self.cache.validate(settings, matrix, operator=operator, check=check, reuse=plugin.reuses(pc))
        elif not self.is_reused(pc, self.inverses.inverse):
            self.cache.validate(settings, matrix, check=check)
        return settings

    def _on_support(self, pc: PETSc.PC, build: Callable[[], Record]) -> Record:
        """Call `build`, and again without the cells' zero rows if it refuses them and the storage allows that."""
        if self.settings[STORAGE] == "tensor":
            return build()
        return self.cache.on_support(pc.getOperators()[1], build)

    def inverse(self, pc: PETSc.PC, check: Check = Check.STATES) -> Inverse:
        """Return X for the present matrix. Collective."""
        settings = self._validate(pc, check)

        def build() -> Inverse:
            return self.inverses.build(pc, settings, SelectionSettings.of(self, pc))

        return self.inverses.inverse.get(lambda: self._on_support(pc, build))

    def solver(self, pc: PETSc.PC, request: Request, check: Check) -> MassSolver:
        """Return the solver of -ksp_type bras for the present matrices. Collective."""
        self.request = request
        settings = self._validate(pc, check)

        def build() -> MassSolver:
            return self.solvers.build(pc, settings, SelectionSettings.of(self, pc))

        return self.solvers.solver.get(lambda: self._on_support(pc, build))

    def refresh(self, pc: PETSc.PC, check: Check) -> object:
        if self.request is None:
            return self.inverse(pc, check)
        return self.solver(pc, self.request, check)

    def preSolve(self, pc: PETSc.PC, *unused: object) -> None:
        super().preSolve(pc)
        self.is_validated = True

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        inverse = self.inverse(pc)
        with _APPLY_EVENT:
            inverse.apply(x, y)

    @reported
    def matApply(self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        inverse = self.inverse(pc)
        with _APPLY_EVENT:
            inverse.apply_to_columns(x, y)

    def describe_weights(self) -> str:
        """Return the weights that are in use, or before set-up the option's value."""
        weights = self.cells.weights.value
        if weights is None:
            return self.settings[WEIGHTS]
        return weights.describe()

    def describe(self) -> Iterator[str]:
        yield f"weights: {self.describe_weights()}"
        inverse = self.inverses.inverse.value
        if inverse is None:
            yield f"storage: {self.settings[STORAGE]}"
            yield "not set up yet" if self.request is None else "X is kept for -ksp_type bras"
            return

        storage = inverse.storage
        yield self.cells.describe_storage(self.settings[STORAGE], storage)
        yield inverse.source.describe()
        if inverse.altered is not None:
            yield inverse.altered.describe()
        if self.inverses.coarse_failure:
            yield f"the coarse space has failed: {self.inverses.coarse_failure}"
        if inverse.coarse is not None:
            yield inverse.coarse.describe()
        elif isinstance(storage, PETSc.Mat):
            yield f"X: {storage.getInfo()['nz_used']:.0f} nonzeros"
        else:
            yield f"X: {storage.describe(storage.inverse)}; {kernels.instruction_set} kernels"

    def inner(self) -> PETSc.PC | None:
        inverse = self.inverses.inverse.value
        if inverse is None or inverse.coarse is None:
            return None
        return inverse.coarse.inner()
