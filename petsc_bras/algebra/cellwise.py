"""M and X applied cell by cell, optionally with the cells' interior DOFs eliminated."""

from collections import Counter

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..elements import Elements
from ..errors import together
from ..native.kernels import Array, kernels
from ..native.parts import Part
from .batches import Layout
from .halo import CellOperator, Halo
from .numbering import FreeNumbering
from .storage import Storage, Sums
from .weights import Weighting

_MASS_EVENT, _INVERSE_EVENT = PETSc.Log.Event("BRASMassMult"), PETSc.Log.Event("BRASInverseMult")


def prefers_rows(elements: Elements) -> bool:
    """The rule of `auto` storage: summed rows are faster where there are more cells than DOFs. Collective."""
    return elements.comm.allreduce(sum(len(group.dofs) for group in elements.groups) - elements.size) > 0


class CellSystem:
    """The operators `mass` and `inverse` on the skeleton; both are zero on constrained rows. Collective throughout.

    With `condense`, `mass` is the Schur complement of the interior DOFs, and `inverse` is BRAS applied to that.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering, *, condense: bool, rows: bool) -> None:
        self._elements, self.layout = elements, Layout(elements, numbering, condense=condense, merge=rows)
        self.size = self.layout.skeleton.size
        self._storages = [Storage(self.layout, batches, rows=rows) for batches in self.layout.classes]
        self._halo = Halo(self.layout)
        self.mass, self.inverse = CellOperator(self._halo, _MASS_EVENT), CellOperator(self._halo, _INVERSE_EVENT)
        self.growth = 1.0
        #: The diagonal of the whole M on the owned rows, with zeros on the constrained ones.
        self.diagonal = np.zeros(0)

    def _install(self, operator: CellOperator, storage: Storage, part: Part) -> None:
        if storage.batches.halo:
            operator.border.append(part)
        elif self.size and storage.batches.n:
            operator.inside.append(part)

    def fill(self, weights: str | None, *, mass: bool) -> None:
        """Renew the values: of X unless `weights` is None, and of M if `mass`."""
        skeleton = self.layout.skeleton
        weighting = None if weights is None else Weighting(self._elements, self.layout.numbering, weights)
        for operator in (self.mass, self.inverse):
            operator.inside, operator.border = [], []
        total, growth = Sums(self.layout), 1.0
        one_pass = weighting is not None and weighting.elements is self._elements
        with together(skeleton.comm):
            for storage in self._storages:
                if mass:
                    share = storage.fill(self._elements, weighting if one_pass else None, mass=True)
                    total.diagonal += share.diagonal
                    total.interior += share.interior
                    self._install(self.mass, storage, storage.mass_part())
                    growth = max(growth, storage.growth)
                if weighting is not None:
                    if not (mass and one_pass):
                        share = storage.fill(weighting.elements, weighting, mass=False)
                    total.weights += share.weights
        self.growth = skeleton.comm.allreduce(growth, op=MPI.MAX)
        if mass:
            self.diagonal = total.interior[: self.layout.numbering.size].real
            self.diagonal[self.layout.kept] = skeleton.reduce(total.diagonal)[: self.size].real
        if weighting is not None:
            scale = weighting.scale(skeleton, total.weights)
            for storage in self._storages:
                self._install(self.inverse, storage, storage.inverse_part(scale))

    def _substitute(self, name: str, b: Array, inside: Array, border: str, *more: Array) -> None:
        for storage in self._storages:
            batches = storage.batches
            if batches.m:
                skeleton = getattr(self._halo, border) if batches.halo else inside
                data = storage.columns, batches.inner, storage.index
                kernels.call(name, batches.count, batches.m, batches.n, *data, b, skeleton, *more)

    def condense(self, b: Array, r: Array) -> None:
        """r = the skeleton's right-hand side for b. Like y below, r must have at least one entry."""
        if not isinstance(self.layout.kept, slice):
            b.take(self.layout.kept, out=r[: self.size], mode="clip")
            self._substitute("condense", b, r, "y")
            self._halo.flush(r)
        else:
            r[: self.size] = b
            r[self.layout.numbering.fixed] = 0

    def recover(self, b: Array, y: Array, x: Array) -> None:
        """x += the solution for b whose part on the skeleton is y."""
        if isinstance(self.layout.kept, slice):
            x += y[: self.size]
        else:
            kernels.accumulate(self.layout.kept, y, x)
            self._halo.fetch(y)
            self._substitute("recover", b, y, "x", x)

    def describe(self, operator: CellOperator) -> str:
        """The formats in use and their sizes, over all ranks."""
        sizes: Counter[str] = Counter()
        for part in operator.inside + operator.border:
            sizes[part.name] += part.nbytes
        sizes = self.layout.skeleton.comm.allreduce(sizes)
        return ", ".join(f"{name} ({size / 1e6:.3g} MB)" for name, size in sizes.most_common()) or "nothing to apply"

    def destroy(self) -> None:
        self._halo.destroy()
