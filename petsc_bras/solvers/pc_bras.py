"""-pc_type bras: apply X = E M_br^-1 E^T."""

import functools
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from ..algebra.bras.choice import choose_weights
from ..algebra.bras.method import WEIGHTS as WEIGHT_KINDS
from ..algebra.fast.assembly import AssembledInverse
from ..algebra.fast.cellwise import CellSystem, prefers_rows
from ..algebra.fast.summed import SummedCells
from ..algebra.fast.tensor import TensorSystem, is_worthwhile
from ..algebra.parallel.probe import fixed_diagonal
from ..elements import Elements, Factors, no_factors
from ..errors import BrasError
from ..frontends.firedrake.solvers import is_declared_constant
from ..native import plugin
from ..native.kernels import Array, kernels
from .context import SETUP_EVENT, PCContext, reported
from .freshness import Cache, Depends, Depth, Item, Source
from .options import Option

WEIGHTS = Option("pc_bras_weights", "auto", "How the cells' inverses are averaged", ("auto", *WEIGHT_KINDS))
STORAGE = Option(
    "pc_bras_storage",
    "auto",
    "An assembled matrix, cell-wise data, or one-dimensional factors",
    ("auto", "aij", "element", "tensor"),
)
_APPLY_EVENT = PETSc.Log.Event("BRASApply")


def describe_storage(setting: str, cells: SummedCells) -> str:
    if setting != "auto":
        return f"storage: {setting}"
    if isinstance(cells, TensorSystem):
        return "storage: tensor (auto: a mass form of high degree on tensor cells)"
    return "storage: " + ("aij, as compact rows (auto: more cells than DOFs)" if cells.rows else "element (auto)")


def with_weights(cache: Cache, source: Source, setting: str, use: Callable[[str], Item]) -> Item:
    """Call `use` with the weights for this setting. `auto` is decided once for a record."""
    choice = cache.keep(
        "weights",
        lambda: [choose_weights(source.elements, "diagonal" if source.factors and setting == "auto" else setting)],
    )
    try:
        return use(choice[0])
    except BrasError:
        # Folding block weights into a sliver that was not in the sample can round it to indefinite.
        if (setting, choice[0]) != ("auto", "block"):
            raise
    result, choice[0] = use("diagonal"), "diagonal"
    return result


def describe_weights(cache: Cache, setting: str) -> str:
    choice = cache.kept("weights")
    return f"{choice[0]} (auto)" if setting == "auto" and choice else setting


def constrained_diagonal(cache: Cache, source: Source, matrix: PETSc.Mat) -> Array:
    """The matrix's own diagonal on its constrained rows. Firedrake's matrix-free operators have 1 there."""
    numbering = source.numbering
    return np.ones(len(numbering.fixed)) if cache.is_form(matrix) else fixed_diagonal(matrix, numbering)


class Client(Protocol):
    """A KSP that keeps its own form of X in the PC's cache. The PC's is then built only if someone applies it."""

    settings: dict[Option, object]

    def prepare(self, context: "BrasPC", pc: PETSc.PC) -> object: ...


class _Inverse(NamedTuple):
    """X as the PC applies it. Its storage belongs to the cache."""

    source: Source
    storage: SummedCells | PETSc.Mat
    fixed: Array


