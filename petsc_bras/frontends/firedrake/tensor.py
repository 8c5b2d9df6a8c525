"""The one-dimensional factors of Firedrake's elements on quadrilaterals and hexahedra."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...core.elements import Basis, Component, Factors, Pullback, WeightedMass, no_factors
from ...core.errors import BrasError
from ...native.kernels import Array
from .cells import Cells
from .judging import facet_terms
from .weights import can_be_interpolated, gauss_points, scalar_weight

if TYPE_CHECKING:
    from .kernels import Integral

#: By the name of UFL's class.
_PULLBACKS = {
    "IdentityPullback": Pullback.IDENTITY,
    "L2Piola": Pullback.DENSITY,
    "ContravariantPiola": Pullback.CONTRAVARIANT,
    "CovariantPiola": Pullback.COVARIANT,
}
#: A point of the reference cell at which no basis function vanishes by symmetry.
_GENERIC_POINT = np.array([0.2137, 0.3571, 0.6829])
#: The subdomain ids of an integral over all cells.
_WHOLE_MESH = ("everywhere", "otherwise", ("otherwise",))


def factors_of(form: Any, parameters: dict[str, Any] | None, evaluate_operators: Callable[[], None]) -> Factors:
    """Return the tensor-product structure of a form, or raise a `BrasError` that says why it has none. Collective.

    No kernel is compiled before the result's `prepare` is called.

    Parameters
    ----------
    form
        A form that has been through `expanded` and `with_operators_evaluated`.
    parameters
        Those of the form compiler.
    evaluate_operators
        Updates the Functions that stand for the form's symbolic operators.
    """
    space = form.arguments()[0].function_space()
    if len(space) > 1:
        raise no_factors("the space has several fields")
    if facet_terms(form):
        raise no_factors("the form has interior-facet terms")
    mesh = space[0].mesh()
    dim = mesh.topological_dimension
    if dim == 1 or mesh.ufl_cell().num_vertices != 2**dim:
        raise no_factors("the cells are not quadrilaterals or hexahedra")

    tensor_form = _TensorForm(form, space[0], parameters, evaluate_operators)
    return Factors(
        components=tensor_form.components,
        diagonals=tensor_form.diagonals,
        prepare=tensor_form.prepare,
        is_cheap_mass=tensor_form.is_cheap_mass,
        mass=tensor_form.weighted_mass,
    )


class _MassTerm(NamedTuple):
    """An integral of w (u, v) with a scalar weight w, under a Gauss rule."""

    weight: Any
    #: The distinct numbers of points that the rule has along the axes.
    point_counts: frozenset[int]


class _TensorForm:
    """A form on a tensor-product space. Its public methods are the fields of `Factors`, which describes them."""

    def __init__(
        self, form: Any, space: Any, parameters: dict[str, Any] | None, evaluate_operators: Callable[[], None]
    ) -> None:
        self._form = form
        self._space = space
        self._parameters = parameters
        self._evaluate_operators = evaluate_operators
        self._cells = Cells(space.mesh())
        self.components = tuple(
            replace(component, positions=component.positions * space.block_size + k)
            for k in range(space.block_size)
            for component in _components(space.finat_element)
        )

    def prepare(self) -> int:
        self._evaluate_operators()
        if self._mass_data is not None:
            self._mass_data.prepare()
        return hash(tuple(integral.prepare() for integral in self._diagonal_integrals))

    def diagonals(self, cells: Array) -> Array:
        visit = self._cells.locate(cells)
        terms = (integral.evaluate(visit) for integral in self._diagonal_integrals)
        return visit.select(functools.reduce(np.add, terms))

    def is_cheap_mass(self) -> bool:
        if not self._mass_terms:
            return False
        if len(self._mass_terms) > 1:
            return True
        # A single term that cannot be applied by its factors would be slower than with dense matrices.
        return self._mass_data is not None or len(self._mass_terms[0].point_counts) > 1

    def weighted_mass(self) -> WeightedMass | None:
        if self._mass_data is None:
            return None
        return self._mass_data.weighted_mass()

    @functools.cached_property
    def _diagonal_integrals(self) -> list["Integral"]:
        from .kernels import compile_integrals

        return compile_integrals(self._form, self._parameters, diagonal=True)

    @functools.cached_property
    def _mass_terms(self) -> list[_MassTerm]:
        """The form's integrals, if all are mass terms with a Gauss rule that keeps them definite; otherwise empty."""
        integrals = self._form.integrals()
        if any(integral.integral_type() != "cell" for integral in integrals):
            return []
        weights = [scalar_weight(integral.integrand(), self._form.arguments()) for integral in integrals]
        if any(weight is None for weight in weights):
            return []

        terms = [
            _MassTerm(weight, gauss_points(integral, self._parameters))
            for weight, integral in zip(weights, integrals, strict=True)
        ]
        fewest_points = min(min(term.point_counts, default=0) for term in terms)
        points_needed = min(max(component.positions.shape) for component in self.components)
        if fewest_points < points_needed:
            return []
        return terms

    @functools.cached_property
    def _mass_data(self) -> "_MassData | None":
        """The data of the form, if it is a single mass term over all cells that can be applied by its factors."""
        pullback = _PULLBACKS.get(type(self._space.ufl_element().pullback).__name__)
        if len(self._mass_terms) != 1 or pullback is None:
            return None
        is_piola_mapped = pullback in (Pullback.CONTRAVARIANT, Pullback.COVARIANT)
        if is_piola_mapped and self._space.block_size > 1:
            return None
        if self._form.integrals()[0].subdomain_id() not in _WHOLE_MESH or len(self._form.ufl_domains()) != 1:
            return None

        (term,) = self._mass_terms
        if len(term.point_counts) > 1 or not can_be_interpolated(term.weight):
            return None
        (points,) = term.point_counts
        try:
            return _MassData(self._space.mesh(), term.weight, pullback, points)
        except BrasError:  # the cells' map is no tensor product
            return None


