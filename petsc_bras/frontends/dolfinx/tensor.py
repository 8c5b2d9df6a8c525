"""The one-dimensional factors of DOLFINx's Lagrange elements on quadrilaterals and hexahedra."""

import functools
from typing import Any

import numpy as np

from ...core.elements import Component, Factors, no_factors
from ...native.kernels import Array
from .kernels import Block
from .spaces import simple_spaces


def factors_of(spaces: list[Any], block: Block, *, has_interior_facets: bool) -> Factors:
    """Return the tensor-product structure of a form, or raise a `BrasError` that says why it has none. Collective."""
    if has_interior_facets:
        raise no_factors("the form has interior-facet terms")
    if len(spaces) > 1:
        raise no_factors("the space has several fields")

    nodes, positions = _node_grid(spaces[0])
    bases = (functools.partial(_lagrange_basis, nodes),) * positions.ndim
    block_size = spaces[0].dofmap.bs
    components = tuple(Component(positions * block_size + k, bases) for k in range(block_size))
    return Factors(components, block.diagonals, block.prepare)


def _lagrange_basis(nodes: Array, points: Array, order: int) -> Array:
    """Return the (points, nodes) values of the Lagrange polynomials on `nodes`.

    `order` is ignored. No derivative is ever asked for, because the operator is applied by its own product.
    """
    from scipy.interpolate import BarycentricInterpolator  # imported late: it would be a quarter of our import's time

    return BarycentricInterpolator(nodes, np.eye(len(nodes)))(points)


def _node_grid(space: Any) -> tuple[Array, Array]:
    """Return the coordinates of the element's nodes along one axis, and the node at each point of their grid."""
    element = space.element
    if space.mesh.topology.cell_type.name not in ("quadrilateral", "hexahedron"):
        raise no_factors("the cells are not quadrilaterals or hexahedra")
    is_mixed = len(list(simple_spaces(space))) > 1
    if is_mixed or not element.interpolation_ident or element.needs_dof_transformations:
        raise no_factors("in DOLFINx it serves only nodal Q and DQ spaces")

    points = element.interpolation_points()
    point_count, dim = points.shape
    ticks = np.unique(points[:, 0].round(12))
    if len(ticks) ** dim != point_count or point_count * space.dofmap.bs != element.space_dimension:
        raise no_factors("the element's nodes are not a grid")

    nearest_ticks = np.abs(points.T[:, :, None] - ticks).argmin(axis=2)  # (dim, points)
    positions = np.empty((len(ticks),) * dim, int)
    positions[tuple(nearest_ticks)] = np.arange(point_count)

    # The ticks were rounded, so take the exact coordinates from the nodes on the first axis.
    on_first_axis = positions.reshape(len(ticks), -1)[:, 0]
    return points[on_first_axis, 0], positions
