"""Static condensation of any sum of element matrices: the DOFs that lie in one cell are eliminated, whatever the field.

With i for a cell's interior DOFs and s for the kept ones, the reduced matrix is the sum of the cells'

    S_K = R (A_ss - A_si A_ii^-1 A_is) C.

R and C scale each field's rows and columns, so that the fields have one size, and S_K is Hermitian if any such scaling
makes it so. Where A_ii is singular, as for a discontinuous pressure, enough of its DOFs are kept to make it regular.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from mpi4py import MPI
from petsc4py import PETSc

from ..core.elements import CHUNK_BYTES, Elements, spans
from ..core.errors import BrasError, Refusal, together
from ..core.fields import RowFields
from ..core.halo import Halo
from ..core.inner import destroy
from ..core.numbering import FreeNumbering
from ..core.probe import Probe
from ..native.elimination import EliminatedCells, Totals
from ..native.fronts import Piece
from ..native.kernels import Array, kernels
from ..native.plugin import EPSILON, SCALAR
from .balancing import Balance, Sample, balance
from .base import JumpNorms, Sizes, Values
from .kept_traces import KeptTraces

#: An interior block with a larger condition number, once it is scaled, counts as singular.
SINGULAR_CONDITION = 1e-5 / EPSILON
#: A diagonal entry below this fraction of its row, or of the largest in its cell, counts as zero.
ZERO_DIAGONAL = 1e5 * EPSILON
#: The scaling of the fields is kept for new values until it is out by this factor. An earlier factor stays useful then.
LARGEST_DRIFT = 10
#: Computing element matrices costs a call for each block and each measure, so a chunk has at least so many cells ...
LEAST_CHUNK_CELLS = 256
#: ... unless they take more bytes than this.
LARGEST_CHUNK_BYTES = 16 * CHUNK_BYTES
_PRODUCT_EVENT = PETSc.Log.Event("BRASCondensedMult")


def _guess_labels(matrix: Array) -> Array:
    """Return 1 for the DOFs of a cell whose diagonal entry is zero or opposes the largest, and 0 for the others."""
    diagonal = matrix.diagonal().real
    largest = diagonal[np.abs(diagonal).argmax()]
    return (diagonal * largest <= 0).astype(np.uint8)


def _leading_field(matrix: Array, labels: Array) -> Array:
    """Flag the field that sets the scale of the others: of those that have a diagonal, the one with the most DOFs."""
    counts = np.bincount(labels, matrix.diagonal() != 0)
    return labels == counts.argmax()


def _dependent_places(rows: Array) -> Array:
    """Return the places without which a cell's interior block is regular, given the interior rows of its matrix."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    block = rows[:, : len(rows)] / np.where(lengths > 0, lengths, 1)
    _, values, right = np.linalg.svd(block)
    nullity = max(int((values * SINGULAR_CONDITION < 100).sum()), 1)
    return scipy.linalg.qr(right[-nullity:], mode="r", pivoting=True)[1][:nullity]


