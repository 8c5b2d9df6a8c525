"""The set-up of -ksp_type bras: it puts the stages of a `MassSolver` together."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..cells.fast.cellwise import CellSystem
from ..cells.fast.summed import SummedCells
from ..cells.stiffness import Stiffness
from ..core.cell_matrix import cell_matrix_of, cells_of
from ..core.errors import BrasError
from ..core.fields import RowFields, row_fields
from ..core.inner import destroy
from ..core.probe import fixed_diagonal
from ..core.true_operator import TrueOperator
from ..native import plugin
from ..native.fronts import Piece
from ..native.kernels import Array
from ..native.plugin import SCALAR
from ..precond.altered import AlteredRows
from ..precond.base import Preconditioner
from ..precond.bras import Bras, BrasOnPairs, WholeBras, iteration_cost
from ..precond.coarse.bddc import Bddc, CoarseSpace
from ..precond.direct import DirectFactor
from ..reduce.condensation import Condensation
from ..reduce.null_spaces import pins
from ..solve.guess import HistorySettings, Sequence
from ..solve.mass import MassSolver, cell_mismatch, is_match
from ..solve.selector import Selector, give_up, reconsider
from ..solve.statistics import SolveStatistics
from .cells import Disagreement, Weights, constrained_diagonal
from .context import SETUP_EVENT
from .freshness import Cache, CacheEntry, Depends, Source
from .mass_cells import MassCells, MassSettings, Request, expects_many_solves, make_storage
from .mass_coarse import (
    allows_coarse_space,
    coarse_space_may_mend,
    is_fixed_coarse_space_wanted,
    make_coarse_space,
    null_vectors,
    starts_with_coarse_space,
)
from .mass_inverse import SAME_CELLS, InverseBuilder, SharedProduct
from .selection import SelectionSettings, ValuesInUse


@dataclass
class _Skeleton:
    """The parts of a solver that last as long as the sparsity pattern."""

    condensation: Condensation
    #: None if this system can have no factor.
    factor: DirectFactor | None
    #: None if it can have no coarse space.
    coarse: CoarseSpace | None
    #: Whether X, which is BRAS alone, is stored for the present values. If not, the cells may be singular.
    has_bras_alone: bool = True
    fields: RowFields | None = None
    #: The earlier solves with the matrix and with its adjoint, and whether the cells matched the operator in them.
    _sequences: dict[bool, Sequence] = field(default_factory=dict)
    _cells_matched_operator: bool = True

    def history(self, *, cells_match_operator: bool) -> dict[bool, Sequence]:
        """Return the earlier solves. Those on the skeleton do not serve on all rows, nor the other way round."""
        if cells_match_operator != self._cells_matched_operator:
            self._sequences = {}
            self._cells_matched_operator = cells_match_operator
        return self._sequences

    def destroy(self) -> None:
        destroy(self.factor, self.condensation.cells)


class _Methods(NamedTuple):
    """The preconditioners that a selector could choose from."""

    bras_alone: list[Preconditioner]
    with_coarse_space: Preconditioner | None
    factor: DirectFactor | None

    def iterative(self, skeleton: _Skeleton) -> list[Preconditioner]:
        """Return the iterative ones that serve the skeleton's present values, from the weakest to the strongest."""
        methods = []
        if skeleton.has_bras_alone:
            methods.extend(self.bras_alone)
        if self.with_coarse_space is not None:
            methods.append(self.with_coarse_space)
        return methods


def _on_all_rows(
    condensation: Condensation,
    operator: TrueOperator,
    assembled: PETSc.Mat | None,
    altered: AlteredRows | None,
    coarse: Bddc | None,
    *,
    matches: bool,
) -> _Methods:
    """Return the preconditioners for cells that do not match the operator, or for an assembled X."""
    whole_bras = functools.partial(WholeBras, condensation, operator, altered=altered, removes_null_space=not matches)
    alone = whole_bras(assembled=assembled, coarse=None)
    if coarse is None:
        return _Methods([alone], with_coarse_space=None, factor=None)
    return _Methods([alone], with_coarse_space=whole_bras(assembled=None, coarse=coarse), factor=None)


