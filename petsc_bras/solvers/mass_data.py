"""What -pc_type bras holds, grouped by what it depends on: X for the PC itself, and the solver of -ksp_type bras."""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..cells.fast.assembly import AssembledInverse
from ..cells.fast.cellwise import CellSystem, prefers_rows
from ..cells.fast.summed import SummedCells
from ..cells.fast.tensor import TensorSystem, is_worthwhile
from ..core.cell_matrix import cells_of
from ..core.elements import Elements, Factors, no_factors
from ..core.errors import BrasError
from ..core.fields import RowFields, row_fields
from ..core.inner import destroy
from ..core.probe import MISMATCH_LIMIT, fixed_diagonal, times
from ..core.true_operator import TrueOperator
from ..frontends.firedrake.solvers import is_declared_constant
from ..native import plugin
from ..native.kernels import Array
from ..precond.altered import AlteredRows
from ..solve.ladder import Ladder, Ledger, Policy
from ..solve.mass import MassSolver, cell_mismatch
from .cells import Disagreement, Weights, constrained_diagonal
from .context import SETUP_EVENT
from .freshness import Cache, CacheEntry, Depends, Source

#: Pairs save about this part of a solve, and their set-up costs about so many steps of the iteration.
PAIRS_SAVE, PAIRS_PRICE = 0.3, 150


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
    ladder: Ladder | None = None
    ledger: Ledger = field(default_factory=Ledger)
    #: Whether the ladder has put the solver's cells in pairs, and whether it has found that it cannot.
    paired: bool = False
    unpairable: bool = False

    def drop_solver(self) -> None:
        if self.ladder is not None:
            self.ladder.release()
        destroy(self.of_solver)
        self.of_solver = self.ladder = None

    def destroy(self) -> None:
        self.drop_solver()
        destroy(self.assembled, self.of_inverse)


@dataclass
class _Values:
    """Which parts of the pattern hold the present values."""

    pattern: _Pattern
    inverse: bool = False
    solver: bool = False

    def destroy(self) -> None:
        if self.pattern.ladder is not None:
            self.pattern.ladder.release()
        self.pattern.ledger.renew()


class Inverse(NamedTuple):
    """X as the PC applies it."""

    source: Source
    storage: SummedCells | PETSc.Mat
    fixed: Array
    altered: AlteredRows | None

    def apply(self, b: Array, x: Array) -> None:
        """Without regard to the altered rows."""
        if isinstance(self.storage, PETSc.Mat):
            x[:] = times(self.storage, b)
        else:
            self.storage.precondition(b, x, self.fixed)

    def destroy(self) -> None:
        destroy(self.altered)


