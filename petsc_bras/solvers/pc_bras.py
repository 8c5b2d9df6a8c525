"""-pc_type bras: apply X = E M_br^-1 E^T."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..algebra.assembly import AssembledInverse
from ..algebra.cellwise import CellSystem, prefers_rows
from ..algebra.weights import WEIGHTS as WEIGHT_KINDS
from ..native.kernels import kernels
from .context import SETUP_EVENT, Context, apply_transpose, destroy, reported
from .options import Option
from .source import Source

WEIGHTS = Option("pc_bras_weights", "diagonal", "How the cells' inverses are averaged", WEIGHT_KINDS)
STORAGE = Option("pc_bras_storage", "auto", "An assembled matrix, or cell-wise data", ("auto", "aij", "element"))
_APPLY_EVENT = PETSc.Log.Event("BRASApply")


def describe_storage(setting: str, rows: bool) -> str:
    if setting != "auto":
        return f"storage: {setting}"
    return "storage: " + ("aij, as compact rows (auto: more cells than DOFs)" if rows else "element (auto)")


class BrasPC(Context):
    OPTIONS = (WEIGHTS, STORAGE)

    def __init__(self) -> None:
        super().__init__()
        #: Set by -ksp_type bras, which keeps an X of its own: ours is then built only if someone applies it.
        self.on_demand = False
        self.source: Source | None = None
        self._cells: CellSystem | None = None
        self._assembled: AssembledInverse | None = None
        self._rows = False
        self._outdated = True
        self._cells_version = 0

    def reset(self, owner: PETSc.Object) -> None:
        destroy(self._cells, self._assembled)
        self.source = self._cells = self._assembled = None
        self._outdated, self._cells_version = True, 0

    @reported
    def setUp(self, pc: PETSc.PC) -> None:
        self._outdated = True
        if not self.on_demand:
            self._build(pc)

    def _build(self, pc: PETSc.PC) -> None:
        source = Source.find(pc.getOperators()[1], pc.getDM(), self.source)
        if source is not self.source:
            self.reset(pc)
            self.source = source
        weights, storage = self.settings[WEIGHTS], self.settings[STORAGE]
        if storage == "aij":
            with SETUP_EVENT:
                self._assembled = self._assembled or AssembledInverse(source.elements, source.numbering)
                self._assembled.fill(weights, source.fixed_diagonal)
        elif self._cells_version != source.version:
            with SETUP_EVENT:
                if self._cells is None:
                    self._rows = storage == "auto" and prefers_rows(source.elements)
                    self._cells = CellSystem(source.elements, source.numbering, condense=False, rows=self._rows)
                self._cells.fill(weights, mass=False)
            self._cells_version = source.version
        self._outdated = False

    def assembled(self, pc: PETSc.PC) -> PETSc.Mat:
        """With aij storage: X, brought up to date. It remains ours."""
        pc.setUp()
        if self._outdated:
            self._build(pc)
        assert self._assembled is not None
        return self._assembled.matrix

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._outdated:
            self._build(pc)
        with _APPLY_EVENT:
            if self._assembled is not None:
                self._assembled.matrix.mult(x, y)
                return
            assert self._cells is not None and self.source is not None
            source, target, fixed = x.array_r, y.array, self.source.numbering.fixed
            target.fill(0)
            self._cells.inverse.add(source, target)
            target[fixed] = source[fixed] / self.source.fixed_diagonal

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        apply_transpose(self.apply, pc, x, y)

    @reported
    def matApply(self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        if self._outdated:
            self._build(pc)
        with _APPLY_EVENT:
            target = y.getDenseArray()
            if self._assembled is not None:
                product = self._assembled.matrix.matMult(x)
                np.copyto(target, product.getDenseArray(readonly=True))
                product.destroy()
                return
            assert self._cells is not None and self.source is not None
            source, fixed = x.getDenseArray(readonly=True), self.source.numbering.fixed
            target.fill(0)
            self._cells.inverse.add_columns(source, target)
            target[fixed] = source[fixed] / self.source.fixed_diagonal[:, None]

    def describe(self) -> Iterator[str]:
        yield f"weights: {self.settings[WEIGHTS]}"
        if self._outdated or self.source is None:
            yield f"storage: {self.settings[STORAGE]}"
            yield "X is kept by -ksp_type bras" if self.on_demand else "not set up yet"
            return
        yield describe_storage(self.settings[STORAGE], self._rows)
        yield self.source.describe()
        if self._assembled is not None:
            yield f"X: {self._assembled.matrix.getInfo()['nz_used']:.0f} nonzeros"
        elif self._cells is not None:
            yield f"X: {self._cells.describe(self._cells.inverse)}; {kernels.instruction_set} kernels"