class BrasPC(PCContext):
    OPTIONS = (WEIGHTS, STORAGE)

    def __init__(self) -> None:
        super().__init__()
        self._client: Callable[[], Client | None] = lambda: None

    def serve(self, client: Client | None) -> None:
        self._client = (lambda: None) if client is None else weakref.ref(client)

    def look(self, pc: PETSc.PC, depth: Depth) -> None:
        client, (operator, matrix) = self._client(), pc.getOperators()
        settings = [*self.settings.values(), *(client.settings.values() if client else ())]
        if client is not None:
            self.cache.look(settings, matrix, operator=operator, depth=depth, reuse=plugin.reuses(pc))
        elif not self.is_reused(pc, "X"):
            self.cache.look(settings, matrix, depth=depth)

    def refresh(self, pc: PETSc.PC, depth: Depth) -> None:
        self.look(pc, depth)
        if (client := self._client()) is not None:
            client.prepare(self, pc)
        else:
            self.inverse(pc)

    def _factors(self, pc: PETSc.PC, elements: Elements) -> Factors | None:
        """The record's tensor structure, if the storage is to use it."""
        storage, weights = self.settings[STORAGE], self.settings[WEIGHTS]
        if storage == "tensor":
            if weights == "block":
                raise no_factors("block weights need whole element matrices")
            if elements.factors is None:
                raise no_factors(f"element matrices from {elements.origin} do not tell their basis functions")
            return elements.factors()
        if storage != "auto" or weights not in ("auto", "diagonal") or elements.factors is None:
            return None
        try:
            factors = elements.factors()
        except BrasError:
            return None
        iterated, kept = self._client() is not None, is_declared_constant(pc)
        return factors if is_worthwhile(elements, factors, iterated=iterated, kept=kept) else None

    def source(self, pc: PETSc.PC) -> Source:
        return self.cache.source(pc.getOperators()[1], pc, functools.partial(self._factors, pc))

    def cells(self, source: Source, name: str, *, condense: bool, mass: bool, pairs: bool = False) -> SummedCells:
        """The cells' data under this name, with X unless that is assembled."""
        storage = self.settings[STORAGE]

        def create() -> SummedCells:
            if source.factors is not None:
                return TensorSystem(source.elements, source.numbering, source.factors)
            rows = storage != "element" and prefers_rows(source.elements)
            return CellSystem(source.elements, source.numbering, condense=condense, rows=rows, pairs=pairs)

        def fill() -> SummedCells:
            with SETUP_EVENT:
                cells = self.cache.keep(name, create)
                if storage == "aij":
                    cells.fill(None, mass=mass)
                else:
                    with_weights(self.cache, source, self.settings[WEIGHTS], functools.partial(cells.fill, mass=mass))
            return cells

        return self.cache.get(name, Depends.VALUES, fill)

    def _assembled(self, source: Source, fixed: Array) -> PETSc.Mat:
        """X as an AIJ matrix, which remains the cache's."""

        def fill() -> AssembledInverse:
            with SETUP_EVENT:
                inverse = self.cache.keep("assembled", lambda: AssembledInverse(source.elements, source.numbering))
                with_weights(self.cache, source, self.settings[WEIGHTS], inverse.fill)
            return inverse

        inverse = self.cache.get("assembled", Depends.VALUES, fill)
        inverse.constrain(fixed)
        return inverse.matrix

    def inverse(self, pc: PETSc.PC) -> _Inverse:
        """X for the matrices of the last look."""

        def renew() -> _Inverse:
            matrix = pc.getOperators()[1]
            source = self.source(pc)
            fixed = constrained_diagonal(self.cache, source, matrix)
            if self.settings[STORAGE] == "aij":
                return _Inverse(source, self._assembled(source, fixed), fixed)
            return _Inverse(source, self.cells(source, "cells of X", condense=False, mass=False), fixed)

        return self.cache.get("X", Depends.MATRICES, renew)

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.look(pc, Depth.STATES)
        inverse = self.inverse(pc)
        with _APPLY_EVENT:
            if isinstance(inverse.storage, PETSc.Mat):
                inverse.storage.mult(x, y)
            else:
                inverse.storage.precondition(x.array_r, y.array, inverse.fixed)

    @reported
    def matApply(self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        self.look(pc, Depth.STATES)
        inverse = self.inverse(pc)
        with _APPLY_EVENT:
            target = y.getDenseArray()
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

    def describe(self) -> Iterator[str]:
        yield f"weights: {describe_weights(self.cache, self.settings[WEIGHTS])}"
        if (inverse := self.cache.peek("X")) is None:
            yield f"storage: {self.settings[STORAGE]}"
            yield "not set up yet" if self._client() is None else "X is kept by -ksp_type bras"
            return
        storage = inverse.storage
        yield describe_storage(self.settings[STORAGE], storage)
        yield inverse.source.describe()
        if isinstance(storage, PETSc.Mat):
            yield f"X: {storage.getInfo()['nz_used']:.0f} nonzeros"
        else:
            yield f"X: {storage.describe(storage.inverse)}; {kernels.instruction_set} kernels"