def _stores_mass(source: Source) -> bool:
    """Return whether the storage can apply M. Tensor storage can apply only some forms."""
    return source.factors is None or source.factors.mass() is not None


def _pins(condensation: Condensation, null: Array) -> list[Piece]:
    """Return what makes the skeleton's matrix regular, given the operator's null vectors."""
    if not len(null):
        return []
    on_skeleton = null[:, condensation.cells.layout.kept]
    return [pins(condensation.reduced, condensation.reduced_diagonal(), on_skeleton)]


def _bras_with_coarse_space(
    skeleton: _Skeleton, stiffness: Stiffness, null: Array, settings: MassSettings, *, may_switch: bool
) -> Bddc | None:
    """Return BRAS with a coarse space, if the solver may use that. A solver that cannot switch must decide now."""
    if skeleton.coarse is None:
        return None
    if not skeleton.has_bras_alone:
        return Bddc(skeleton.coarse, stiffness, null, is_required=True)
    if skeleton.coarse.cells.in_pairs:
        return None
    if may_switch:
        return Bddc(skeleton.coarse, stiffness, null, is_required=False)
    if is_fixed_coarse_space_wanted(stiffness, settings):
        return Bddc(skeleton.coarse, stiffness, null, is_required=True)
    return None


class SolverBuilder:
    """Builds the solver of -ksp_type bras, and keeps each part for as long as that is fresh. Collective throughout."""

    def __init__(self, cache: Cache, cells: MassCells, inverses: InverseBuilder) -> None:
        self._cache = cache
        self._cells = cells
        self._inverses = inverses
        self._disagreement = Disagreement("-ksp_type bras")

        self._statistics: CacheEntry[SolveStatistics] = cache.entry(Depends.PATTERN)
        self._skeleton: CacheEntry[_Skeleton] = cache.entry(Depends.PATTERN)
        self._values: CacheEntry[ValuesInUse] = cache.entry(Depends.VALUES)
        self._shared: CacheEntry[SharedProduct] = cache.entry(Depends.MATRICES)
        self.solver: CacheEntry[MassSolver] = cache.entry(Depends.MATRICES)

    def build(self, pc: PETSc.PC, settings: MassSettings, selection: SelectionSettings) -> MassSolver:
        """Return the solver for the PC's matrices, as of the cache's last validation."""
        request = settings.request
        assert request is not None
        source, weights = self._cells.read(pc, settings)
        statistics = self._statistics.get(SolveStatistics)
        statistics.is_declared_constant = expects_many_solves(pc, settings)

        assembled = None
        if settings.storage == "aij":
            assembled = self._inverses.inverse.get(lambda: self._inverses.build(pc, settings, selection)).storage
        skeleton = self._filled_skeleton(pc, source, weights, settings, selection)
        condensation = skeleton.condensation

        operator = self._true_operator(pc, source)
        mismatch = self._mismatch(pc, source, condensation, operator)
        is_own_operator = operator.matrix == pc.getOperators()[1] and not plugin.reuses(pc)
        disagrees = mismatch is not None and not is_match(mismatch) and is_own_operator
        if disagrees and source.factors is not None and settings.storage == "auto":
            # The fault may be that of the tensor-product factors.
            self._cells.avoid_tensor_storage()
            return self.build(pc, settings, selection)

        altered = None
        if not is_match(mismatch) and not plugin.reuses(pc):
            altered = AlteredRows.find(pc.getOperators()[1], condensation.cells.diagonal, condensation.cells.sign)
        if mismatch is not None and disagrees:
            is_expected = altered is not None and altered.are_constraints
            self._disagreement.note(self._cache, source, pc, mismatch, expected=is_expected)

        stiffness = self._cells.stiffness(source)
        is_stiff = stiffness.is_stiff or not skeleton.has_bras_alone
        statistics.is_stiff = is_stiff
        null = np.zeros((0, source.numbering.size), SCALAR)
        if is_stiff:
            self._share_product(pc, source, condensation)
            null = null_vectors(pc, condensation.cells.diagonal)
        if skeleton.factor is not None:
            skeleton.factor.pin(_pins(condensation, null), len(null))

        may_switch = is_match(mismatch) and request.method == "cg"
        coarse = _bras_with_coarse_space(skeleton, stiffness, null, settings, may_switch=may_switch)
        if is_match(mismatch) and assembled is None:
            methods = _Methods(self._on_skeleton(skeleton, request, stiffness), coarse, skeleton.factor)
        else:
            methods = _on_all_rows(condensation, operator, assembled, altered, coarse, matches=is_match(mismatch))
        first = methods.with_coarse_space if starts_with_coarse_space(coarse, stiffness) else None
        selector = Selector(methods.iterative(skeleton), methods.factor, selection.policy, statistics, first=first)

        fields = skeleton.fields or RowFields()
        history = HistorySettings(selection.history, skeleton.history(cells_match_operator=is_match(mismatch)))
        return MassSolver(
            operator,
            condensation,
            selector,
            fields,
            history,
            mismatch=mismatch,
            altered=altered,
            null=null,
            is_stiff=is_stiff,
            method=request.method,
        )

    def _share_product(self, pc: PETSc.PC, source: Source, condensation: Condensation) -> None:
        """Let a matrix-free operator multiply by the stored cells. A stiff solve often needs its true residual."""
        matrix = pc.getOperators()[0]
        operator = cell_matrix_of(matrix)
        cells = condensation.cells
        if operator is None or operator.elements is not source.elements or plugin.reuses(pc):
            return
        if isinstance(cells, CellSystem) and cells.own_mismatch() <= SAME_CELLS:
            operator.update(matrix)
            self._shared.drop()
            self._shared.value = SharedProduct(operator, cells)

    def drop_skeleton(self) -> None:
        """Make the next `build` condense the cells again, singly or in pairs as the selector has chosen."""
        self.solver.drop()
        self._shared.drop()
        self._values.value = None  # The values are the same, so their statistics go on.
        self._skeleton.drop()

    def _filled_skeleton(
        self, pc: PETSc.PC, source: Source, weights: Weights, settings: MassSettings, selection: SelectionSettings
    ) -> _Skeleton:
        """Return the skeleton, with the present values of the cells."""
        statistics = self._statistics.get(SolveStatistics)
        skeleton = self._skeleton.value
        if skeleton is not None and self._values.value is not None:
            return skeleton

        if skeleton is not None and statistics.preferred == BrasOnPairs.name:
            cost = iteration_cost(skeleton.condensation.cells)
            if self._cells.stiffness(source).is_stiff:
                statistics.preferred = ""
                self._skeleton.drop()
            elif not reconsider(statistics, BrasOnPairs(cost, lambda: True), cost):
                self._skeleton.drop()
        try:
            return self._fill(pc, source, weights, settings, selection)
        except BrasError as error:
            if statistics.preferred != BrasOnPairs.name:
                raise
            give_up(statistics, BrasOnPairs.name, str(error))
        self._skeleton.drop()
        return self._fill(pc, source, weights, settings, selection)

    def _fill(
        self, pc: PETSc.PC, source: Source, weights: Weights, settings: MassSettings, selection: SelectionSettings
    ) -> _Skeleton:
        with SETUP_EVENT:
            skeleton = self._skeleton.get(lambda: self._make_skeleton(pc, source, settings, selection))
            cells = skeleton.condensation.cells
            if settings.storage == "aij":
                cells.fill(None, mass=_stores_mass(source))
            else:
                skeleton.has_bras_alone = self._fill_with_bras(cells, source, weights, settings)
            if not skeleton.has_bras_alone:
                cells.fill(None, mass=True)

            if skeleton.fields is None and source.factors is None:
                skeleton.fields = row_fields(source.elements, source.numbering)

        if skeleton.factor is not None:
            # With the factor, an iteration has the product with M but not that with X.
            skeleton.factor.iteration_cost = iteration_cost(cells) / 2
        self._values.value = ValuesInUse(self._statistics.get(SolveStatistics), skeleton.factor)
        return skeleton

    def _fill_with_bras(self, cells: SummedCells, source: Source, weights: Weights, settings: MassSettings) -> bool:
        """Store M and X, and return True. Return False if a coarse space must take the place of X."""
        is_singular = self._cells.stiffness(source).is_singular
        if allows_coarse_space(source, settings) and (settings.coarse == "always" or is_singular):
            return False
        try:
            weights.use(functools.partial(cells.fill, mass=_stores_mass(source)))
        except BrasError as error:
            if not coarse_space_may_mend(error, source, settings):
                raise
            return False
        return True

    def _make_skeleton(
        self, pc: PETSc.PC, source: Source, settings: MassSettings, selection: SelectionSettings
    ) -> _Skeleton:
        request = settings.request
        assert request is not None
        is_assembled = settings.storage == "aij"
        condense = request.condense and request.method != "richardson" and not is_assembled
        pairs = request.pairs == "always" or self._statistics.get(SolveStatistics).preferred == BrasOnPairs.name
        has_coarse_space = allows_coarse_space(source, settings)
        if has_coarse_space and self._cells.stiffness(source).is_stiff:
            pairs = False  # A pair's DOFs are not in the order of its mesh entities.
        cells = make_storage(source, settings, condense=condense, pairs=pairs)

        skeleton = _Skeleton(Condensation(cells), factor=None, coarse=None)
        if isinstance(cells, CellSystem) and request.method == "cg" and not is_assembled:
            skeleton.factor = selection.make_factor(skeleton.condensation)
        if isinstance(cells, CellSystem) and has_coarse_space:
            skeleton.coarse = make_coarse_space(cells, source, pc, selection)
        return skeleton

    def _on_skeleton(self, skeleton: _Skeleton, request: Request, stiffness: Stiffness) -> list[Preconditioner]:
        """Return the forms of BRAS alone that the selector may choose from, if the cells are the operator."""
        cells = skeleton.condensation.cells

        def can_pair() -> bool:
            return isinstance(cells, CellSystem) and self._cache.is_source_current() and cells.gains_by_pairs()

        # Without a coarse space to turn to, the first solve shows what BRAS needs.
        bras = Bras(cells, 0 if skeleton.coarse is None else stiffness.bras_iterations)
        candidates: list[Preconditioner] = [bras]
        may_pair = request.pairs == "auto" and skeleton.factor is not None and not cells.in_pairs
        if may_pair and not stiffness.is_stiff:
            candidates.append(BrasOnPairs(bras.iteration_cost, can_pair))
        return candidates

    def _true_operator(self, pc: PETSc.PC, source: Source) -> TrueOperator:
        operator, matrix = pc.getOperators()
        diagonal = constrained_diagonal(self._cache, source, matrix)
        are_both_forms = self._cache.is_form(operator) and self._cache.is_form(matrix)
        if operator != matrix and not are_both_forms:
            diagonal = fixed_diagonal(operator, source.numbering, otherwise=diagonal)
        return TrueOperator(operator, source.numbering.fixed, diagonal)

    @staticmethod
    def _mismatch(pc: PETSc.PC, source: Source, condensation: Condensation, operator: TrueOperator) -> float | None:
        """Return the relative distance of the stored M from the operator, or None if no M is stored."""
        if not _stores_mass(source):
            return None
        matrix = pc.getOperators()[1]
        is_sum_of_cells = operator.matrix == matrix and cells_of(matrix) is source.elements and not plugin.reuses(pc)
        if is_sum_of_cells and isinstance(condensation.cells, CellSystem):
            return condensation.cells.own_mismatch()
        return cell_mismatch(condensation, operator)
