"""The smoothers of the trace system. Each adds minus its approximate inverse of a vector to another. Collective."""

import functools
import itertools

import numpy as np
from petsc4py import PETSc

from ..core import costs
from ..core.elements import chunks
from ..core.errors import BrasError, Refusal, together
from ..core.inner import create_inner, destroy, set_up_inner, supplied
from ..core.operators import VecOperator, conjugated
from ..core.probe import noise
from ..core.spectrum import lanczos
from ..native import loop
from ..native.kernels import Array, kernels
from ..native.loop import PartsOperator
from ..native.parts import Blocks, Encoding
from ..native.plugin import SCALAR
from ..reduce.hybridization import HybridSystem

#: Smoothing before and after the correction halves the iterations, for three products with H in place of one. That pays
#: up to this many traces on a cell.
MOST_TRACES_IN_TURN = 16
#: The cycle is positive definite if the smoother's product with H has no eigenvalue above 2. The most facets of a cell
#: bound those of block Jacobi. Those of an incomplete factor are estimated in some steps of Lanczos, with a margin.
DAMPING, LANCZOS_STEPS, LANCZOS_MARGIN = 1.98, 10, 1.1
_SMOOTH_EVENT = PETSc.Log.Event("BRASFacetSolve")


def _facet_inverses(starts: Array, size: int, entries: Array, multiple: float) -> Blocks:
    """Of the facets that have `size` traces, whose rows of H are in `entries`."""
    lanes, offsets = kernels.lanes, np.arange(size, dtype=np.int32)
    padding = -len(starts) % lanes
    index = np.pad(starts.astype(np.int32), (0, padding), mode="edge").reshape(-1, 1, lanes) + offsets[:, None]
    part = Blocks(Encoding.PACKED, SCALAR, index)
    row, column = np.tril_indices(size)
    for span in chunks(len(index), size * size * lanes):
        packed = np.ascontiguousarray(entries[index[span][:, row], column[:, None]])
        diagonal = np.ascontiguousarray(packed[:, row == column])
        weight = np.ones_like(diagonal)
        weight[-1, :, lanes - padding * (span.stop == len(index)) :] = 0
        factor, growth = kernels.invert(packed, diagonal, weight)
        if not np.isfinite(growth).all():
            raise BrasError(
                "The trace system of bras_hybridization is not definite, as for a Helmholtz problem, so its own "
                "preconditioner does not apply. Use -trace_ksp_type gmres with -trace_pc_type lu.",
                refusal=Refusal.INDEFINITE_TRACES,
            )
        part.store(span, multiple * kernels.gram(factor, size))
    return part


def product_work(system: HybridSystem) -> float:
    """The predicted cost of a product with H on this rank."""
    cells = sum(costs.cells_product(len(item.batches.cells), item.inverses.m) for item in system.classes)
    return cells * (1 if system.is_hermitian else 3)


class FacetJacobi:
    """The inverses of the diagonal blocks of H's Hermitian part."""

    def __init__(self, system: HybridSystem) -> None:
        traces, facets = system.traces, max(system.traces.neighbours, 1)
        self.in_turn, self._operator = traces.width * facets <= MOST_TRACES_IN_TURN, PartsOperator(_SMOOTH_EVENT)
        self.name, self.hermitian_part = f"block Jacobi on facets of up to {traces.width} traces", system.operator
        starts, multiple = (
            traces.starts[traces.starts <= traces.numbering.size],
            -DAMPING / facets if self.in_turn else -1,
        )
        with together(traces.numbering.comm):
            sizes, entries = np.diff(starts), system.values.sums[:, 2:]
            present = np.flatnonzero(np.bincount(sizes)).tolist()
            self._operator.install(
                [_facet_inverses(starts[:-1][sizes == k], k, entries, multiple) for k in present], []
            )

    @staticmethod
    def work(system: HybridSystem) -> float:
        """The predicted cost of a cycle's smoothing and residuals on this rank."""
        once = costs.cells_product(system.reduced.size // system.traces.width, system.traces.width)
        in_turn = system.traces.width * system.traces.neighbours <= MOST_TRACES_IN_TURN
        return 2 * (once + product_work(system) / (1 if system.is_hermitian else 3)) if in_turn else once

    def add(self, x: Array, y: Array, *, adjoint: bool) -> None:
        self._operator.add(x, y)

    def add_product(self, x: Array, y: Array, *, adjoint: bool) -> None:
        """By the matrix that this smooths."""
        self.hermitian_part.add(x, y)

    def destroy(self) -> None:
        pass


class IncompleteFactor:
    """Each rank's own, without fill and in the reverse Cuthill-McKee order, which follows thin layers."""

    in_turn = True

    def __init__(self, system: HybridSystem, owner: PETSc.PC) -> None:
        pc = create_inner(owner, "smoother_", "bjacobi")
        self._system, self.pc, self._matrix, self._damping = system, pc, system.assembled(), 1.0
        self._vectors = self._matrix.createVecs()
        kind = "icc" if system.is_hermitian and SCALAR.kind == "f" else "ilu"
        shift = "positive_definite" if kind == "icc" else "nonzero"  # PETSc's ILU with inodes crashes on the first
        pc.setOperators(self._matrix)
        with supplied(
            pc.getOptionsPrefix() + "sub_pc_",
            {"type": kind, "factor_mat_ordering_type": "rcm", "factor_shift_type": shift},
        ):
            pc.setFromOptions()
            set_up_inner(owner, pc)
        self.name = f"an incomplete factor ({kind})"
        #: False if it has broken down, or is not definite as the matrix is.
        self.is_usable = not owner.getFailedReason()
        owner.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        try:
            if system.is_hermitian and self.is_usable:
                self._damping = min(1, DAMPING / (LANCZOS_MARGIN * self._largest_eigenvalue()))
        except BrasError:
            self.is_usable = False

    def _largest_eigenvalue(self) -> float:
        matrix, inverse = (VecOperator(function, self._matrix) for function in (self._matrix.mult, self.pc.apply))
        matrix.add(
            noise(self._system.reduced.size, self.pc.comm.rank), start := np.zeros(self._system.reduced.size, SCALAR)
        )
        try:
            steps = lanczos(matrix, inverse, functools.partial(loop.total, self._matrix), start)
            return max((high.value for _, _, high in itertools.islice(steps, LANCZOS_STEPS)), default=1)
        finally:
            destroy(matrix, inverse)

    @staticmethod
    def entries(system: HybridSystem) -> float:
        """About those of H on this rank."""
        return sum(len(item.batches.cells) * item.inverses.m**2 for item in system.classes)

    @classmethod
    def work(cls, system: HybridSystem) -> float:
        return 2 * (1.3 * cls.entries(system) + costs.vectors(system.reduced.size, 20) + product_work(system))

    def add(self, x: Array, y: Array, *, adjoint: bool) -> None:
        source, target = self._vectors
        source.array[:] = x
        (conjugated(self.pc.applyTranspose) if adjoint and not self._system.is_hermitian else self.pc.apply)(
            source, target
        )
        target.scale(-self._damping)
        y += target.array_r

    def add_product(self, x: Array, y: Array, *, adjoint: bool) -> None:
        self._system.add_product(x, y, adjoint=adjoint)

    def destroy(self) -> None:
        destroy(self.pc, self._matrix, *self._vectors)


Smoother = FacetJacobi | IncompleteFactor
