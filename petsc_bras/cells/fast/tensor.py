"""M and X on quadrilaterals and hexahedra, from one-dimensional factors.

On the reference cell the mass matrix is a Kronecker product for each component, and so is its inverse. In place of
M_K^-1, X has S M_ref^-1 S with S^2 = diag(M_ref) / diag(M_K), which is exact on rectangles with constant weights.
Constrained DOFs are masked afterwards.
"""

import functools
from collections.abc import Iterator

import numpy as np

from ...core.elements import Component, Elements, Factors, WeightedMass
from ...core.errors import BrasError, Refusal, together
from ...core.numbering import FreeNumbering
from ...native.kernels import Array, aligned, in_lanes, kernels
from ...native.parts import Part
from ...native.tensor import Quadrature, inverse_part, mass_part
from .batches import Batches, Layout
from .summed import SummedCells

#: By dimension, the lowest degree at which `auto` takes this storage.
LOWEST_DEGREE = {2: 4, 3: 3}
#: The same for a matrix that serves many solves. In 2D this storage wins by its set-up alone, so the limit is higher.
LOWEST_DEGREE_IF_KEPT = {2: 9, 3: 3}


def gauss_rule(count: int) -> tuple[Array, Array]:
    """Return the points and weights of the Gauss-Legendre rule on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _kronecker(vectors: list[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors).ravel()


def _reference_masses(component: Component) -> list[Array]:
    """Return a component's one-dimensional mass matrix along each axis."""
    points, weights = gauss_rule(2 * max(component.positions.shape))
    masses = []
    for basis in component.bases:
        values = basis(points, 0)
        masses.append(values.T @ (weights[:, None] * values))
    return masses


def is_worthwhile(elements: Elements, factors: Factors, *, iterated: bool, kept: bool) -> bool:
    """Return whether `auto` takes this storage for a mass form. Collective.

    Parameters
    ----------
    elements, factors
        The record and its tensor structure.
    iterated
        Whether X is for the fast solve. Elsewhere a discontinuous space keeps its exact inverse.
    kept
        Whether the matrix serves many solves.
    """
    shapes = [component.positions.shape for component in factors.components]
    dimension = len(shapes[0])
    degree = max(max(shape) for shape in shapes) - 1
    lowest_degree = LOWEST_DEGREE_IF_KEPT if kept else LOWEST_DEGREE
    if degree < lowest_degree[dimension]:
        return False
    if iterated:
        return True

    extra_copies = elements.comm.allreduce(elements.groups[0].dofs.size - elements.size)
    return extra_copies != 0


