"""The cells' part of the coarse space: the inverses of their dual blocks, and the extension from their primal DOFs."""

import numpy as np
from petsc4py import PETSc

from ...cells.fast import formats
from ...cells.fast.batches import Batches, safe
from ...cells.fast.cellwise import CellSystem
from ...cells.fast.chunk import SINGULAR_GROWTH, diagonal_positions
from ...cells.fast.operator import CellOperator
from ...cells.primal import CellEntities
from ...core.errors import BrasError, Refusal, together
from ...native.extension import Extension, reordered
from ...native.fronts import Piece
from ...native.kernels import SINGLE, Array, aligned, kernels, triangle
from ...native.parts import Blocks, Encoding, Part
from ...native.plugin import SCALAR
from .system import CoarseSystem

_DUAL_EVENT = PETSc.Log.Event("BRASDualMult")
_EXTEND_EVENT = PETSc.Log.Event("BRASExtend")


def _entity_sums(diagonal: Array, same_entity: Array) -> Array:
    """Return the weights W in lanes: the sum of the cell's diagonal over each DOF's entity, or 0 for a dropped DOF."""
    return (same_entity.astype(SCALAR) @ diagonal) * (diagonal != 0)


class _SplitClass:
    """One class of cells that has dual DOFs, split by the formulas of `cells/method_coarse.py`. Not collective.

    Parameters
    ----------
    stored
        The cells' matrices S_K on the skeleton.
    entities
        The entities of their positions.
    """

    def __init__(self, cells: CellSystem, batches: Batches, stored: Blocks, entities: CellEntities) -> None:
        self._group = cells.elements.groups[batches.group]
        self._batches = batches
        self._stored = stored
        self._order = np.argsort(entities.primal, kind="stable")
        self._p = int(entities.primal.sum())
        self._d = batches.n - self._p
        self._same_entity = entities.among(self._order[: self._d]).same_entity

        self._index = np.ascontiguousarray(batches.index[:, self._order])
        self._safe_index = safe(self._index) if batches.masked else self._index
        self.extension = Extension(self._safe_index, self._d)
        #: The cells' primal DOFs on the skeleton, and their coarse matrices.
        self.primal_index = self._index[:, self._d :]
        self.coarse = aligned((batches.count, triangle(self._p), kernels.lanes))

    def fill(self, total_weights: Array) -> Part:
        """Compute the extension and the coarse matrices, and return the part that applies W S_dd^-1 W.

        Each DOF's weight is divided by its `total_weights` over all cells.
        """
        dual_index = np.ascontiguousarray(self._safe_index[:, : self._d])
        inverse = Blocks(Encoding.PACKED_SINGLE, SINGLE, dual_index)
        if not self._fill(inverse, total_weights):
            inverse = Blocks(Encoding.FACTOR_DOUBLE, SCALAR, dual_index)
            self._fill(inverse, total_weights)
        return inverse

    def _fill(self, inverse: Blocks, total_weights: Array) -> bool:
        """Go through the cells. Return False at the first whose inverse would not bear the rounding in `inverse`."""
        d = self._d
        on_diagonal = diagonal_positions(d)
        for span in self._batches.chunks(self._batches.n**2):
            packed = reordered(self._stored.unpack(span), self._order)
            diagonal = packed.take(on_diagonal, axis=1)
            weight = _entity_sums(diagonal, self._same_entity) / total_weights[self._index[span, :d]]

            # Dropped DOFs and the padding are stored as zeros. They get the identity, and keep the weight zero.
            diagonal[weight == 0] = 1
            packed[:, on_diagonal] = diagonal

            factor, growth = kernels.invert(np.ascontiguousarray(packed[:, : triangle(d)]), diagonal, weight)
            self._check_regular(growth, span)
            if inverse.encoding is Encoding.FACTOR_DOUBLE:
                inverse.store(span, factor)
            elif formats.is_roundable(diagonal, float(growth.max())):
                inverse.store(span, kernels.gram(factor, d))
            else:
                return False

            columns, self.coarse[span], _ = kernels.eliminate(packed, d, self._p)
            self.extension.store(span, columns, factor)
        return True

    def _check_regular(self, growth: Array, span: slice) -> None:
        if growth.max() < SINGULAR_GROWTH:
            return
        cell = int(self._batches.cells_of(span)[np.argmin(growth < SINGULAR_GROWTH)])
        raise BrasError(
            f"The element matrix of {self._group.name(cell)} stays singular when its primal DOFs are fixed, so the "
            "coarse space cannot serve it. If the whole system is singular too, add a mass term. Otherwise use "
            "-ksp_type preonly -pc_type bras_condensation.",
            refusal=Refusal.NOT_DEFINITE,
        )


def _total_weights(cells: CellSystem, system: CoarseSystem) -> Array:
    """Return the sum of the cells' weights for each dual DOF, ghosted, with 1 for any other DOF. Collective."""
    skeleton = cells.layout.skeleton
    total = skeleton.zeros()
    with together(skeleton.comm):
        for batches, stored, entities in zip(cells.layout.classes, cells.mass_parts, system.entities, strict=True):
            dual = np.flatnonzero(~entities.primal)
            if not isinstance(stored, Blocks) or not len(dual):
                continue
            on_diagonal = np.take(diagonal_positions(batches.n), dual)
            same_entity = entities.among(dual).same_entity
            for span in batches.chunks(batches.n**2):
                weights = _entity_sums(stored.unpack(span).take(on_diagonal, axis=1), same_entity)
                kernels.accumulate(batches.index[span].take(dual, axis=1), weights, total)
    skeleton.reduce(total)
    total[total == 0] = 1
    return total


class DualCells:
    """The two sums over cells in the preconditioner. Creating it also gives the coarse system its values. Collective.

    Attributes
    ----------
    down
        Adds E blockdiag(S_dd^-1) E^H r to the dual rows, and the dual rows' share of Psi^H E^H r to the primal ones.
    up
        Adds to the dual rows the extension of the values on the primal ones.
    """

    def __init__(self, cells: CellSystem, system: CoarseSystem) -> None:
        self.down = CellOperator(cells.halo, _DUAL_EVENT)
        self.up = CellOperator(cells.halo, _EXTEND_EVENT)
        total_weights = _total_weights(cells, system)

        down: list[tuple[Batches, Part]] = []
        up: list[tuple[Batches, Part]] = []
        pieces = []
        with together(system.reduced.comm), np.errstate(all="ignore"):
            for batches, stored, entities in zip(cells.layout.classes, cells.mass_parts, system.entities, strict=True):
                if not batches.n:
                    continue
                if entities.primal.all():
                    whole = cells.piece(batches, stored)
                    pieces.append(Piece(system.index_of(whole.dofs), whole.lower))
                    continue

                assert isinstance(stored, Blocks)
                split = _SplitClass(cells, batches, stored, entities)
                down.append((batches, split.fill(total_weights)))
                if entities.primal.any():
                    down.append((batches, split.extension.restriction))
                    up.append((batches, split.extension.extension))
                    pieces.append(Piece(system.index_of(split.primal_index), split.coarse))

        self.down.install_parts(cells.layout, down)
        self.up.install_parts(cells.layout, up)
        system.set_values(pieces, cells.diagonal[cells.layout.kept])
