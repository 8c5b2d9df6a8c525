"""The one-dimensional factors of Firedrake's elements on quadrilaterals and hexahedra."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.elements import Basis, Component, Factors, Pullback, WeightedMass, no_factors
from ...core.errors import BrasError
from ...native.kernels import Array
from .cells import Cells
from .judging import facet_terms
from .weights import can_be_interpolated, gauss_points, scalar_weight

_PULLBACKS = {
    "IdentityPullback": Pullback.IDENTITY,
    "L2Piola": Pullback.DENSITY,
    "ContravariantPiola": Pullback.CONTRAVARIANT,
    "CovariantPiola": Pullback.COVARIANT,
}
#: A point of the reference cell at which no basis function vanishes by symmetry.
_PROBE = np.array([0.2137, 0.3571, 0.6829])


def _tabulate(element: Any, points: Array, order: int) -> Array:
    return element.fiat_equivalent.tabulate(order, points[:, None])[(order,)].T


def _products(element: Any) -> list[tuple[Array, tuple[Basis, ...]]]:
    """The places and the bases of each product that a FInAT element is the sum of."""
    import finat

    if isinstance(element, finat.EnrichedElement):
        starts = np.cumsum([0, *(part.space_dimension() for part in element.elements)])
        return [
            (p + start, b) for part, start in zip(element.elements, starts, strict=False) for p, b in _products(part)
        ]
    if isinstance(element, finat.TensorProductElement):
        found: list[tuple[Array, tuple[Basis, ...]]] = [(np.zeros((), int), ())]
        for factor in element.factors:
            pairs = itertools.product(found, _products(factor))
            found = [(np.add.outer(p * factor.space_dimension(), q), a + b) for (p, a), (q, b) in pairs]
        return found
    for name in ("product", "wrappee", "element"):  # of flattened, H(div) or H(curl), and broken elements
        if isinstance(inner := getattr(element, name, None), finat.finiteelementbase.FiniteElementBase):
            return _products(inner)
    if element.cell.get_spatial_dimension() != 1 or element.mapping == "physical":
        raise no_factors("the element is not a product of one-dimensional ones")
    return [(np.arange(element.space_dimension()), (functools.partial(_tabulate, element),))]


@functools.lru_cache(maxsize=16)
def _components(element: Any) -> tuple[Component, ...]:
    """Checked against the element's own values at one point, which also give each component's direction."""
    from finat.point_set import PointSingleton
    from gem.interpreter import evaluate

    point, found = _PROBE[: element.cell.get_spatial_dimension()], {}
    (table,) = element.basis_evaluation(0, PointSingleton(point)).values()
    values = evaluate([table])[0].arr.reshape(element.space_dimension(), -1)
    for places, bases in _products(element):
        product = functools.reduce(np.kron, [basis(np.array([x]), 0)[0] for basis, x in zip(bases, point, strict=True)])
        direction = product @ values[places.ravel()] / (product @ product)
        axis = int(np.abs(direction).argmax())
        sign = int(np.sign(direction[axis].real))
        if axis in found or not np.allclose(
            values[places.ravel()], np.outer(sign * product, np.eye(len(direction))[axis])
        ):
            raise no_factors("the element has several products in one component, as enriched elements do")
        found[axis] = Component(places, bases, sign)
    return tuple(found[axis] for axis in sorted(found))


class _Mass:
    """The data of one integral of w (u, v) over all cells."""

    def __init__(self, mesh: Any, weight: Any, points: int) -> None:
        import firedrake
        import ufl
        from ufl.checks import is_cellwise_constant

        self._cells, self._coordinates, self._weight = Cells(mesh), mesh.coordinates, weight
        self._nodes = _components(mesh.coordinates.function_space().finat_element)[0]
        self._values = None
        if not isinstance(weight, ufl.classes.ScalarValue):  # the nodes of DQ are Gauss's points
            degree = 0 if is_cellwise_constant(weight) else points - 1
            self._values = firedrake.Function(firedrake.FunctionSpace(mesh, "DQ", degree, variant="spectral"))

    def prepare(self) -> None:
        import pyadjoint

        self._points = self._coordinates.dat.data_ro_with_halos.real
        if self._values is not None:
            with pyadjoint.stop_annotating():
                self._data = self._values.interpolate(self._weight).dat.data_ro

    def coordinates(self, cells: Array) -> Array:
        nodes = self._cells.nodes(self._coordinates.function_space(), cells)
        return self._points[nodes[:, self._nodes.positions.ravel()]]

    def weights(self, cells: Array) -> Array:
        if self._values is None:
            return np.full((len(cells), 1), self._weight.value())
        return self._data[self._cells.nodes(self._values.function_space(), cells)]

    def record(self, pullback: Pullback, points: int) -> WeightedMass | None:
        """None unless the cells are mapped by the same polynomials along each axis."""
        first, *others = (basis(_PROBE, 0) for basis in self._nodes.bases)
        if not all(other.shape == first.shape and np.allclose(other, first) for other in others):
            return None
        return WeightedMass(pullback, points, self._nodes.bases[0], self.coordinates, self.weights)


def factors_of(form: Any, parameters: dict[str, Any] | None, evaluate: Callable[[], None]) -> Factors:
    """Of an expanded form, whose inputs `evaluate` updates. No kernel is compiled before `prepare`. Collective."""
    from .kernels import compile_integrals

    arguments, integrals = form.arguments(), form.integrals()
    space = arguments[0].function_space()
    if len(space) > 1:
        raise no_factors("the space has several fields")
    if facet_terms(form):
        raise no_factors("the form has interior-facet terms")
    mesh, pullback = space[0].mesh(), _PULLBACKS.get(type(space[0].ufl_element().pullback).__name__)
    if mesh.topological_dimension == 1 or mesh.ufl_cell().num_vertices != 2**mesh.topological_dimension:
        raise no_factors("the cells are not quadrilaterals or hexahedra")
    width, cells = space[0].block_size, Cells(mesh)
    components = tuple(
        replace(part, positions=part.positions * width + k)
        for k in range(width)
        for part in _components(space[0].finat_element)
    )
    compiled = functools.cache(lambda: compile_integrals(form, parameters, diagonal=True))

    @functools.cache
    def terms() -> list[tuple[Any, frozenset[int]]]:
        """Each integral's weight and points, if all are mass terms with a Gauss rule that keeps them definite."""
        weights = [scalar_weight(i.integrand(), arguments) if i.integral_type() == "cell" else None for i in integrals]
        if any(weight is None for weight in weights):
            return []
        points = [gauss_points(integral, parameters) for integral in integrals]
        enough = min(min(counts, default=0) for counts in points) >= min(
            max(component.positions.shape) for component in components
        )
        return [*zip(weights, points, strict=True)] if enough else []

    @functools.cache
    def mass() -> tuple[_Mass, WeightedMass | None] | None:
        one_vector = pullback in (Pullback.IDENTITY, Pullback.DENSITY) or width == 1
        whole = len(terms()) == 1 and integrals[0].subdomain_id() in ("everywhere", "otherwise", ("otherwise",))
        if pullback is None or not (one_vector and whole and len(form.ufl_domains()) == 1):
            return None
        weight, (points, *others) = terms()[0]
        if others or not can_be_interpolated(weight):
            return None
        try:
            return (data := _Mass(mesh, weight, points)), data.record(pullback, points)
        except BrasError:  # the cells' map is no tensor product
            return None

    def is_cheap_mass() -> bool:
        """A single term that cannot be applied by its factors would be slower than with dense matrices."""
        return len(terms()) > 1 or (len(terms()) == 1 and (mass() is not None or len(terms()[0][1]) > 1))

    def prepare() -> int:
        evaluate()
        if (found := mass()) is not None:
            found[0].prepare()
        return hash(tuple(integral.prepare() for integral in compiled()))

    def diagonals(wanted: Array) -> Array:
        columns, first, total, picks = cells.locate(wanted)
        sums = functools.reduce(np.add, (integral.evaluate(columns, first, total) for integral in compiled()))
        return sums if picks is None else sums[picks]

    return Factors(components, diagonals, prepare, is_cheap_mass, lambda: (mass() or (None, None))[1])