class MassData:
    """All is for the matrices of the cache's last look. Collective throughout."""

    def __init__(self, cache: Cache) -> None:
        self._cache, self._disagreement = cache, Disagreement("-ksp_type bras")
        self.pattern: CacheEntry[_Pattern] = cache.entry(Depends.PATTERN)
        self._values: CacheEntry[_Values] = cache.entry(Depends.VALUES)
        self.inverse: CacheEntry[Inverse] = cache.entry(Depends.MATRICES)
        self.solver: CacheEntry[MassSolver] = cache.entry(Depends.MATRICES)
        #: The source of the last of those two, and why `auto` has passed over its tensor structure.
        self.source: Source | None = None
        self.passed_over = ""
        self._distrusted, self._step_work = False, 0.0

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
        pattern = self.pattern.get(lambda: _Pattern(Weights(source, settings.weights)))
        return source, pattern, self._values.get(lambda: _Values(pattern))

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
        cells: Any = pattern.assembled or pattern.of_inverse
        altered = None
        if settings.request is None and pattern.weights.kind == "diagonal":  # which are the cells' own diagonal
            altered = AlteredRows.find(pc.getOperators()[1], cells.diagonal, cells.sign)
        if pattern.assembled is None:
            return Inverse(source, cells, fixed, altered)
        pattern.assembled.constrain(fixed)
        return Inverse(source, pattern.assembled.matrix, fixed, altered)

    @staticmethod
    def _earns_pairs(ledger: Ledger, step_work: float) -> bool:
        return PAIRS_SAVE * ledger.rival * ledger.expected >= PAIRS_PRICE * step_work

    def wants_pairs(self, solver: MassSolver, request: Request) -> bool:
        """They are the ladder's step for a system that gets no factor. If so the solver is dropped, to be made anew."""
        pattern, values = self.pattern.value, self._values.value
        if request.pairs != "auto" or solver.ladder is None or pattern is None or values is None or pattern.paired:
            return False
        if pattern.unpairable or not (
            solver.ladder.is_ruled_out and self._earns_pairs(pattern.ledger, solver.step_work)
        ):
            return False
        cells = solver.cells
        pattern.unpairable = not (
            isinstance(cells, CellSystem) and self._cache.is_source_current() and cells.gains_by_pairs()
        )
        if pattern.unpairable:
            return False
        self.solver.drop()
        pattern.ledger.restart((1 - PAIRS_SAVE) * pattern.ledger.rival)
        pattern.drop_solver()
        pattern.paired, values.solver = True, False
        return True

    def _fill_solver(self, source: Source, pattern: _Pattern, settings: MassSettings, request: Request) -> SummedCells:
        condense = request.condense and request.method != "richardson" and settings.storage != "aij"
        if pattern.paired and pattern.ledger.solves == 0 and not self._earns_pairs(pattern.ledger, self._step_work):
            pattern.drop_solver()  # the values change too often for them
            pattern.paired = False
        pairs = pattern.paired or request.pairs == "always"
        cells = pattern.of_solver = pattern.of_solver or self._cells(source, settings, condense=condense, pairs=pairs)
        fill = functools.partial(cells.fill, mass=source.factors is None or source.factors.mass() is not None)
        fill(None) if settings.storage == "aij" else pattern.weights.use(fill)
        pattern.fields = pattern.fields or (
            RowFields() if source.factors else row_fields(source.elements, source.numbering)
        )
        return cells

    def make_solver(self, pc: PETSc.PC, settings: MassSettings, request: Request, policy: Policy) -> MassSolver:
        (operator, matrix), cache, (source, pattern, values) = pc.getOperators(), self._cache, self._read(pc, settings)
        aij = self.inverse.get(lambda: self.make_inverse(pc, settings)).storage if settings.storage == "aij" else None
        with_mass = source.factors is None or source.factors.mass() is not None
        if (cells := pattern.of_solver) is None or not values.solver:
            with SETUP_EVENT:
                cells, values.solver = self._fill_solver(source, pattern, settings, request), True
            if pattern.ladder is not None:
                pattern.ladder.renew()
            elif isinstance(cells, CellSystem) and request.method == "cg" and aij is None:
                pattern.ladder = Ladder(cells, policy, pattern.ledger)
        pattern.ledger.constant = self._expects_many_solves(pc, settings)
        fixed = constrained_diagonal(cache, source, matrix)
        if operator != matrix and not (cache.is_form(operator) and cache.is_form(matrix)):
            fixed = fixed_diagonal(operator, source.numbering, otherwise=fixed)
        true = TrueOperator(operator, source.numbering.fixed, fixed)
        mismatch: float | None
        if operator == matrix and cells_of(matrix) is source.elements and with_mass and not plugin.reuses(pc):
            mismatch = cells.own_mismatch() if isinstance(cells, CellSystem) else cell_mismatch(cells, true)
        else:
            mismatch = cell_mismatch(cells, true) if with_mass else None
        altered = None
        if (mismatch is None or mismatch > MISMATCH_LIMIT) and not plugin.reuses(pc):
            altered = AlteredRows.find(matrix, cells.diagonal, cells.sign)
        if mismatch is not None and mismatch > MISMATCH_LIMIT and operator == matrix and not plugin.reuses(pc):
            if source.factors is not None and settings.storage == "auto":  # the fault may be that of the factors
                self._distrusted = True
                destroy(altered)
                cache.forget_source()
                return self.make_solver(pc, settings, request, policy)
            self._disagreement.note(cache, source, pc, mismatch, expected=bool(altered and altered.are_constraints))
        solver = MassSolver(
            true,
            cells,
            pattern.fields or RowFields(),
            mismatch=mismatch,
            inverse=aij,
            altered=altered,
            method=request.method,
            ladder=pattern.ladder,
            ledger=pattern.ledger,
        )
        self._step_work = solver.step_work
        return solver

    def describe_storage(self, setting: str, cells: SummedCells | PETSc.Mat) -> str:
        if setting != "auto":
            return f"storage: {setting}"
        if isinstance(cells, TensorSystem):
            return "storage: tensor (auto: a mass form of high degree on tensor cells)"
        if cells.rows:
            return "storage: aij, as compact rows (auto: more cells than DOFs)"
        return f"storage: element (auto{': ' * bool(self.passed_over)}{self.passed_over})"
