"""What -pc_type bras holds, grouped by what it depends on: X for the PC itself, and the solver of -ksp_type bras."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

from ..algebra.fast.assembly import AssembledInverse
from ..algebra.fast.cellwise import CellSystem, prefers_rows
from ..algebra.fast.summed import SummedCells
from ..algebra.fast.tensor import TensorSystem, is_worthwhile
from ..algebra.parallel.fields import RowFields, row_fields
from ..algebra.parallel.inner import destroy
from ..algebra.parallel.probe import MISMATCH_LIMIT, fixed_diagonal
from ..algebra.solve.mass import MassSolver, cell_mismatch
from ..algebra.solve.operator import TrueOperator
from ..elements import Elements, Factors, no_factors
from ..errors import BrasError
from ..frontends.firedrake.solvers import is_declared_constant
from ..native import plugin
from ..native.kernels import Array
from .cells import Disagreement, Weights, constrained_diagonal
from .context import SETUP_EVENT
from .freshness import Cache, Depends, Held, Source


class Request(NamedTuple):
    """The settings of a KSP that solves with the PC's data."""

    method: str
    condense: bool
    pairs: str


class MassSettings(NamedTuple):
    weights: str
    storage: str
    request: Request | None


@dataclass
class _Pattern:
    """Each part is made when it is first needed."""

    weights: Weights
    assembled: AssembledInverse | None = None
    of_inverse: SummedCells | None = None
    of_solver: SummedCells | None = None
    fields: RowFields | None = None

    def destroy(self) -> None:
        destroy(self.assembled, self.of_inverse, self.of_solver)


@dataclass
class _Values:
    """Which parts of the pattern hold the present values."""

    inverse: bool = False
    solver: bool = False


class Inverse(NamedTuple):
    """X as the PC applies it."""

    source: Source
    storage: SummedCells | PETSc.Mat
    fixed: Array


