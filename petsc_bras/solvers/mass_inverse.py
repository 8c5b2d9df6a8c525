"""X as -pc_type bras applies it, and its set-up."""

import functools
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..cells.fast.assembly import AssembledInverse
from ..cells.fast.summed import SummedCells
from ..core.inner import destroy
from ..core.probe import times
from ..native.kernels import Array
from ..precond.altered import AlteredRows
from .cells import Weights, constrained_diagonal
from .context import SETUP_EVENT
from .freshness import Cache, CacheEntry, Depends, Source
from .mass_cells import MassCells, MassSettings, make_storage


class Inverse(NamedTuple):
    """X for one matrix. Collective throughout."""

    source: Source
    storage: SummedCells | PETSc.Mat
    #: The matrix's diagonal on its constrained rows.
    fixed: Array
    altered: AlteredRows | None

    def _apply_unaltered(self, b: Array, x: Array) -> None:
        if isinstance(self.storage, PETSc.Mat):
            x[:] = times(self.storage, b)
        else:
            self.storage.precondition(b, x, self.fixed)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x = X b."""
        if self.altered is not None:
            self.altered.around(self._apply_unaltered, b.array_r, x.array)
        elif isinstance(self.storage, PETSc.Mat):
            self.storage.mult(b, x)
        else:
            self.storage.precondition(b.array_r, x.array, self.fixed)

    def apply_to_columns(self, b: PETSc.Mat, x: PETSc.Mat) -> None:
        """Set each column of the dense matrix x to X times that of b."""
        target = x.getDenseArray()
        if self.altered is not None:
            for given, result in zip(b.getDenseArray(readonly=True).T, target.T, strict=True):
                self.altered.around(self._apply_unaltered, given, result)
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
        destroy(self.altered)


class InverseBuilder:
    """Builds X, and keeps each of its parts for as long as that is fresh. Collective throughout."""

    def __init__(self, cache: Cache, cells: MassCells) -> None:
        self._cache = cache
        self._cells = cells
        self._storage: CacheEntry[SummedCells | AssembledInverse] = cache.entry(Depends.PATTERN)
        self._is_filled: CacheEntry[bool] = cache.entry(Depends.VALUES)
        self.inverse: CacheEntry[Inverse] = cache.entry(Depends.MATRICES)

    def _filled_storage(
        self, source: Source, weights: Weights, settings: MassSettings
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
            else:
                weights.use(functools.partial(storage.fill, mass=False))
        self._is_filled.value = True
        return storage

    def build(self, pc: PETSc.PC, settings: MassSettings) -> Inverse:
        """Return X for the PC's matrix, as of the cache's last validation."""
        matrix = pc.getOperators()[1]
        source, weights = self._cells.read(pc, settings)
        fixed = constrained_diagonal(self._cache, source, matrix)
        storage = self._filled_storage(source, weights, settings)

        # Only diagonal weights leave the diagonal of the cells' sum, which shows the altered rows.
        altered = None
        if settings.request is None and weights.kind == "diagonal":
            altered = AlteredRows.find(matrix, storage.diagonal, storage.sign)

        if isinstance(storage, AssembledInverse):
            storage.constrain(fixed)
            return Inverse(source, storage.matrix, fixed, altered)
        return Inverse(source, storage, fixed, altered)
