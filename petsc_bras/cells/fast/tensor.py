"""M and X on quadrilaterals and hexahedra, from one-dimensional factors.

On the reference cell the mass matrix is a Kronecker product for each component, and so is its inverse. In place of
M_K^-1, X has S M_ref^-1 S with S^2 = diag(M_ref) / diag(M_K), which is exact on rectangles with constant weights.
Constrained DOFs are masked afterwards.
"""

import functools

import numpy as np

from ...core.elements import Component, Elements, Factors, WeightedMass
from ...core.errors import BrasError, Refusal, together
from ...core.numbering import FreeNumbering
from ...native.kernels import Array, aligned, in_lanes, kernels
from ...native.parts import Part
from ...native.tensor import Quadrature, inverse_part, mass_part
from .batches import Batches, Layout
from .summed import SummedCells

#: By dimension, the lowest degree at which `auto` takes this storage. In 2D it wins by its set-up alone, so a matrix
#: that serves many solves has a limit of its own.
LOWEST_DEGREE, LOWEST_DEGREE_IF_KEPT = {2: 4, 3: 3}, {2: 9, 3: 3}


def gauss_rule(count: int) -> tuple[Array, Array]:
    """On [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _outer(vectors: list[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors).ravel()


def _reference_masses(component: Component) -> list[Array]:
    points, weights = gauss_rule(2 * max(component.positions.shape))
    return [values.T @ (weights[:, None] * values) for values in (basis(points, 0) for basis in component.bases)]


def is_worthwhile(elements: Elements, factors: Factors, *, iterated: bool, kept: bool) -> bool:
    """The rule of `auto` for a mass form. Outside the fast solve, DQ keeps its exact inverse. Collective."""
    shapes = [component.positions.shape for component in factors.components]
    if max(map(max, shapes)) - 1 < (LOWEST_DEGREE_IF_KEPT if kept else LOWEST_DEGREE)[len(shapes[0])]:
        return False
    return iterated or elements.comm.allreduce(elements.groups[0].dofs.size - elements.size) != 0


class TensorSystem(SummedCells):
    """The record's only group must have these `factors`. Collective throughout."""

    bounded_below = False

    def __init__(self, elements: Elements, numbering: FreeNumbering, factors: Factors) -> None:
        super().__init__(Layout(elements, numbering, condense=False, merge=False))
        self._name, self._factors = elements.groups[0].name, factors
        self._order = np.concatenate([component.positions.ravel() for component in factors.components])
        masses = [_reference_masses(component) for component in factors.components]
        self._inverses = [[np.linalg.inv(mass) for mass in some] for some in masses]
        self._reference = np.concatenate([_outer([mass.diagonal() for mass in some]) for some in masses])[:, None]

    def _diagonals(self, batches: Batches) -> Array:
        """In lanes and in the components' order; zero for dropped DOFs and the padding."""
        diagonals = aligned(batches.index.shape)
        for span in batches.chunks(batches.n):
            values = in_lanes(self._factors.diagonals(batches.cells_of(span)))
            diagonals[span] = batches.mute(span, np.where(batches.index[span] < 0, 0, values))[:, self._order]
        return diagonals

    def _check(self, batches: Batches, span: slice, diagonals: Array) -> None:
        good = ((diagonals.real > 0) & np.isfinite(diagonals)) | (batches.index[span][:, self._order] < 0)
        if len(bad := np.flatnonzero(batches.mute(span, ~good).any(axis=1))):
            raise BrasError(
                f"The element matrix of {self._name(int(batches.cells_of(span)[bad[0]]))} is not definite like the "
                "others: its diagonal is zero, of the opposite sign or not finite. Check that the cell is not "
                "degenerate, and that the weight is finite and of one sign.",
                refusal=Refusal.NOT_DEFINITE,
            )

    def fill(self, weights: str | None, *, mass: bool) -> None:
        """Renew the values of X, of the diagonal, and of M if `mass`, for which the factors must have a form."""
        numbering, classes = self.layout.numbering, self.layout.classes
        for operator in (self.mass, self.inverse):
            operator.install([], [])
        with together(numbering.comm):
            scales = [self._diagonals(batches) for batches in classes]
        votes = sum(int(np.sign(np.nan_to_num(scale[:, 0].real)).sum()) for scale in scales)
        self.sign = -1 if numbering.comm.allreduce(votes) < 0 else 1
        pieces = [(b, span, scale[span]) for b, scale in zip(classes, scales, strict=True) for span in b.chunks(b.n)]
        diagonal = numbering.zeros()
        total = diagonal if weights == "diagonal" else numbering.zeros()
        with together(numbering.comm):
            for batches, span, values in pieces:
                values *= self.sign
                self._check(batches, span, values)
                index = batches.index[span].take(self._order, axis=1)
                kernels.accumulate(index, values, diagonal)
                if total is not diagonal:
                    kernels.accumulate(index, np.sign(values), total)
        self.diagonal = np.ascontiguousarray(numbering.reduce(diagonal)[: self.size].real)
        if total is not diagonal:
            numbering.reduce(total)
        for batches, span, values in pieces:  # each diagonal becomes its E_K S_K
            kept, sums = values != 0, total[batches.index[span][:, self._order]]
            shares = np.divide(values if total is diagonal else 1, sums, where=kept, out=np.zeros_like(values))
            values[:] = shares * np.sqrt(self._reference / np.where(kept, values, 1))
        indices = [batches.safe_index() for batches in classes]
        self.inverse.install_classes(
            self.layout, [inverse_part(i, self._order, self._inverses, s) for i, s in zip(indices, scales, strict=True)]
        )
        if mass and (form := self._factors.mass()) is not None:
            with together(numbering.comm):
                parts = [self._mass_part(form, *item) for item in zip(classes, indices, scales, strict=True)]
            self.mass.install_classes(self.layout, parts)

    def _mass_part(self, form: WeightedMass, batches: Batches, index: Array, scale: Array) -> Part:
        points, rule = gauss_rule(form.points)
        tables = [[basis(points, 0) for basis in component.bases] for component in self._factors.components]
        for some, component in zip(tables, self._factors.components, strict=True):
            some[0] = component.sign * some[0]
        given = form.coordinates(batches.cells)
        coordinates = (given - given[:, :1]).swapaxes(1, 2)
        weights = batches.mute(slice(0, batches.count), self.sign * in_lanes(form.weights(batches.cells)))
        geometry = np.array([form.geometry(points, order) for order in (0, 1)])
        quadrature = Quadrature(
            form.pullback,
            geometry,
            _outer([rule] * len(tables[0])),
            in_lanes(coordinates.reshape(len(given), -1)),
            weights,
        )
        return mass_part(index, self._order, tables, scale if batches.masked else None, quadrature)