class MassData:
    """All is for the matrices of the cache's last look. Collective throughout."""

    def __init__(self, cache: Cache) -> None:
        self._cache, self._disagreement = cache, Disagreement("-ksp_type bras")
        self.pattern: Held[_Pattern] = cache.hold(Depends.PATTERN)
        self._values: Held[_Values] = cache.hold(Depends.VALUES)
        self.inverse: Held[Inverse] = cache.hold(Depends.MATRICES)
        self.solver: Held[MassSolver] = cache.hold(Depends.MATRICES)
        #: The source of the last of those two, and why `auto` has passed over its tensor structure.
        self.source: Source | None = None
        self.passed_over = ""
        self._distrusted = False

    @staticmethod
    def _expects_many_solves(pc: PETSc.PC, settings: MassSettings) -> bool:
        return is_declared_constant(pc) or (settings.request is not None and settings.request.pairs == "always")

    def _factors(self, pc: PETSc.PC, settings: MassSettings, elements: Elements) -> Factors | None:
        """The record's tensor structure, if the storage is to use it."""
        if settings.storage == "tensor":
            if settings.weights == "block":
                raise no_factors("block weights need whole element matrices")
            if elements.factors is None:
                raise no_factors(f"element matrices from {elements.origin} do not tell their basis functions")
            return elements.factors()
        distrusted, self._distrusted, self.passed_over = self._distrusted, False, ""
        if settings.storage != "auto" or settings.weights not in ("auto", "diagonal") or elements.factors is None:
            return None
        try:
            factors = elements.factors()
        except BrasError:
            return None
        kept = self._expects_many_solves(pc, settings)
        if not is_worthwhile(elements, factors, iterated=settings.request is not None, kept=kept):
            return None
        if distrusted or not factors.is_cheap_mass():
            self.passed_over = "tensor storage cannot apply this form"
        return None if self.passed_over else factors

    def _read(self, pc: PETSc.PC, settings: MassSettings) -> tuple[Source, _Pattern, _Values]:
        self.source = source = self._cache.source(
            pc.getOperators()[1], pc, functools.partial(self._factors, pc, settings)
        )
        return source, self.pattern.get(lambda: _Pattern(Weights(source, settings.weights))), self._values.get(_Values)

    @staticmethod
    def _cells(source: Source, settings: MassSettings, *, condense: bool = False, pairs: bool = False) -> SummedCells:
        if source.factors is not None:
            return TensorSystem(source.elements, source.numbering, source.factors)
        rows = settings.storage != "element" and prefers_rows(source.elements)
        return CellSystem(source.elements, source.numbering, condense=condense, rows=rows, pairs=pairs)

    def make_inverse(self, pc: PETSc.PC, settings: MassSettings) -> Inverse:
        source, pattern, values = self._read(pc, settings)
        fixed = constrained_diagonal(self._cache, source, pc.getOperators()[1])
        if not values.inverse:
            with SETUP_EVENT:
                if settings.storage == "aij":
                    pattern.assembled = pattern.assembled or AssembledInverse(source.elements, source.numbering)
                    pattern.weights.use(pattern.assembled.fill)
                else:
                    pattern.of_inverse = pattern.of_inverse or self._cells(source, settings)
                    pattern.weights.use(functools.partial(pattern.of_inverse.fill, mass=False))
            values.inverse = True
        if pattern.assembled is None:
            return Inverse(source, pattern.of_inverse, fixed)
        pattern.assembled.constrain(fixed)
        return Inverse(source, pattern.assembled.matrix, fixed)

    def make_solver(self, pc: PETSc.PC, settings: MassSettings, request: Request) -> MassSolver:
        (operator, matrix), cache, (source, pattern, values) = pc.getOperators(), self._cache, self._read(pc, settings)
        aij = self.inverse.get(lambda: self.make_inverse(pc, settings)).storage if settings.storage == "aij" else None
        with_mass = source.factors is None or source.factors.mass() is not None
        if pattern.of_solver is None or not values.solver:
            with SETUP_EVENT:
                condense = request.condense and request.method != "richardson" and aij is None
                pairs = request.pairs != "never" and self._expects_many_solves(pc, settings)
                pattern.of_solver = pattern.of_solver or self._cells(source, settings, condense=condense, pairs=pairs)
                fill = functools.partial(pattern.of_solver.fill, mass=with_mass)
                pattern.weights.use(fill) if aij is None else fill(None)
                pattern.fields = pattern.fields or (
                    RowFields() if source.factors else row_fields(source.elements, source.numbering)
                )
            values.solver = True
        fixed = constrained_diagonal(cache, source, matrix)
        if operator != matrix and not (cache.is_form(operator) and cache.is_form(matrix)):
            fixed = fixed_diagonal(operator, source.numbering, otherwise=fixed)
        true = TrueOperator(operator, source.numbering.fixed, fixed)
        mismatch = cell_mismatch(pattern.of_solver, true) if with_mass else None
        if mismatch is not None and mismatch > MISMATCH_LIMIT and operator == matrix and not plugin.reuses(pc):
            if source.factors is not None and settings.storage == "auto":  # the fault may be that of the factors
                self._distrusted = True
                cache.forget_source()
                return self.make_solver(pc, settings, request)
            self._disagreement.note(cache, source, pc, mismatch)
        fields = pattern.fields or RowFields()
        return MassSolver(true, pattern.of_solver, fields, mismatch=mismatch, inverse=aij, method=request.method)

    def describe_storage(self, setting: str, cells: SummedCells | PETSc.Mat) -> str:
        if setting != "auto":
            return f"storage: {setting}"
        if isinstance(cells, TensorSystem):
            return "storage: tensor (auto: a mass form of high degree on tensor cells)"
        if cells.rows:
            return "storage: aij, as compact rows (auto: more cells than DOFs)"
        return f"storage: element (auto{': ' * bool(self.passed_over)}{self.passed_over})"
