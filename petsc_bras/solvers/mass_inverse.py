"""X as -pc_type bras applies it, and its set-up."""

import functools
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..cells.fast.assembly import AssembledInverse
from ..cells.fast.cellwise import CellSystem, prefers_rows
from ..cells.fast.summed import SummedCells
from ..cells.stiffness import Stiffness
from ..core.cell_matrix import CellMatrix, cell_matrix_of
from ..core.errors import BrasError
from ..core.inner import destroy
from ..core.probe import times
from ..native.kernels import Array
from ..native.plugin import EPSILON
from ..precond.altered import AlteredRows
from ..precond.coarse.bddc import Bddc, CoarseSpace
from ..reduce.condensation import Condensation
from .cells import Weights, constrained_diagonal
from .context import SETUP_EVENT
from .freshness import Cache, CacheEntry, Depends, Source
from .mass_cells import MassCells, MassSettings, make_storage
from .mass_coarse import (
    allows_coarse_space,
    coarse_space_may_mend,
    is_fixed_coarse_space_wanted,
    make_coarse_space,
    null_vectors,
)
from .selection import SelectionSettings

#: A stored M that is this close to the sum of the cells differs from it by rounding alone.
SAME_CELLS = 1000 * EPSILON


class Inverse(NamedTuple):
    """X for one matrix. Collective throughout."""

    source: Source
    storage: SummedCells | PETSc.Mat
    #: The matrix's diagonal on its constrained rows.
    fixed: Array
    altered: AlteredRows | None
    #: BRAS with a coarse space, if that takes the place of BRAS alone.
    coarse: Bddc | None = None

    def _apply_unaltered(self, b: Array, x: Array) -> None:
        if self.coarse is not None:
            on_skeleton = functools.partial(self.coarse.apply, adjoint=False)
            Condensation(self.storage).precondition(b, x, self.fixed, on_skeleton)
        elif isinstance(self.storage, PETSc.Mat):
            x[:] = times(self.storage, b)
        else:
            self.storage.precondition(b, x, self.fixed)

    def _apply_to_array(self, b: Array, x: Array) -> None:
        if self.altered is None:
            self._apply_unaltered(b, x)
        else:
            self.altered.around(self._apply_unaltered, b, x)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x = X b."""
        if isinstance(self.storage, PETSc.Mat) and self.altered is None:
            self.storage.mult(b, x)
        else:
            self._apply_to_array(b.array_r, x.array)

    def apply_to_columns(self, b: PETSc.Mat, x: PETSc.Mat) -> None:
        """Set each column of the dense matrix x to X times that of b."""
        target = x.getDenseArray()
        if self.altered is not None or self.coarse is not None:
            for given, result in zip(b.getDenseArray(readonly=True).T, target.T, strict=True):
                self._apply_to_array(given, result)
        elif isinstance(self.storage, PETSc.Mat):
            product = self.storage.matMult(b)
            np.copyto(target, product.getDenseArray(readonly=True))
            product.destroy()
        else:
            given = b.getDenseArray(readonly=True)
            target.fill(0)
            self.storage.inverse.add_columns(given, target)
            if self.storage.sign < 0:
                target *= -1
            fixed_rows = self.source.numbering.fixed
            target[fixed_rows] = given[fixed_rows] / self.fixed[:, None]

    def destroy(self) -> None:
        destroy(self.altered, self.coarse)


class SharedProduct:
    """Lets a matrix-free operator multiply by the M that a storage holds, until this is destroyed."""

    def __init__(self, operator: CellMatrix, cells: CellSystem) -> None:
        self._operator = operator
        ones = np.ones(len(cells.layout.numbering.fixed))
        self._add_product = functools.partial(Condensation(cells).add_whole_product, fixed_diagonal=ones)
        operator.share(self._add_product)

    def destroy(self) -> None:
        self._operator.withdraw(self._add_product)


def _matrix_free_operator(pc: PETSc.PC) -> CellMatrix | None:
    """Return the context of the PC's operator if that is a sum of cells, made ready for a Krylov method's products."""
    matrix = pc.getOperators()[0]
    operator = cell_matrix_of(matrix)
    if operator is not None:
        operator.update(matrix)
        operator.expect_many_products()
    return operator


class InverseBuilder:
    """Builds X, and keeps each of its parts for as long as that is fresh. Collective throughout."""

    def __init__(self, cache: Cache, cells: MassCells) -> None:
        self._cache = cache
        self._cells = cells
        self._storage: CacheEntry[SummedCells | AssembledInverse] = cache.entry(Depends.PATTERN)
        self._coarse_space: CacheEntry[CoarseSpace] = cache.entry(Depends.PATTERN)
        self._is_filled: CacheEntry[bool] = cache.entry(Depends.VALUES)
        self._shared: CacheEntry[SharedProduct] = cache.entry(Depends.VALUES)
        self.inverse: CacheEntry[Inverse] = cache.entry(Depends.MATRICES)
        #: Why the present X has no coarse space although it was to have one, or "".
        self.coarse_failure = ""

    def _filled_storage(
        self, source: Source, weights: Weights, settings: MassSettings, operator: CellMatrix | None
    ) -> SummedCells | AssembledInverse:
        if self._storage.value is not None and self._is_filled.value:
            return self._storage.value

        with SETUP_EVENT:
            if settings.storage == "aij":
                storage = self._storage.get(lambda: AssembledInverse(source.elements, source.numbering))
            else:
                storage = self._storage.get(lambda: make_storage(source, settings))

            if isinstance(storage, AssembledInverse):
                weights.use(storage.fill)
            elif isinstance(storage, CellSystem) and operator is not None and operator.elements is source.elements:
                weights.use(functools.partial(storage.fill, mass=True))
                if storage.own_mismatch() <= SAME_CELLS:
                    self._shared.value = SharedProduct(operator, storage)
            else:
                weights.use(functools.partial(storage.fill, mass=False))
        self._is_filled.value = True
        return storage

    def build(self, pc: PETSc.PC, settings: MassSettings, selection: SelectionSettings) -> Inverse:
        """Return X for the PC's matrix, as of the cache's last validation. Stiff cells get a coarse space."""
        source, weights = self._cells.read(pc, settings)
        stiffness = self._cells.stiffness(source)
        self.coarse_failure = ""
        if allows_coarse_space(source, settings) and is_fixed_coarse_space_wanted(stiffness, settings):
            try:
                return self._with_coarse_space(pc, source, stiffness, selection)
            except BrasError as error:
                if settings.coarse == "always" or stiffness.is_singular:
                    raise
                self.coarse_failure = str(error)

        try:
            return self._bras_alone(pc, source, weights, settings)
        except BrasError as error:
            if not coarse_space_may_mend(error, source, settings):
                raise
        return self._with_coarse_space(pc, source, stiffness, selection)

    def _with_coarse_space(
        self, pc: PETSc.PC, source: Source, stiffness: Stiffness, selection: SelectionSettings
    ) -> Inverse:
        matrix = pc.getOperators()[1]
        self._storage.drop()
        self._shared.drop()

        def make_space() -> CoarseSpace:
            rows = prefers_rows(source.elements)
            cells = CellSystem(source.elements, source.numbering, condense=True, rows=rows)
            return make_coarse_space(cells, source, pc, selection)

        with SETUP_EVENT:
            space = self._coarse_space.get(make_space)
            cells = space.cells
            operator = _matrix_free_operator(pc)
            cells.fill(None, mass=True)
            if operator is not None and operator.elements is source.elements and cells.own_mismatch() <= SAME_CELLS:
                self._shared.value = SharedProduct(operator, cells)

            fixed = constrained_diagonal(self._cache, source, matrix)
            null = null_vectors(pc, cells.diagonal)
            coarse = Bddc(space, stiffness, null, is_required=True)
            coarse.set_up()
        return Inverse(source, cells, fixed, AlteredRows.find(matrix, cells.diagonal, cells.sign), coarse)

    def _bras_alone(self, pc: PETSc.PC, source: Source, weights: Weights, settings: MassSettings) -> Inverse:
        matrix = pc.getOperators()[1]
        self._coarse_space.drop()
        fixed = constrained_diagonal(self._cache, source, matrix)
        operator = None
        if settings.request is None:
            operator = _matrix_free_operator(pc)
        storage = self._filled_storage(source, weights, settings, operator)

        # Only diagonal weights leave the diagonal of the cells' sum, which shows the altered rows.
        altered = None
        if settings.request is None and weights.kind == "diagonal":
            altered = AlteredRows.find(matrix, storage.diagonal, storage.sign)

        if isinstance(storage, AssembledInverse):
            storage.constrain(fixed)
            return Inverse(source, storage.matrix, fixed, altered)
        return Inverse(source, storage, fixed, altered)