class CellElimination:
    """Reduction to the DOFs that lie in several cells, and the system there. Collective throughout.

    `fill` computes the values. If it meets a singular interior block, it replaces the numbering `reduced`.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements = elements
        self.numbering = numbering
        self._counts = numbering.count(elements).real
        self._groups = [group for group in elements.groups if len(group.dofs)]
        #: For each group, flags for the places in a cell that are eliminated.
        self._is_interior = [self._interior_places(numbering.local[group.dofs]) for group in self._groups]

        self._place_labels: list[Array] = []
        self._fields: RowFields | None = None
        self._balance: Balance | None = None
        self._halo: Halo | None = None
        #: Pass this to `reduce` and `recover` as f, to correct the reduced residual alone.
        self.only_jumps = np.zeros(numbering.size, SCALAR)
        #: Whether the reduced matrix has zeros on its diagonal.
        self.needs_pivoting = False
        #: Set by `fill`.
        self.values: Values
        self._lay_out()

    def _interior_places(self, rows: Array) -> Array:
        """Flag the places at which each cell has a DOF of its own on this rank, or a constrained one."""
        is_private = self._counts == 1
        is_private[self.numbering.size :] = False
        has_private = is_private[rows].any(axis=0)
        is_private[-1] = True  # A constrained DOF has the row -1.
        return has_private & is_private[rows].all(axis=0)

    def _lay_out(self) -> None:
        """Number the kept DOFs, and make the cells' storage."""
        numbering = self.numbering
        orders = [np.argsort(~is_interior, kind="stable") for is_interior in self._is_interior]
        rows = [numbering.local[g.dofs.take(order, axis=1)] for g, order in zip(self._groups, orders, strict=True)]
        interior_counts = [int(is_interior.sum()) for is_interior in self._is_interior]

        is_kept = self._counts > 0
        for index, m in zip(rows, interior_counts, strict=True):
            is_kept[index[:, :m]] = False
        self._kept = np.flatnonzero(is_kept[: numbering.size]).astype(np.int32)
        self.reduced = numbering.restricted(self._kept)
        #: The most cells that a kept DOF lies in.
        self._most_cells = numbering.comm.allreduce(self._counts[self._kept].max(initial=0), op=MPI.MAX)

        spares = (numbering.total, self.reduced.total)
        self.cells = [
            EliminatedCells(order, index, self.reduced.local[group.dofs.take(order[m:], axis=1)], spares)
            for group, order, index, m in zip(self._groups, orders, rows, interior_counts, strict=True)
        ]

        destroy(self._halo)
        self._halo = self.reduced.halo([np.arange(self.reduced.size, self.reduced.total)])
        #: The residual of the reduced system that the last recovery has left.
        self.jump = np.zeros(self.reduced.size + 1, SCALAR)
        self._kept_fields: RowFields | None = None
        vars(self).pop("traces", None)

    def _samples(self) -> list[Sample]:
        """Return the first cell of each group. The fields of its places are settled by the first values."""
        samples = []
        for number, group in enumerate(self._groups):
            matrix = np.nan_to_num(group.matrices(np.zeros(1, np.int32))[0], posinf=0, neginf=0)
            if number == len(self._place_labels):
                named = self._elements.fields
                self._place_labels.append(_guess_labels(matrix) if named is None else named[group.dofs[0]])
            labels = self._place_labels[number]
            samples.append(Sample(matrix, np.ones(len(matrix), bool), _leading_field(matrix, labels), labels))
        return samples

    def _find_fields(self) -> tuple[RowFields, RowFields]:
        """Return the fields of all rows, and those of the kept ones."""
        if self._fields is None or self._kept_fields is None:
            labels = self._elements.fields
            if labels is None:
                labels = np.full(len(self._elements.lgmap), -1)
                for group, place_labels in zip(self._groups, self._place_labels, strict=True):
                    labels[group.dofs] = place_labels
            self._fields = RowFields.of(self.numbering, labels)

            # Each kept row takes the field that its owner has given it.
            by_row = self.numbering.zeros()
            by_row[: self.numbering.size] = self._fields.spread(np.array(self._fields.names))
            by_index = self.numbering.reduce(by_row).real.astype(int)[self.numbering.local]
            self._kept_fields = RowFields.of(self.reduced, by_index)
        return self._fields, self._kept_fields

    def _rebalance(self, samples: list[Sample], first_kept: int) -> Balance:
        """Return the scaling of the fields, which leaves the first kept one alone. It is the last if that will do."""
        found = balance(samples, self.numbering.comm)
        factors = found.factors / found.factors[first_kept]
        units = found.units / found.units[first_kept]
        last = self._balance
        if last is not None:
            row_changes = factors / last.factors * last.factors[first_kept]
            unit_changes = units / last.units
            is_near = (np.abs(np.log(np.abs([row_changes, unit_changes]))) < math.log(LARGEST_DRIFT)).all()
            keeps_symmetry = np.allclose(row_changes, unit_changes, rtol=100 * EPSILON, atol=0)
            if is_near and (keeps_symmetry or not self.is_hermitian):
                return last
            factors *= np.sign(last.factors[first_kept])
        return found._replace(factors=factors, units=units)

    def _spread(self, by_name: Array, fields: RowFields) -> Array:
        """Return a ghosted vector of the reduced system, given its value in each field."""
        values = self.reduced.zeros()
        values[: self.reduced.size] = fields.spread(by_name[[*fields.names]])
        return self.reduced.reduce(values)

    def _chunks(self, cells: EliminatedCells) -> Iterator[slice]:
        cell_bytes = len(cells.order) ** 2 * SCALAR.itemsize
        count = max(CHUNK_BYTES // cell_bytes, min(LEAST_CHUNK_CELLS, LARGEST_CHUNK_BYTES // cell_bytes))
        return spans(cells.batches, count // kernels.lanes)

    def _eliminate(self, scales: Balance, totals: Totals, probe: Probe | None) -> float:
        """Condense all cells, and return the largest condition number of an interior block. Not collective.

        At a singular block it marks more places as kept, and returns infinity. The cells then need a new layout.
        """
        condition = 1.0
        for number, (group, cells) in enumerate(zip(self._groups, self.cells, strict=True)):
            units = scales.units[self._place_labels[number][cells.order]]
            for span in self._chunks(cells):
                wanted = np.arange(span.start * kernels.lanes, span.stop * kernels.lanes)
                is_real = wanted < cells.cell_count
                wanted[~is_real] = cells.cell_count - 1
                matrices = group.matrices(wanted)

                conditions = cells.eliminate(span, matrices, units, totals)[is_real]
                is_regular = conditions < SINGULAR_CONDITION
                if not is_regular.all():
                    first = int(np.argmin(is_regular))
                    self._keep_more(number, int(wanted[first]), matrices[first], units)
                    return math.inf
                condition = max(condition, float(conditions.max()))
                if probe is not None:
                    probe.add(group.dofs[wanted[is_real]], matrices[: len(conditions)])
        return condition

    def _keep_more(self, number: int, cell: int, matrix: Array, units: Array) -> None:
        """Keep the places that make a cell's interior block singular in all its group, or raise if that is no use."""
        group = self._groups[number]
        order = self.cells[number].order
        is_free = self.numbering.local[group.dofs[cell, order]] >= 0
        places = order[is_free & self._is_interior[number][order]]
        if not np.isfinite(matrix).all() or not len(places):
            raise BrasError(
                f"The element matrix of {group.name(cell)} is not finite, so bras_condensation cannot eliminate its "
                "DOFs. Check the cell and the coefficients there.",
                refusal=Refusal.SINGULAR_CELL,
            )
        rows = matrix[np.ix_(places, order[is_free])] * units[is_free]
        self._is_interior[number][places[_dependent_places(rows)]] = False

    def _new_totals(self, scales: Balance, kept_fields: RowFields) -> Totals:
        return Totals(
            row_scale=self._spread(scales.factors, kept_fields),
            column_scale=self._spread(scales.units, kept_fields),
            diagonal=self.reduced.zeros(),
            schur_squares=self.reduced.zeros(),
            column_squares=self.numbering.zeros(),
            row_squares=self.numbering.zeros(),
        )

    def fill(self, *, probed: bool = False) -> Values:
        """Condense the element matrices as they are now. If `probed`, also prepare to compare them with a matrix."""
        comm = self.numbering.comm
        with together(comm):
            samples = self._samples()

        while True:
            fields, kept_fields = self._find_fields()
            scales = self._rebalance(samples, kept_fields.names[0])
            totals = self._new_totals(scales, kept_fields)
            probe = Probe(self.numbering, fields) if probed else None
            with together(comm):
                condition = self._eliminate(scales, totals, probe)
            if not comm.allreduce(condition == math.inf):
                break
            self._balance = None
            self._lay_out()

        self._balance = self._make_positive(scales, totals, kept_fields)
        self.values = self._find_values(self._balance, totals, condition)._replace(probe=probe)
        return self.values

    def _find_values(self, scales: Balance, totals: Totals, block_condition: float) -> Values:
        """Return what the elimination has shown of the system."""
        comm = self.numbering.comm
        fields, kept_fields = self._find_fields()
        names = [*kept_fields.names]
        #: By whether it is the adjoint: what multiplies the rows of the reduced system.
        self._scales = {False: kept_fields.spread(scales.factors[names]), True: kept_fields.spread(scales.units[names])}

        self._read_diagonal(totals)
        is_hermitian = not comm.allreduce(any(cells.adjoint is not None for cells in self.cells))
        is_positive = not comm.allreduce(bool((totals.diagonal[: self.reduced.size].real <= 0).any()))
        sizes = {
            False: self._sizes(totals.column_squares, scales.factors, scales.units),
            True: self._sizes(totals.row_squares, scales.units, scales.factors),
        }
        return Values(
            is_hermitian=is_hermitian,
            is_definite=is_hermitian and is_positive and not self.needs_pivoting,
            condition=max(comm.allgather(self._condition(block_condition, sizes))),
            fields=fields,
            trace_fields=kept_fields,
            sizes=sizes,
        )

    def _make_positive(self, scales: Balance, totals: Totals, kept_fields: RowFields) -> Balance:
        """Sum the diagonal over the ranks, and negate the reduced system if the first field's is negative."""
        diagonal = self.reduced.reduce(totals.diagonal)
        first_field = kept_fields.only(0, diagonal[: self.reduced.size].real)
        if self.reduced.comm.allreduce(first_field.sum()) >= 0:
            return scales

        for cells in self.cells:
            cells.negate()
        np.negative(diagonal, out=diagonal)
        return scales._replace(factors=-scales.factors)

    def _read_diagonal(self, totals: Totals) -> None:
        """Keep the diagonal, in which a zero is replaced by the length of its row, and note what it shows."""
        comm = self.reduced.comm
        owned = slice(0, self.reduced.size)
        lengths = np.sqrt(self.reduced.reduce(totals.schur_squares).real)
        is_zero = np.abs(totals.diagonal) <= ZERO_DIAGONAL * lengths

        self.needs_pivoting = bool(comm.allreduce(bool(is_zero[owned].any())))
        self._diagonal = np.where(is_zero, np.where(lengths > 0, lengths, 1), totals.diagonal)
        self._row_squares = np.where(lengths > 0, lengths, 1)[owned] ** 2

    def _condition(self, of_blocks: float, sizes: dict[bool, Sizes]) -> float:
        """Return `Values.condition` for this rank, given the largest condition number of its interior blocks.

        That number is too cautious if the Schur complements have not grown as much beside the operator's entries.
        """
        diagonal = self.reduced_diagonal() / np.abs(self._scales[False] * self._scales[True])
        squares = np.minimum(sizes[False].columns[self._kept], sizes[True].columns[self._kept])
        growth = float((diagonal / np.sqrt(np.where(squares > 0, squares, np.inf))).max(initial=1))
        asymmetry = max((cells.asymmetry for cells in self.cells), default=0)
        return max(min(of_blocks, 8 * growth), math.sqrt(of_blocks), 8 * asymmetry / EPSILON)

    def _sizes(self, squares: Array, row_scales: Array, units: Array) -> Sizes:
        columns = self.numbering.reduce(squares)[: self.numbering.size].real.copy()
        return Sizes(columns, self._row_squares, np.abs(row_scales), np.abs(units))

    def jump_norms(self, jump: Array, on: PETSc.Object, *, adjoint: bool) -> JumpNorms:
        """Return each kept field's norms of a reduced residual. Its error is that over the lengths of the rows."""
        fields = self.values.trace_fields
        sizes = self.values.sizes[adjoint]
        norms = fields.norms(jump, sizes.jumps, on)
        return JumpNorms(norms.over_root, norms.plain / sizes.rows[[*fields.names]])

    def _ghosted(self, y: Array) -> Array:
        """Return the halo's buffer, filled with y and its ghosts."""
        halo = self._halo
        assert halo is not None
        halo.x[: self.reduced.size] = y[: self.reduced.size]
        halo.fetch(y)
        return halo.x

    def _cleared(self) -> Array:
        """Return the halo's buffer to add to, with zeros."""
        assert self._halo is not None
        self._halo.y.fill(0)
        return self._halo.y

    def _flush(self, r: Array) -> None:
        """Add all ranks' buffers to r."""
        assert self._halo is not None
        r[: self.reduced.size] += self._halo.y[: self.reduced.size]
        self._halo.flush(r)

    def add_product(self, y: Array, r: Array, *, adjoint: bool) -> None:
        """Add S y, or S^H y, to r."""
        with _PRODUCT_EVENT:
            source = self._ghosted(y)
            target = self._cleared()
            for cells in self.cells:
                cells.add_product(source, target, adjoint=adjoint)
            self._flush(r)

    def add_hermitian_product(self, y: Array, r: Array) -> None:
        """Add S y to r. Only a Hermitian system is given a smoother that asks for this."""
        self.add_product(y, r, adjoint=False)

    def reduce(self, f: Array, r: Array, *, adjoint: bool) -> None:
        if f is self.only_jumps:
            r[:] = self.jump
        else:
            kernels.take(self._kept, f, r)

        target = self._cleared()
        for cells in self.cells:
            cells.condense(f, target, adjoint=adjoint)
        if f is not self.only_jumps:
            self._flush(r)
            r[: self.reduced.size] *= self._scales[adjoint]
            self.jump[:] = r

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        """Add to x the solution for f, which must be the load of the last `reduce`."""
        y = y[: self.reduced.size]
        self.add_product(-y, self.jump, adjoint=adjoint)

        y = y * self._scales[not adjoint]
        kernels.accumulate(self._kept, y, x)
        source = self._ghosted(y)
        for cells in self.cells:
            cells.recover(source, x, adjoint=adjoint)

    def traces_of(self, z: Array, *, adjoint: bool) -> Array:
        """Return the reduced vector of a null vector of the system or of its adjoint."""
        return (z[self._kept] / self._scales[not adjoint]).astype(SCALAR)

    def constant_trace(self) -> Array:
        """Return the reduced vector that is 1 everywhere."""
        return np.ones(self.reduced.size, SCALAR)

    @property
    def is_hermitian(self) -> bool:
        return self.values.is_hermitian

    @property
    def has_only_traces(self) -> bool:
        """Whether the kept DOFs are like the traces of HDG: in two cells at most, and in fields of their own."""
        values = self.values
        are_own_fields = self._elements.fields is None or values.trace_fields.count < values.fields.count
        has_interiors = self.reduced.global_size < self.numbering.global_size
        return are_own_fields and has_interiors and 0 < self._most_cells <= 2

    @functools.cached_property
    def traces(self) -> KeptTraces:
        """The facets of the kept DOFs, if those are traces."""
        return KeptTraces(self.reduced, self.cells)

    def facet_rows(self) -> Array:
        """Return each trace's row of its facet's diagonal block."""
        return self.traces.facet_rows()

    def cell_modes(self) -> Array:
        """Return each trace's share in the constants of its two cells, `traces.cells`."""
        return self.traces.cell_modes()

    def coarse_blocks(self, modes: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the columns and the blocks of the cells' shares of Z^H S Z. Not collective."""
        return self.traces.coarse_blocks(modes)

    def cell_sizes(self) -> list[tuple[int, int]]:
        """Return the number of cells in each group, and of their kept DOFs. Not collective."""
        return [(cells.cell_count, cells.s) for cells in self.cells]

    def ghosted_diagonal(self) -> Array:
        """Return the diagonal on the owned and the ghost rows, without zeros. Not collective."""
        return self._diagonal

    def reduced_diagonal(self) -> Array:
        return np.abs(self._diagonal[: self.reduced.size])

    def indices(self) -> list[Array]:
        return [cells.index for cells in self.cells if cells.s]

    def pieces(self) -> list[Piece]:
        return [cells.piece() for cells in self.cells if cells.s]

    def destroy(self) -> None:
        if self._halo is not None:
            self._halo.destroy()
            self._halo = None
