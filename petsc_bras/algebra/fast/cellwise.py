"""M and X applied cell by cell, optionally with the cells' interior DOFs eliminated."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from petsc4py import PETSc

from ...elements import Elements
from ...errors import BrasError, together
from ...native.kernels import Array, kernels
from ...native.parts import Interior, Part
from ...native.plugin import SCALAR
from ..bras.signs import positive
from ..parallel.halo import Halo
from ..parallel.numbering import FreeNumbering
from .batches import Layout
from .chunk import check_definite
from .operator import CellOperator
from .pairs import paired
from .storage import Storage, Sums
from .weights import Weighting

_MASS_EVENT, _INVERSE_EVENT = PETSc.Log.Event("BRASMassMult"), PETSc.Log.Event("BRASInverseMult")


def prefers_rows(elements: Elements) -> bool:
    """The rule of `auto` storage: summed rows are faster where there are more cells than DOFs. Collective."""
    return elements.comm.allreduce(sum(len(group.dofs) for group in elements.groups) - elements.size) > 0


class CellSystem:
    """The operators `mass` and `inverse` on the skeleton; both are zero on constrained rows. Collective throughout.

    With `condense`, `mass` is the Schur complement of the interior DOFs, and `inverse` is BRAS applied to that.
    With `pairs` as well, neighbouring cells are joined first where that is faster.
    """

    def __init__(
        self, elements: Elements, numbering: FreeNumbering, *, condense: bool, rows: bool, pairs: bool = False
    ) -> None:
        self._given, elements = elements, paired(elements, numbering) if pairs and condense and not rows else elements
        self.in_pairs = elements is not self._given
        self._elements, self.layout = elements, Layout(elements, numbering, condense=condense, merge=rows)
        self.size, self.rows = self.layout.skeleton.size, rows
        self._storages = [Storage(self.layout, batches, rows=rows) for batches in self.layout.classes]
        self._halo = Halo(self.layout.skeleton, (batches.index for batches in self.layout.classes if batches.halo))
        self.mass, self.inverse = CellOperator(self._halo, _MASS_EVENT), CellOperator(self._halo, _INVERSE_EVENT)
        #: -1 for negative definite cells. All but `precondition` and `add_product` then work with -M.
        self.sign = 1
        #: The diagonal of the whole M on the owned rows, with zeros on the constrained ones.
        self.diagonal = np.zeros(0)

    def _install(self, operator: CellOperator, parts: Sequence[Part]) -> None:
        pairs = [(storage.batches, part) for storage, part in zip(self._storages, parts, strict=True)]
        inside = [part for batches, part in pairs if not batches.halo and self.size and batches.n]
        operator.install(inside, [part for batches, part in pairs if batches.halo])

    def fill(self, weights: str | None, *, mass: bool) -> None:
        """Renew the values: of X unless `weights` is None, and of M if `mass`."""
        try:
            self._fill(weights, mass=mass)
        except BrasError:
            if self.in_pairs:  # name the very cell, and its own fault
                check_definite(positive(self._given), self.layout.numbering)
            raise

    def _fill(self, weights: str | None, *, mass: bool) -> None:
        skeleton, elements = self.layout.skeleton, positive(self._elements)
        self.sign = elements.sign
        weighting = None if weights is None else Weighting(elements, self.layout.numbering, weights)
        for operator in (self.mass, self.inverse):
            operator.install([], [])
        total, parts = Sums(self.layout), []
        one_pass = weighting is not None and weighting.elements is elements
        with together(skeleton.comm):
            for storage in self._storages:
                if mass:
                    share = storage.fill(elements, weighting if one_pass else None, mass=True)
                    total.diagonal += share.diagonal
                    total.interior += share.interior
                    parts.append(storage.rooms["mass"].finish(None))
                if weighting is not None:
                    if not (mass and one_pass):
                        share = storage.fill(weighting.elements, weighting, mass=False)
                    total.weights += share.weights
        if mass:
            self._install(self.mass, parts)
            self.diagonal = np.ascontiguousarray(total.interior[: self.layout.numbering.size].real)
            self.diagonal[self.layout.kept] = skeleton.reduce(total.diagonal)[: self.size].real
        if weighting is not None:
            scale = weighting.scale(skeleton, total.weights)
            self._install(self.inverse, [storage.rooms["inverse"].finish(scale) for storage in self._storages])

    def _interiors(self, y: Array, r: Array) -> Iterator[tuple[Interior, Array, Array]]:
        """The classes that have interior DOFs, with the skeleton's vectors that each is to read and to add to."""
        for storage in self._storages:
            if storage.batches.m:
                yield (
                    (storage.interior, self._halo.x, self._halo.y) if storage.batches.halo else (storage.interior, y, r)
                )

    def _vector(self) -> Array:
        return np.zeros(self.size + 1, SCALAR)

    def condense(self, b: Array, r: Array) -> None:
        """r = the skeleton's right-hand side for b. Like y below, r must have at least one entry."""
        if isinstance(self.layout.kept, slice):
            r[: self.size] = b
            r[self.layout.numbering.fixed] = 0
            return
        kernels.take(self.layout.kept, b, r)
        for interior, _, target in self._interiors(r, r):
            interior.condense(b, target)
        self._halo.flush(r)

    def recover(self, b: Array, y: Array, x: Array, fixed_diagonal: Array) -> None:
        """x += the solution for b whose part on the skeleton is y."""
        if isinstance(self.layout.kept, slice):
            x += y[: self.size]
        else:
            kernels.accumulate(self.layout.kept, y, x)
            self._halo.fetch(y)
            for interior, source, _ in self._interiors(y, y):
                interior.recover(b, source, x)
        if len(fixed := self.layout.numbering.fixed):
            x[fixed] += b[fixed] / fixed_diagonal

    def precondition(self, b: Array, x: Array, fixed_diagonal: Array) -> None:
        """x = X b on all rows. Interior DOFs that have been eliminated are solved for exactly."""
        x.fill(0)
        if self.sign < 0:
            b, fixed_diagonal = -b, -fixed_diagonal
        if isinstance(self.layout.kept, slice):
            self.inverse.add(b, x)
            x[self.layout.numbering.fixed] = b[self.layout.numbering.fixed] / fixed_diagonal
            return
        self.condense(b, r := self._vector())
        self.inverse.add(r, y := self._vector())
        self.recover(b, y, x, fixed_diagonal)

    def add_product(self, x: Array, y: Array, fixed_diagonal: Array) -> None:
        """y += M x on all rows."""
        kept, fixed = self.layout.kept, self.layout.numbering.fixed
        y[fixed] += fixed_diagonal * x[fixed]
        x = x if self.sign > 0 else -x
        if isinstance(kept, slice):
            self.mass.add(x, y)
            return
        kernels.take(kept, x, z := self._vector())
        self.mass.add(z, r := self._vector())  # which leaves z in the halo's buffer
        for interior, source, target in self._interiors(z, r):
            interior.expand(x, source, target, y)
        self._halo.flush(r)
        kernels.accumulate(kept, r, y)

    def describe(self, operator: CellOperator) -> str:
        """The formats in use and their sizes, over all ranks."""
        sizes: Counter[str] = Counter()
        for part in operator.inside + operator.border:
            sizes[part.name] += part.nbytes
        sizes = self.layout.skeleton.comm.allreduce(sizes)
        return ", ".join(f"{name} ({size / 1e6:.3g} MB)" for name, size in sizes.most_common()) or "nothing to apply"

    def destroy(self) -> None:
        self._halo.destroy()
