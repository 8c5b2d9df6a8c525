"""M and X as sums over cells, however those are stored."""

from collections import Counter

import numpy as np
from petsc4py import PETSc

from ...native.kernels import Array
from ...native.parts import Interior
from .batches import Batches, Layout
from .operator import CellOperator

_MASS_EVENT = PETSc.Log.Event("BRASMassMult")
_INVERSE_EVENT = PETSc.Log.Event("BRASInverseMult")


class SummedCells:
    """Base class of the storages of M and X. Collective throughout.

    The operators `mass` and `inverse` act on the skeleton: the DOFs that have not been eliminated. Both are zero on
    constrained rows.
    """

    #: Whether lambda_min(X M) is at least 1.
    bounded_below = True
    #: Whether the cells are summed into compact rows.
    rows = False
    #: Whether neighbouring cells are joined in pairs.
    in_pairs = False

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.size = layout.skeleton.size
        self.halo = layout.skeleton.halo(batches.index for batches in layout.classes if batches.halo)
        self.mass = CellOperator(self.halo, _MASS_EVENT)
        self.inverse = CellOperator(self.halo, _INVERSE_EVENT)
        #: The classes of cells that have interior DOFs, each with the factors that eliminate those.
        self.eliminated: list[tuple[Batches, Interior]] = []
        #: -1 for negative definite cells. The operators are then those of -M.
        self.sign = 1
        #: The diagonal of the whole M on the owned rows, with zeros on the constrained ones.
        self.diagonal = np.zeros(0)

    def fill(self, weights: str | None, *, mass: bool) -> None:
        """Compute the values: those of X unless `weights` is None, and those of M if `mass` is set.

        `diagonal` is computed with M, or else with diagonal weights and no condensation.
        """
        raise NotImplementedError

    def precondition(self, b: Array, x: Array, fixed_diagonal: Array) -> None:
        """Set x = X b on all rows. No DOF may have been eliminated."""
        x.fill(0)
        self.inverse.add(b if self.sign > 0 else -b, x)
        fixed = self.layout.numbering.fixed
        x[fixed] = b[fixed] / fixed_diagonal

    def describe(self, operator: CellOperator) -> str:
        """Return the storage formats of one of the operators, and their sizes over all ranks."""
        sizes: Counter[str] = Counter()
        for part in operator.inside + operator.border:
            sizes[part.name] += part.nbytes
        sizes = self.layout.skeleton.comm.allreduce(sizes)
        if not sizes:
            return "nothing to apply"
        return ", ".join(f"{name} ({size / 1e6:.3g} MB)" for name, size in sizes.most_common())

    def destroy(self) -> None:
        self.halo.destroy()