class _MassData:
    """The coordinates and the weight of one integral of w (u, v) over all cells, with `points` along each axis."""

    def __init__(self, mesh: Any, weight: Any, pullback: Pullback, points: int) -> None:
        import firedrake
        import ufl
        from ufl.checks import is_cellwise_constant

        self._cells = Cells(mesh)
        self._weight = weight
        self._pullback = pullback
        self._points = points
        self._coordinates = mesh.coordinates
        self._geometry = _components(mesh.coordinates.function_space().finat_element)[0]

        #: The weight at the quadrature points, which are the nodes of DQ. None if the weight is a literal number.
        self._weight_function = None
        if not isinstance(weight, ufl.classes.ScalarValue):
            degree = 0 if is_cellwise_constant(weight) else points - 1
            space = firedrake.FunctionSpace(mesh, "DQ", degree, variant="spectral")
            self._weight_function = firedrake.Function(space)

        first, *others = (basis(_GENERIC_POINT, 0) for basis in self._geometry.bases)
        self._same_basis_on_all_axes = all(other.shape == first.shape and np.allclose(other, first) for other in others)

    def prepare(self) -> None:
        """Read the present coordinates and weight. Collective."""
        import pyadjoint

        self._coordinate_values = self._coordinates.dat.data_ro_with_halos.real
        if self._weight_function is not None:
            with pyadjoint.stop_annotating():
                self._weight_values = self._weight_function.interpolate(self._weight).dat.data_ro

    def coordinates(self, cells: Array) -> Array:
        """Return the (cells, nodes, coordinates) values of some cells' maps, with the nodes in lexicographic order."""
        nodes = self._cells.nodes(self._coordinates.function_space(), cells)
        return self._coordinate_values[nodes[:, self._geometry.positions.ravel()]]

    def weights(self, cells: Array) -> Array:
        """Return the weight in some cells, as a (cells, points) array, or as (cells, 1) if it is constant in each."""
        if self._weight_function is None:
            return np.full((len(cells), 1), self._weight.value())
        return self._weight_values[self._cells.nodes(self._weight_function.function_space(), cells)]

    def weighted_mass(self) -> WeightedMass | None:
        """Return the integral as a `WeightedMass`, or None unless the cells' map has the same basis along each axis."""
        if not self._same_basis_on_all_axes:
            return None
        return WeightedMass(self._pullback, self._points, self._geometry.bases[0], self.coordinates, self.weights)


