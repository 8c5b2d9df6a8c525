"""-pc_type bras: apply X = E M_br^-1 E^T."""

from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from ..cells.method import WEIGHTS as WEIGHT_KINDS
from ..native import plugin
from ..native.kernels import kernels
from ..solve.mass import MassSolver
from . import factoring
from .context import PCContext, reported
from .freshness import Check, Record
from .mass_data import Inverse, MassData, MassSettings, Request
from .options import Option

WEIGHTS = Option("pc_bras_weights", "auto", "How the cells' inverses are averaged", ("auto", *WEIGHT_KINDS))
STORAGE = Option(
    "pc_bras_storage",
    "auto",
    "An assembled matrix, cell-wise data, or one-dimensional factors",
    ("auto", "aij", "element", "tensor"),
)
_APPLY_EVENT = PETSc.Log.Event("BRASApply")


class BrasPC(PCContext):
    """It also owns the solver of -ksp_type bras. That KSP leaves its `request` here, and is never called back.

    While there is a request, the PC's own X is built only if someone applies it.
    """

    OPTIONS = (WEIGHTS, STORAGE, factoring.FACTOR, factoring.MEMORY)
    INNER_PREFIX = "bras_"

    def __init__(self) -> None:
        super().__init__()
        self.data = MassData(self.cache)
        self.request: Request | None = None

    def _look(self, pc: PETSc.PC, check: Check) -> MassSettings:
        settings, (operator, matrix) = (
            MassSettings(self.settings[WEIGHTS], self.settings[STORAGE], self.request),
            pc.getOperators(),
        )
        if self.request is not None:
            self.cache.validate(settings, matrix, operator=operator, check=check, reuse=plugin.reuses(pc))
        elif not self.is_reused(pc, self.data.inverse):
            self.cache.validate(settings, matrix, check=check)
        return settings

    def _made(self, pc: PETSc.PC, make: Callable[[], Record]) -> Record:
        return make() if self.settings[STORAGE] == "tensor" else self.cache.on_support(pc.getOperators()[1], make)

    def inverse(self, pc: PETSc.PC, check: Check = Check.STATES) -> Inverse:
        settings = self._look(pc, check)
        return self.data.inverse.get(lambda: self._made(pc, lambda: self.data.make_inverse(pc, settings)))

    def solver(self, pc: PETSc.PC, request: Request, check: Check) -> MassSolver:
        self.request = request
        settings = self._look(pc, check)
        if (solver := self.data.solver.value) is not None:
            return solver
        policy = factoring.policy(pc, self.settings, self.INNER_PREFIX, self.inner_options)
        return self.data.solver.get(
            lambda: self._made(pc, lambda: self.data.make_solver(pc, settings, request, policy))
        )

    def refresh(self, pc: PETSc.PC, check: Check) -> object:
        return self.inverse(pc, check) if self.request is None else self.solver(pc, self.request, check)

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        inverse = self.inverse(pc)
        with _APPLY_EVENT:
            if inverse.altered is not None:
                inverse.altered.around(inverse.apply, x.array_r, y.array)
            elif isinstance(inverse.storage, PETSc.Mat):
                inverse.storage.mult(x, y)
            else:
                inverse.apply(x.array_r, y.array)

    @reported
    def matApply(self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        inverse = self.inverse(pc)
        with _APPLY_EVENT:
            target = y.getDenseArray()
            if inverse.altered is not None:
                for given, result in zip(x.getDenseArray(readonly=True).T, target.T, strict=True):
                    inverse.altered.around(inverse.apply, given, result)
                return
            if isinstance(inverse.storage, PETSc.Mat):
                product = inverse.storage.matMult(x)
                np.copyto(target, product.getDenseArray(readonly=True))
                product.destroy()
                return
            source, fixed = x.getDenseArray(readonly=True), inverse.source.numbering.fixed
            target.fill(0)
            inverse.storage.inverse.add_columns(source, target)
            if inverse.storage.sign < 0:
                target *= -1
            target[fixed] = source[fixed] / inverse.fixed[:, None]

    def describe_weights(self) -> str:
        return self.settings[WEIGHTS] if (pattern := self.data.pattern.value) is None else pattern.weights.describe()

    def describe(self) -> Iterator[str]:
        yield f"weights: {self.describe_weights()}"
        if (inverse := self.data.inverse.value) is None:
            yield f"storage: {self.settings[STORAGE]}"
            yield "not set up yet" if self.request is None else "X is kept for -ksp_type bras"
            return
        storage = inverse.storage
        yield self.data.describe_storage(self.settings[STORAGE], storage)
        yield inverse.source.describe()
        if inverse.altered is not None:
            yield inverse.altered.describe()
        if isinstance(storage, PETSc.Mat):
            yield f"X: {storage.getInfo()['nz_used']:.0f} nonzeros"
        else:
            yield f"X: {storage.describe(storage.inverse)}; {kernels.instruction_set} kernels"
