"""The set-up of -ksp_type bras: it puts the stages of a `MassSolver` together."""

import functools
from dataclasses import dataclass, field

from petsc4py import PETSc

from ..cells.fast.cellwise import CellSystem
from ..core.cell_matrix import cells_of
from ..core.errors import BrasError
from ..core.fields import RowFields, row_fields
from ..core.inner import destroy
from ..core.probe import fixed_diagonal
from ..core.true_operator import TrueOperator
from ..native import plugin
from ..precond.altered import AlteredRows
from ..precond.base import Preconditioner
from ..precond.bras import Bras, BrasOnPairs, WholeBras, iteration_cost
from ..precond.direct import DirectFactor
from ..reduce.condensation import Condensation
from ..solve.guess import HistorySettings, Sequence
from ..solve.mass import MassSolver, cell_mismatch, is_match
from ..solve.selector import Selector, give_up, reconsider
from ..solve.statistics import SolveStatistics
from .cells import Disagreement, Weights, constrained_diagonal
from .context import SETUP_EVENT
from .freshness import Cache, CacheEntry, Depends, Source
from .mass_cells import MassCells, MassSettings, Request, expects_many_solves, make_storage
from .mass_inverse import InverseBuilder
from .selection import SelectionSettings, ValuesInUse


@dataclass
class _Skeleton:
    """The parts of a solver that last as long as the sparsity pattern."""

    condensation: Condensation
    #: None if this system can have no factor.
    factor: DirectFactor | None
    fields: RowFields | None = None
    #: The earlier solves, by whether the cells matched the operator in them.
    sequences: dict[bool, dict[bool, Sequence]] = field(default_factory=dict)

    def destroy(self) -> None:
        destroy(self.factor, self.condensation.cells)


def _stores_mass(source: Source) -> bool:
    """Return whether the storage can apply M. Tensor storage can apply only some forms."""
    return source.factors is None or source.factors.mass() is not None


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
            assembled = self._inverses.inverse.get(lambda: self._inverses.build(pc, settings)).storage
        skeleton = self._filled_skeleton(source, weights, settings, selection)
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

        if is_match(mismatch) and assembled is None:
            selector = Selector(self._on_skeleton(skeleton, request), skeleton.factor, selection.policy, statistics)
        else:
            whole = WholeBras(
                condensation, operator, assembled=assembled, altered=altered, removes_null_space=not is_match(mismatch)
            )
            selector = Selector([whole], None, selection.policy, statistics)

        fields = skeleton.fields or RowFields()
        skeleton.sequences.pop(not is_match(mismatch), None)
        history = HistorySettings(selection.history, skeleton.sequences.setdefault(is_match(mismatch), {}))
        return MassSolver(
            operator, condensation, selector, fields, history, mismatch=mismatch, altered=altered, method=request.method
        )

    def drop_skeleton(self) -> None:
        """Make the next `build` condense the cells again, singly or in pairs as the selector has chosen."""
        self.solver.drop()
        self._values.value = None  # The values are the same, so their statistics go on.
        self._skeleton.drop()

    def _filled_skeleton(
        self, source: Source, weights: Weights, settings: MassSettings, selection: SelectionSettings
    ) -> _Skeleton:
        """Return the skeleton, with the present values of the cells."""
        statistics = self._statistics.get(SolveStatistics)
        skeleton = self._skeleton.value
        if skeleton is not None and self._values.value is not None:
            return skeleton

        if skeleton is not None and statistics.preferred == BrasOnPairs.name:
            cost = iteration_cost(skeleton.condensation.cells)
            if not reconsider(statistics, BrasOnPairs(cost, lambda: True), cost):
                self._skeleton.drop()
        try:
            return self._fill(source, weights, settings, selection)
        except BrasError as error:
            if statistics.preferred != BrasOnPairs.name:
                raise
            give_up(statistics, BrasOnPairs.name, str(error))
        self._skeleton.drop()
        return self._fill(source, weights, settings, selection)

    def _fill(
        self, source: Source, weights: Weights, settings: MassSettings, selection: SelectionSettings
    ) -> _Skeleton:
        with SETUP_EVENT:
            skeleton = self._skeleton.get(lambda: self._make_skeleton(source, settings, selection))
            cells = skeleton.condensation.cells
            fill = functools.partial(cells.fill, mass=_stores_mass(source))
            if settings.storage == "aij":
                fill(None)
            else:
                weights.use(fill)

            if skeleton.fields is None and source.factors is None:
                skeleton.fields = row_fields(source.elements, source.numbering)

        if skeleton.factor is not None:
            # With the factor, an iteration has the product with M but not that with X.
            skeleton.factor.iteration_cost = iteration_cost(cells) / 2
        self._values.value = ValuesInUse(self._statistics.get(SolveStatistics), skeleton.factor)
        return skeleton

    def _make_skeleton(self, source: Source, settings: MassSettings, selection: SelectionSettings) -> _Skeleton:
        request = settings.request
        assert request is not None
        is_assembled = settings.storage == "aij"
        condense = request.condense and request.method != "richardson" and not is_assembled
        pairs = request.pairs == "always" or self._statistics.get(SolveStatistics).preferred == BrasOnPairs.name
        condensation = Condensation(make_storage(source, settings, condense=condense, pairs=pairs))

        if isinstance(condensation.cells, CellSystem) and request.method == "cg" and not is_assembled:
            return _Skeleton(condensation, selection.make_factor(condensation))
        return _Skeleton(condensation, None)

    def _on_skeleton(self, skeleton: _Skeleton, request: Request) -> list[Preconditioner]:
        """Return the iterative preconditioners that the selector may choose from, if the cells are the operator."""
        cells = skeleton.condensation.cells
        bras = Bras(cells)
        if request.pairs != "auto" or skeleton.factor is None or cells.in_pairs or not isinstance(cells, CellSystem):
            return [bras]

        def can_pair() -> bool:
            return self._cache.is_source_current() and cells.gains_by_pairs()

        return [bras, BrasOnPairs(bras.iteration_cost, can_pair)]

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