class _Product(NamedTuple):
    """Those basis functions of an element that are all the products of some one-dimensional bases."""

    #: Their numbers in the element, with an axis for each of the `bases`.
    positions: Array
    bases: tuple[Basis, ...]


@functools.lru_cache(maxsize=16)
def _components(element: Any) -> tuple[Component, ...]:
    """Return the components of a FInAT element, in the order of their directions.

    Each is checked against the element's own values at one point, which also give its direction and its sign.
    """
    from finat.point_set import PointSingleton
    from gem.interpreter import evaluate

    point = _GENERIC_POINT[: element.cell.get_spatial_dimension()]
    (table,) = element.basis_evaluation(0, PointSingleton(point)).values()
    element_values = evaluate([table])[0].arr.reshape(element.space_dimension(), -1)

    by_axis = {}
    for positions, bases in _products(element):
        actual = element_values[positions.ravel()]
        factor_values = [basis(np.array([x]), 0)[0] for basis, x in zip(bases, point, strict=True)]
        product = functools.reduce(np.kron, factor_values)

        # The least-squares fit of actual = outer(product, direction) must be exact, and along one axis.
        direction = product @ actual / (product @ product)
        axis = int(np.abs(direction).argmax())
        sign = int(np.sign(direction[axis].real))
        expected = np.outer(sign * product, np.eye(len(direction))[axis])
        if axis in by_axis or not np.allclose(actual, expected):
            raise no_factors("the element has several products in one component, as enriched elements do")
        by_axis[axis] = Component(positions, bases, sign)
    return tuple(by_axis[axis] for axis in sorted(by_axis))


def _products(element: Any) -> list[_Product]:
    """Return the products that a FInAT element is the sum of."""
    import finat

    if isinstance(element, finat.EnrichedElement):
        return _products_of_sum(element.elements)
    if isinstance(element, finat.TensorProductElement):
        return _products_of_product(element.factors)

    # Flattened, H(div) or H(curl), and broken elements each wrap another element, under these names.
    for name in ("product", "wrappee", "element"):
        wrapped = getattr(element, name, None)
        if isinstance(wrapped, finat.finiteelementbase.FiniteElementBase):
            return _products(wrapped)

    if element.cell.get_spatial_dimension() != 1 or element.mapping == "physical":
        raise no_factors("the element is not a product of one-dimensional ones")
    basis = functools.partial(_tabulate, element)
    return [_Product(np.arange(element.space_dimension()), (basis,))]


def _products_of_sum(summands: tuple[Any, ...]) -> list[_Product]:
    """Return the products of an enriched element, which numbers its summands' functions one after the other."""
    products = []
    start = 0
    for summand in summands:
        for product in _products(summand):
            products.append(_Product(product.positions + start, product.bases))
        start += summand.space_dimension()
    return products


def _products_of_product(factors: tuple[Any, ...]) -> list[_Product]:
    """Return the products of a tensor-product element, in whose numbering the last factor varies fastest."""
    products = [_Product(np.zeros((), int), ())]
    for factor in factors:
        factor_products = _products(factor)
        products = [
            _Product(np.add.outer(left.positions * factor.space_dimension(), right.positions), left.bases + right.bases)
            for left in products
            for right in factor_products
        ]
    return products


def _tabulate(element: Any, points: Array, order: int) -> Array:
    """Return the (points, functions) values of a derivative of a one-dimensional element's basis."""
    return element.fiat_equivalent.tabulate(order, points[:, None])[(order,)].T
