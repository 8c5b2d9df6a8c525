"""The smoothers of the trace system H. Collective throughout.

A smoother's `subtract` takes its approximate solution for one vector away from another vector.
"""

import functools
import itertools

import numpy as np
from petsc4py import PETSc

from ..core.elements import chunks
from ..core.errors import BrasError, Refusal, reserve, together
from ..core.inner import create_inner, destroy, options_under, set_up_inner, supplied
from ..core.operators import VecOperator, conjugated
from ..core.probe import noise
from ..core.spectrum import lanczos
from ..native import loop
from ..native.kernels import Array, kernels
from ..native.loop import PartsOperator
from ..native.parts import Blocks, Encoding
from ..native.plugin import INDEX, SCALAR
from ..reduce.assembly import assembled
from ..reduce.reductions import WholeReduction
from . import costs

#: Smoothing before and after the coarse correction halves the iterations, for three products with H in place of one.
#: That pays up to this many traces on a cell.
MOST_TRACES_MULTIPLICATIVE = 16
#: The cycle is positive definite if the smoother times H has no eigenvalue above 2. The smoother is damped to this.
LARGEST_EIGENVALUE = 1.98
#: That eigenvalue is estimated for an incomplete factor in so many steps of Lanczos, and raised by this margin.
LANCZOS_STEPS = 10
LANCZOS_MARGIN = 1.1
#: An incomplete factor and its assembled matrix take at most so many numbers and indices for each entry of H.
INCOMPLETE_COPIES = 4
_SMOOTH_EVENT = PETSc.Log.Event("BRASFacetSolve")


def _hermitian_product_cost(system: WholeReduction) -> float:
    return sum(costs.cells_product(cells, size) for cells, size in system.cell_sizes())


def product_cost(system: WholeReduction) -> float:
    """Return the predicted cost of a product with H on this rank."""
    return _hermitian_product_cost(system) * (1 if system.is_hermitian else 3)


def _entries(system: WholeReduction) -> int:
    """Return the entries of the cells' shares of H on this rank."""
    return sum(cells * size**2 for cells, size in system.cell_sizes())


def incomplete_cost(system: WholeReduction) -> float:
    """Return the predicted cost of applying an incomplete factor on this rank."""
    return costs.MACHINE.incomplete_solve_entry * _entries(system)


def _facet_inverses(starts: Array, size: int, rows: Array, multiple: float) -> Blocks:
    """Return a multiple of the inverse diagonal blocks of the facets with `size` traces, whose `rows` are given."""
    lanes = kernels.lanes
    padding = -len(starts) % lanes
    firsts = np.pad(starts.astype(np.int32), (0, padding), mode="edge").reshape(-1, 1, lanes)
    index = firsts + np.arange(size, dtype=np.int32)[:, None]
    part = Blocks(Encoding.PACKED, SCALAR, index)

    row, column = np.tril_indices(size)
    for span in chunks(len(index), size * size * lanes):
        packed = np.ascontiguousarray(rows[index[span][:, row], column[:, None]])
        diagonal = np.ascontiguousarray(packed[:, row == column])
        weight = np.ones_like(diagonal)
        if span.stop == len(index):
            weight[-1, :, lanes - padding :] = 0

        factor, growth = kernels.invert(packed, diagonal, weight)
        if not np.isfinite(growth).all():
            raise BrasError(
                "The trace system of bras_hybridization is not definite, as for a Helmholtz problem, so its own "
                "preconditioner does not apply. Use -trace_ksp_type gmres with -trace_pc_type lu.",
                refusal=Refusal.INDEFINITE_TRACES,
            )
        part.store(span, multiple * kernels.gram(factor, size))
    return part


