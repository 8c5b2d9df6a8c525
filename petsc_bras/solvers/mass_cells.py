"""The element matrices of -pc_type bras, and the choice of their weights and storage."""

import functools
from typing import NamedTuple

from petsc4py import PETSc

from ..cells.fast.cellwise import CellSystem, prefers_rows
from ..cells.fast.summed import SummedCells
from ..cells.fast.tensor import TensorSystem, is_worthwhile
from ..cells.stiffness import Stiffness, stiffness_of
from ..core.elements import Elements, Factors, no_factors
from ..core.errors import BrasError
from ..frontends.firedrake.solvers import is_declared_constant
from .cells import Weights
from .freshness import Cache, CacheEntry, Depends, Source


class Request(NamedTuple):
    """The settings of a KSP of type bras, which solves with the data of its PC."""

    method: str
    condense: bool
    pairs: str


class MassSettings(NamedTuple):
    """The settings that decide what the PC stores."""

    weights: str
    storage: str
    coarse: str
    #: None under any other KSP.
    request: Request | None


def expects_many_solves(pc: PETSc.PC, settings: MassSettings) -> bool:
    """Return whether the program has said that this matrix will serve many solves."""
    if settings.request is not None and settings.request.pairs == "always":
        return True
    return is_declared_constant(pc)


def make_storage(source: Source, settings: MassSettings, *, condense: bool = False, pairs: bool = False) -> SummedCells:
    """Return an empty storage for a source's cells. Collective."""
    if source.factors is not None:
        return TensorSystem(source.elements, source.numbering, source.factors)
    rows = settings.storage != "element" and prefers_rows(source.elements)
    return CellSystem(source.elements, source.numbering, condense=condense, rows=rows, pairs=pairs)


def _required_factors(settings: MassSettings, elements: Elements) -> Factors:
    """Return the tensor-product factors for -pc_bras_storage tensor, or raise."""
    if settings.weights == "block":
        raise no_factors("block weights need whole element matrices")
    if elements.factors is None:
        raise no_factors(f"element matrices from {elements.origin} do not tell their basis functions")
    return elements.factors()


class MassCells:
    """Reads the element matrices of the PC's matrix, as of the cache's last validation. Collective throughout."""

    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self.weights: CacheEntry[Weights] = cache.entry(Depends.PATTERN)
        self._stiffness: CacheEntry[Stiffness] = cache.entry(Depends.VALUES)
        #: The source that was last read.
        self.source: Source | None = None
        #: Whether `auto` storage has passed over the tensor structure that it would otherwise use.
        self._passed_over_tensor = False
        self._avoids_tensor = False

    def read(self, pc: PETSc.PC, settings: MassSettings) -> tuple[Source, Weights]:
        """Return the element matrices and their weights. This may empty cache entries that depend on them."""
        source = self._cache.source(pc.getOperators()[1], pc, functools.partial(self._choose_factors, pc, settings))
        self.source = source
        return source, self.weights.get(lambda: Weights(source, settings.weights))

    def stiffness(self, source: Source) -> Stiffness:
        """Return the stiffness of the source that was last read. Under tensor storage it counts as a mass matrix's."""
        if source.factors is not None:
            return Stiffness(1, is_nodal=False)
        return self._stiffness.get(lambda: stiffness_of(source.elements))

    def avoid_tensor_storage(self) -> None:
        """Make the next `read` take dense element matrices in place of their tensor-product factors."""
        self._avoids_tensor = True
        self._cache.forget_source()

    def _choose_factors(self, pc: PETSc.PC, settings: MassSettings, elements: Elements) -> Factors | None:
        """Return the tensor-product factors of newly found element matrices, if the storage is to use them."""
        if settings.storage == "tensor":
            return _required_factors(settings, elements)

        avoids_tensor = self._avoids_tensor
        self._avoids_tensor = False
        self._passed_over_tensor = False
        if settings.coarse == "always":
            return None
        if settings.storage != "auto" or settings.weights not in ("auto", "diagonal") or elements.factors is None:
            return None
        try:
            factors = elements.factors()
        except BrasError:
            return None

        is_iterated = settings.request is not None
        if not is_worthwhile(elements, factors, iterated=is_iterated, kept=expects_many_solves(pc, settings)):
            return None
        if avoids_tensor or not factors.is_cheap_mass():
            self._passed_over_tensor = True
            return None
        return factors

    def describe_storage(self, setting: str, cells: SummedCells | PETSc.Mat) -> str:
        """Return the view's line on the storage."""
        if setting != "auto":
            return f"storage: {setting}"
        if isinstance(cells, TensorSystem):
            return "storage: tensor (auto: a mass form of high degree on tensor cells)"
        if cells.rows:
            return "storage: aij, as compact rows (auto: more cells than DOFs)"
        if self._passed_over_tensor:
            return "storage: element (auto: tensor storage cannot apply this form)"
        return "storage: element (auto)"
