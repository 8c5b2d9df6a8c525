"""M and X as sums over cells, however those are stored, and the substitutions for DOFs that have been eliminated."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ...core import costs
from ...native.kernels import Array, kernels
from ...native.parts import Interior, Rows
from ...native.plugin import SCALAR
from .batches import Batches, Layout
from .operator import CellOperator

_MASS_EVENT, _INVERSE_EVENT = PETSc.Log.Event("BRASMassMult"), PETSc.Log.Event("BRASInverseMult")


class SummedCells:
    """The operators `mass` and `inverse` on the skeleton; both are zero on constrained rows. Collective throughout."""

    #: Whether lambda_min(X M) is at least 1.
    bounded_below = True
    #: Whether the cells are summed into compact rows, and whether they are joined in pairs.
    rows = in_pairs = False

    def __init__(self, layout: Layout) -> None:
        self.layout, self.size = layout, layout.skeleton.size
        self._halo = layout.skeleton.halo(batches.index for batches in layout.classes if batches.halo)
        self.mass, self.inverse = CellOperator(self._halo, _MASS_EVENT), CellOperator(self._halo, _INVERSE_EVENT)
        self._eliminated: list[tuple[Batches, Interior]] = []
        #: -1 for negative definite cells. The skeleton's system is then that of -M.
        self.sign = 1
        #: The diagonal of the whole M on the owned rows, with zeros on the constrained ones.
        self.diagonal = np.zeros(0)

    def fill(self, weights: str | None, *, mass: bool) -> None:
        """Renew the values: of X unless `weights` is None, and of M if `mass`.

        `diagonal` needs the second, or else diagonal weights and no condensation.
        """
        raise NotImplementedError

    def product_work(self) -> float:
        """The predicted cost of applying one of the operators on this rank."""
        rows = [part.nbytes / 20 for part in self.mass.inside if isinstance(part, Rows)]
        return sum(rows or (costs.cells_product(len(batches.cells), batches.n) for batches in self.layout.classes))

    def _interiors(self, y: Array, r: Array) -> Iterator[tuple[Interior, Array, Array]]:
        """The classes that have interior DOFs, with the skeleton's vectors that each is to read and to add to."""
        for batches, interior in self._eliminated:
            yield (interior, self._halo.x, self._halo.y) if batches.halo else (interior, y, r)

    def _vector(self) -> Array:
        return np.zeros(self.size + 1, SCALAR)

    def reduce(self, f: Array, r: Array, *, adjoint: bool = False) -> None:
        """r = the skeleton's right-hand side for f. Like y below, r must have at least one entry."""
        f = f if self.sign > 0 else -f
        if isinstance(self.layout.kept, slice):
            r[: self.size] = f
            r[self.layout.numbering.fixed] = 0
            return
        kernels.take(self.layout.kept, f, r)
        for interior, _, target in self._interiors(r, r):
            interior.condense(f, target)
        self._halo.flush(r)

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool = False) -> None:
        """x += the solution for f whose part on the skeleton is y, on the free rows."""
        if isinstance(self.layout.kept, slice):
            x += y[: self.size]
            return
        kernels.accumulate(self.layout.kept, y, x)
        self._halo.fetch(y)
        for interior, source, _ in self._interiors(y, y):
            interior.recover(f if self.sign > 0 else -f, source, x)

    def precondition(self, b: Array, x: Array, fixed_diagonal: Array) -> None:
        """x = X b on all rows. Interior DOFs that have been eliminated are solved for exactly."""
        x.fill(0)
        if isinstance(self.layout.kept, slice):
            self.inverse.add(b if self.sign > 0 else -b, x)
        else:
            self.reduce(b, r := self._vector())
            self.inverse.add(r, y := self._vector())
            self.recover(b, y, x)
        x[self.layout.numbering.fixed] = b[self.layout.numbering.fixed] / fixed_diagonal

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