class TensorSystem(SummedCells):
    """M and X, applied by sum factorisation. The record's only group must have these `factors`. Collective.

    Within a cell, arrays over the DOFs are in the order of the components, not in the record's.
    """

    bounded_below = False

    def __init__(self, elements: Elements, numbering: FreeNumbering, factors: Factors) -> None:
        super().__init__(Layout(elements, numbering, condense=False, merge=False))
        self._cell_name = elements.groups[0].name
        self._factors = factors
        self._order = np.concatenate([component.positions.ravel() for component in factors.components])

        self._reference_inverses = []
        diagonals = []
        for component in factors.components:
            masses = _reference_masses(component)
            self._reference_inverses.append([np.linalg.inv(mass) for mass in masses])
            diagonals.append(_kronecker([mass.diagonal() for mass in masses]))
        self._reference_diagonal = np.concatenate(diagonals)[:, None]

    def fill(self, weights: str | None, *, mass: bool) -> None:
        """Renew the values of X, of the diagonal, and of M if `mass`, for which the factors must have a form."""
        comm = self.layout.numbering.comm
        classes = self.layout.classes
        self.mass.install([], [])
        self.inverse.install([], [])

        # One array for each class first holds diag(M_K), and is then overwritten with E_K S_K.
        with together(comm):
            scales = [self._cell_diagonals(batches) for batches in classes]
        self._make_positive(scales)
        weight_sums = self._sum_diagonals(scales, weights)
        self._convert_to_scales(scales, weights, weight_sums)

        indices = [batches.safe_index() for batches in classes]
        inverse_parts = [
            inverse_part(index, self._order, self._reference_inverses, scale)
            for index, scale in zip(indices, scales, strict=True)
        ]
        self.inverse.install_classes(self.layout, inverse_parts)

        form = self._factors.mass() if mass else None
        if form is not None:
            with together(comm):
                mass_parts = [
                    self._mass_part(form, batches, index, scale)
                    for batches, index, scale in zip(classes, indices, scales, strict=True)
                ]
            self.mass.install_classes(self.layout, mass_parts)

    def _cell_diagonals(self, batches: Batches) -> Array:
        """Return diag(M_K) in lanes, with zeros for dropped DOFs and the padding."""
        diagonals = aligned(batches.index.shape)
        for span in batches.chunks(batches.n):
            values = in_lanes(self._factors.diagonals(batches.cells_of(span)))
            values = np.where(batches.index[span] < 0, 0, values)
            diagonals[span] = batches.zero_padding(span, values)[:, self._order]
        return diagonals

    def _in_chunks(self, arrays: list[Array]) -> Iterator[tuple[Batches, slice, Array]]:
        """Given an array in lanes for each class, yield each chunk's class, its span and a view of its values."""
        for batches, array in zip(self.layout.classes, arrays, strict=True):
            for span in batches.chunks(batches.n):
                yield batches, span, array[span]

    def _make_positive(self, diagonals: list[Array]) -> None:
        """Set `sign` to that of most cells, and negate the diagonals in place if it is negative."""
        votes = 0
        for values in diagonals:
            first_entries = np.nan_to_num(values[:, 0].real)
            votes += int(np.sign(first_entries).sum())

        self.sign = 1
        if self.layout.numbering.comm.allreduce(votes) < 0:
            self.sign = -1
            for values in diagonals:
                values *= -1

    def _check_positive(self, batches: Batches, span: slice, diagonals: Array) -> None:
        dropped = batches.index[span][:, self._order] < 0
        good = ((diagonals.real > 0) & np.isfinite(diagonals)) | dropped
        bad_cells = np.flatnonzero(batches.zero_padding(span, ~good).any(axis=1))
        if len(bad_cells):
            name = self._cell_name(int(batches.cells_of(span)[bad_cells[0]]))
            raise BrasError(
                f"The element matrix of {name} is not definite like the "
                "others: its diagonal is zero, of the opposite sign or not finite. Check that the cell is not "
                "degenerate, and that the weight is finite and of one sign.",
                refusal=Refusal.NOT_DEFINITE,
            )

    def _sum_diagonals(self, diagonals: list[Array], weights: str | None) -> Array:
        """Check the cells' diagonals and sum them into `diagonal`. Return D, the ghosted sum of the weights."""
        numbering = self.layout.numbering
        assembled = numbering.zeros()
        multiplicity = None if weights == "diagonal" else numbering.zeros()
        with together(numbering.comm):
            for batches, span, values in self._in_chunks(diagonals):
                self._check_positive(batches, span, values)
                index = batches.index[span].take(self._order, axis=1)
                kernels.accumulate(index, values, assembled)
                if multiplicity is not None:
                    kernels.accumulate(index, np.sign(values), multiplicity)

        numbering.reduce(assembled)
        self.diagonal = np.ascontiguousarray(assembled[: self.size].real)
        if multiplicity is None:
            return assembled
        return numbering.reduce(multiplicity)

    def _convert_to_scales(self, diagonals: list[Array], weights: str | None, weight_sums: Array) -> None:
        """Overwrite each diag(M_K) with E_K S_K."""
        for batches, span, values in self._in_chunks(diagonals):
            present = values != 0
            w = values if weights == "diagonal" else 1
            d = weight_sums[batches.index[span][:, self._order]]
            e = np.divide(w, d, where=present, out=np.zeros_like(values))
            values[:] = e * np.sqrt(self._reference_diagonal / np.where(present, values, 1))

    def _mass_part(self, form: WeightedMass, batches: Batches, index: Array, scale: Array) -> Part:
        """Return the part that applies M on one class by quadrature. `scale` is zero on the DOFs to drop."""
        points, point_weights = gauss_rule(form.points)
        tables = []
        for component in self._factors.components:
            by_axis = [basis(points, 0) for basis in component.bases]
            by_axis[0] = component.sign * by_axis[0]
            tables.append(by_axis)
        dimension = len(tables[0])

        nodes = form.coordinates(batches.cells)
        relative_nodes = (nodes - nodes[:, :1]).swapaxes(1, 2)
        coefficient = self.sign * in_lanes(form.weights(batches.cells))
        batches.zero_padding(slice(0, batches.count), coefficient)
        quadrature = Quadrature(
            form.pullback,
            np.array([form.geometry(points, order) for order in (0, 1)]),
            _kronecker([point_weights] * dimension),
            in_lanes(relative_nodes.reshape(len(nodes), -1)),
            coefficient,
        )

        mask = scale if batches.masked else None
        return mass_part(index, self._order, tables, mask, quadrature)
