"""-pc_type pyamg: one V-cycle of PyAMG's Ruge-Stuben, with the settings of the BRAS paper. One rank only."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..core.errors import BrasError
from ..core.matrices import as_aij, to_rows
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


def _coarse_solver(hierarchy: Any) -> Any:
    if hierarchy.levels[-1].A.shape[0] > LARGEST_DENSE:
        return "gauss_seidel", {"sweep": "symmetric", "iterations": 2}
    return "pinv", {"rtol": _NULL_TOLERANCE}


class PyamgPC(PCContext):
    OPTIONS = (THRESHOLD,)

    def __init__(self) -> None:
        super().__init__()
        self._levels: CacheEntry[Any] = self.cache.entry(Depends.MATRICES)
        self._transposed_levels: CacheEntry[Any] = self.cache.entry(Depends.MATRICES)

    def _build(self, rows: Any) -> Any:
        import pyamg  # here, as it takes a while and few runs need it

        matrix = scipy.sparse.csr_matrix(
            (rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)), rows.shape
        )
        matrix.eliminate_zeros()
        hierarchy = pyamg.ruge_stuben_solver(
            matrix,
            strength=("classical", {"theta": self.settings[THRESHOLD]}),
            CF=("RS", {"second_pass": True}),
            interpolation="classical",
            presmoother=_SMOOTHER,
            postsmoother=_SMOOTHER,
        )
        hierarchy.coarse_solver = pyamg.coarse_grid_solver(_coarse_solver(hierarchy))
        return hierarchy

    def refresh(self, pc: PETSc.PC, check: Check) -> Any:
        if not self.is_reused(pc, self._levels):
            self.cache.validate(self.settings, pc.getOperators()[1], check=check)
        return self._levels.get(lambda: self._hierarchy(pc))

    def _hierarchy(self, pc: PETSc.PC) -> Any:
        option = f"-{pc.getOptionsPrefix() or ''}"
        if pc.comm.size > 1:
            raise BrasError(
                f"pyamg runs on one rank, not {pc.comm.size}. Use {option}pc_type gamg, or gather the matrix with "
                f"{option}pc_type redundant {option}redundant_pc_type pyamg, or with telescope."
            )
        if SCALAR.kind == "c":
            raise BrasError(f"PyAMG's Ruge-Stuben takes real matrices only. Use {option}pc_type gamg.")
        with as_aij(pc.getOperators()[1], "pyamg's matrix") as matrix:
            return self._build(to_rows(matrix))

    @staticmethod
    def _cycle(levels: Any, b: Any, depth: int = 0) -> Any:
        """PyAMG's own `solve` would spend two more products on residual norms."""
        level = levels.levels[depth]
        if depth == len(levels.levels) - 1:
            return levels.coarse_solver(level.A, b)
        x = np.zeros_like(b)
        level.presmoother(level.A, x, b)
        x += level.P @ PyamgPC._cycle(levels, level.R @ (b - level.A @ x), depth + 1)
        level.postsmoother(level.A, x, b)
        return x

    @staticmethod
    def _transposed(hierarchy: Any) -> Any:
        """The same transfers and symmetric sweeps, on the transposed matrices."""
        from pyamg.multilevel import MultilevelSolver
        from pyamg.relaxation.smoothing import change_smoothers

        levels = [MultilevelSolver.Level() for _ in hierarchy.levels]
        for new, old in zip(levels, hierarchy.levels, strict=True):
            vars(new).update(vars(old), A=old.A.T.tocsr())
        transposed = MultilevelSolver(levels, coarse_solver=_coarse_solver(hierarchy))
        change_smoothers(transposed, _SMOOTHER, _SMOOTHER)
        return transposed

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._cycle(self.refresh(pc, Check.STATES), x.array_r.copy())

    @reported
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        hierarchy = self.refresh(pc, Check.STATES)
        transposed = self._transposed_levels.get(lambda: self._transposed(hierarchy))
        y.array[:] = self._cycle(transposed, x.array_r.copy())

    def describe(self) -> Iterator[str]:
        yield f"Ruge-Stuben V-cycle, threshold {self.settings[THRESHOLD]:g}, symmetric Gauss-Seidel"
        if (hierarchy := self._levels.value) is not None:
            yield f"level sizes: {', '.join(str(level.A.shape[0]) for level in hierarchy.levels)}"
            yield f"last level: {_coarse_solver(hierarchy)[0]}"
            yield f"operator complexity: {hierarchy.operator_complexity():.2f}"
