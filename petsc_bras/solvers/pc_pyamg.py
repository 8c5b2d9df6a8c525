"""-pc_type pyamg: one V-cycle of PyAMG's Ruge-Stuben, with the settings of the BRAS paper. One rank only."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..core.errors import BrasError
from ..core.matrices import as_aij, to_rows
from ..native.kernels import Array
from ..native.plugin import SCALAR
from .context import PCContext, reported
from .freshness import CacheEntry, Check, Depends
from .options import Option

THRESHOLD = Option("pc_pyamg_threshold", 0.25, "The threshold of classical strength of connection", limits=(0, 1))

_SMOOTHER = ("gauss_seidel", {"sweep": "symmetric"})
#: Coarse eigenvalues below this fraction of the largest are rounding errors of a null space.
_NULL_TOLERANCE = 1e-10
#: Coarsening stalls where no connection is strong. A last level with more rows than this is smoothed, not inverted.
LARGEST_DENSE = 500


class PyamgPC(PCContext):
    """The context of -pc_type pyamg. A "hierarchy" here is a PyAMG MultilevelSolver."""

    OPTIONS = (THRESHOLD,)

    def __init__(self) -> None:
        super().__init__()
        self._hierarchy: CacheEntry[Any] = self.cache.entry(Depends.MATRICES)
        self._transposed_hierarchy: CacheEntry[Any] = self.cache.entry(Depends.MATRICES)

    def refresh(self, pc: PETSc.PC, check: Check) -> Any:
        """Return the up-to-date hierarchy."""
        if not self.is_reused(pc, self._hierarchy):
            self.cache.validate(self.settings, pc.getOperators()[1], check=check)
        return self._hierarchy.get(lambda: self._build(pc))

    def _build(self, pc: PETSc.PC) -> Any:
        prefix = pc.getOptionsPrefix() or ""
        if pc.comm.size > 1:
            raise BrasError(
                f"pyamg runs on one rank, not {pc.comm.size}. Use -{prefix}pc_type gamg, or gather the matrix with "
                f"-{prefix}pc_type redundant -{prefix}redundant_pc_type pyamg, or with telescope."
            )
        if SCALAR.kind == "c":
            raise BrasError(f"PyAMG's Ruge-Stuben takes real matrices only. Use -{prefix}pc_type gamg.")

        with as_aij(pc.getOperators()[1], "pyamg's matrix") as matrix:
            return _ruge_stuben(to_rows(matrix), self.settings[THRESHOLD])

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply one V-cycle to `x`."""
        hierarchy = self.refresh(pc, Check.STATES)
        y.array[:] = _v_cycle(hierarchy, x.array_r.copy())

    @reported
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply one V-cycle for the transposed matrix to `x`."""
        hierarchy = self.refresh(pc, Check.STATES)
        transposed = self._transposed_hierarchy.get(lambda: _transposed(hierarchy))
        y.array[:] = _v_cycle(transposed, x.array_r.copy())

    def describe(self) -> Iterator[str]:
        """Yield the lines of -ksp_view."""
        yield f"Ruge-Stuben V-cycle, threshold {self.settings[THRESHOLD]:g}, symmetric Gauss-Seidel"
        hierarchy = self._hierarchy.value
        if hierarchy is None:
            return

        coarse_method, _ = _coarse_solver(hierarchy)
        yield f"level sizes: {', '.join(str(level.A.shape[0]) for level in hierarchy.levels)}"
        yield f"last level: {coarse_method}"
        yield f"operator complexity: {hierarchy.operator_complexity():.2f}"


def _ruge_stuben(rows: scipy.sparse.csr_array, threshold: float) -> Any:
    """Return the hierarchy of a matrix."""
    import pyamg  # imported late: it takes a while, and few runs need it

    # PyAMG takes only 32-bit indices.
    matrix = scipy.sparse.csr_matrix(
        (rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape
    )
    matrix.eliminate_zeros()

    hierarchy = pyamg.ruge_stuben_solver(
        matrix,
        strength=("classical", {"theta": threshold}),
        CF=("RS", {"second_pass": True}),
        interpolation="classical",
        presmoother=_SMOOTHER,
        postsmoother=_SMOOTHER,
    )
    hierarchy.coarse_solver = pyamg.coarse_grid_solver(_coarse_solver(hierarchy))
    return hierarchy


def _coarse_solver(hierarchy: Any) -> tuple[str, dict[str, Any]]:
    """Return PyAMG's name and arguments for the solver of a hierarchy's last level."""
    if hierarchy.levels[-1].A.shape[0] > LARGEST_DENSE:
        return "gauss_seidel", {"sweep": "symmetric", "iterations": 2}
    return "pinv", {"rtol": _NULL_TOLERANCE}


def _transposed(hierarchy: Any) -> Any:
    """Return a hierarchy with the same transfers and symmetric sweeps, on the transposed matrices."""
    from pyamg.multilevel import MultilevelSolver
    from pyamg.relaxation.smoothing import change_smoothers

    levels = []
    for original in hierarchy.levels:
        level = copy.copy(original)
        level.A = original.A.T.tocsr()
        levels.append(level)

    transposed = MultilevelSolver(levels, coarse_solver=_coarse_solver(hierarchy))
    change_smoothers(transposed, _SMOOTHER, _SMOOTHER)
    return transposed


def _v_cycle(hierarchy: Any, b: Array, level_number: int = 0) -> Array:
    """Return the result of one V-cycle from a zero guess. PyAMG's `solve` would spend two products more, on norms."""
    level = hierarchy.levels[level_number]
    if level_number == len(hierarchy.levels) - 1:
        return hierarchy.coarse_solver(level.A, b)

    x = np.zeros_like(b)
    level.presmoother(level.A, x, b)
    coarse_residual = level.R @ (b - level.A @ x)
    x += level.P @ _v_cycle(hierarchy, coarse_residual, level_number + 1)
    level.postsmoother(level.A, x, b)
    return x