class FacetJacobi:
    """Block Jacobi on the traces of each facet, for the Hermitian part of H."""

    title = "block Jacobi"

    def __init__(self, system: WholeReduction, owner: PETSc.PC) -> None:
        traces = system.traces
        self.name = f"block Jacobi on facets of up to {traces.width} traces"
        self._system = system

        # The most facets of a cell bound the eigenvalues of block Jacobi times H.
        facets = max(traces.neighbours, 1)
        #: Whether it is applied before and after the coarse correction, rather than added to that.
        self.is_multiplicative = traces.width * facets <= MOST_TRACES_MULTIPLICATIVE
        damping = LARGEST_EIGENVALUE / facets if self.is_multiplicative else 1

        rows = system.facet_rows()
        self._operator = PartsOperator(_SMOOTH_EVENT)
        with together(system.reduced.comm):
            starts = traces.starts[traces.starts <= system.reduced.size]
            sizes = np.diff(starts)
            present = np.flatnonzero(np.bincount(sizes)).tolist()
            parts = [_facet_inverses(starts[:-1][sizes == size], size, rows, -damping) for size in present]
            self._operator.install(parts, [])

    @staticmethod
    def set_up_cost(system: WholeReduction) -> float:
        """Return 0, as the set-up is negligible beside that of the coarse level."""
        return 0

    @staticmethod
    def cycle_cost(system: WholeReduction) -> float:
        """Return the predicted cost of one cycle's smoothing and residuals on this rank."""
        traces = system.traces
        once = costs.cells_product(system.reduced.size // traces.width, traces.width)
        if traces.width * traces.neighbours > MOST_TRACES_MULTIPLICATIVE:
            return once
        return 2 * (once + _hermitian_product_cost(system))

    def subtract(self, r: Array, y: Array, *, adjoint: bool) -> None:
        self._operator.add(r, y)

    def add_product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """Add to r the product of y with the matrix that this smooths."""
        self._system.add_hermitian_product(y, r)

    def destroy(self) -> None:
        """Do nothing, as it holds no object of PETSc's."""


class IncompleteFactor:
    """ICC or ILU of each rank's part of H, in the reverse Cuthill-McKee order, which follows thin layers.

    Creating it raises BrasError on all ranks if it breaks down, or is not definite as the matrix is.

    Parameters
    ----------
    is_smoother
        Whether it serves a two-level method. If not, it is not damped, and keeps the order of the rows.
    """

    title = "an incomplete factor"
    is_multiplicative = True

    def __init__(self, system: WholeReduction, owner: PETSc.PC, *, is_smoother: bool = True) -> None:
        with together(system.reduced.comm):
            reserve(INCOMPLETE_COPIES * (SCALAR.itemsize + INDEX.itemsize) * _entries(system))

        self._system = system
        self._matrix = assembled(system)
        self._vectors = self._matrix.createVecs()
        self.pc = create_inner(owner, "smoother_", "bjacobi")
        self.pc.setOperators(self._matrix)
        self._damping = 1.0
        try:
            self._factorise(owner, "rcm" if is_smoother else "natural")
            if is_smoother and system.is_hermitian:
                self._damping = min(1, LARGEST_EIGENVALUE / (LANCZOS_MARGIN * self._largest_eigenvalue()))
        except BaseException:
            self.destroy()
            raise

    def _factorise(self, owner: PETSc.PC, ordering: str) -> None:
        kind = "icc" if self._system.is_hermitian and SCALAR.kind == "f" else "ilu"
        self.name = f"an incomplete factor ({kind})"
        # PETSc's ILU crashes under the first of these shifts if the matrix has inodes.
        shift = "positive_definite" if kind == "icc" else "nonzero"
        defaults = {"pc_type": kind, "pc_factor_mat_ordering_type": ordering, "pc_factor_shift_type": shift}

        # The factor is the solver of each block. It also takes the options that are given without "sub_".
        prefix = self.pc.getOptionsPrefix()
        for name in options_under(prefix + "pc_factor_"):
            defaults["pc_factor_" + name] = PETSc.Options(prefix).getString("pc_factor_" + name)
        with supplied(prefix + "sub_", defaults):
            self.pc.setFromOptions()
            set_up_inner(owner, self.pc)

        if owner.getFailedReason():
            owner.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            raise BrasError("it has broken down")

    def _largest_eigenvalue(self) -> float:
        matrix = VecOperator(self._matrix.mult, self._matrix)
        inverse = VecOperator(self.pc.apply, self._matrix)
        size = self._system.reduced.size
        start = np.zeros(size, SCALAR)
        matrix.add(noise(size, self.pc.comm.rank), start)
        try:
            steps = lanczos(matrix, inverse, functools.partial(loop.total, self._matrix), start)
            return max((high.value for _, _, high in itertools.islice(steps, LANCZOS_STEPS)), default=1)
        finally:
            destroy(matrix, inverse)

    @staticmethod
    def set_up_cost(system: WholeReduction) -> float:
        """Return the predicted cost of assembling H and factorising it, on this rank."""
        return costs.MACHINE.petsc_set_up_overhead + costs.MACHINE.incomplete_set_up_entry * _entries(system)

    @staticmethod
    def cycle_cost(system: WholeReduction) -> float:
        """Return the predicted cost of one cycle's smoothing and residuals on this rank."""
        once = incomplete_cost(system) + costs.vector_passes(system.reduced.size, 20)
        return 2 * (once + product_cost(system))

    def solve(self, r: Array, *, adjoint: bool) -> Array:
        """Return the undamped solution for r, in a buffer that the next call overwrites."""
        source, target = self._vectors
        source.array[:] = r
        if adjoint and not self._system.is_hermitian:
            conjugated(self.pc.applyTranspose)(source, target)
        else:
            self.pc.apply(source, target)
        return target.array_r

    def subtract(self, r: Array, y: Array, *, adjoint: bool) -> None:
        y -= self._damping * self.solve(r, adjoint=adjoint)

    def add_product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """Add to r the product of y with the matrix that this smooths."""
        self._system.add_product(y, r, adjoint=adjoint)

    def destroy(self) -> None:
        destroy(self.pc, self._matrix, *self._vectors)


Smoother = FacetJacobi | IncompleteFactor
