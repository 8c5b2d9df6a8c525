"""The one-dimensional factors of DOLFINx's Lagrange elements on quadrilaterals and hexahedra."""

import functools
from typing import Any

import numpy as np

from ...core.elements import Component, Factors, no_factors
from ...native.kernels import Array
from .kernels import Block
from .spaces import simple_spaces


def _lagrange(nodes: Array, points: Array, order: int) -> Array:
    """Only values are ever asked for, as the operator is applied by its own product."""
    from scipy.interpolate import BarycentricInterpolator  # which would be a quarter of our import's time

    return BarycentricInterpolator(nodes, np.eye(len(nodes)))(points)


def _grid(space: Any) -> tuple[Array, Array]:
    """The nodes along one axis, and the DOF at each point of their grid."""
    element = space.element
    if space.mesh.topology.cell_type.name not in ("quadrilateral", "hexahedron"):
        raise no_factors("the cells are not quadrilaterals or hexahedra")
    if len([*simple_spaces(space)]) > 1 or not element.interpolation_ident or element.needs_dof_transformations:
        raise no_factors("in DOLFINx it serves only nodal Q and DQ spaces")
    points = element.interpolation_points()
    nodes = np.unique(points[:, 0].round(12))
    if len(nodes) ** points.shape[1] != len(points) or len(points) * space.dofmap.bs != element.space_dimension:
        raise no_factors("the element's nodes are not a grid")
    positions = np.empty((len(nodes),) * points.shape[1], int)
    positions[tuple(np.abs(points.T[:, :, None] - nodes).argmin(axis=2))] = np.arange(len(points))
    return points[positions.reshape(len(nodes), -1)[:, 0], 0], positions


def factors_of(spaces: list[Any], block: Block, *, interior: bool) -> Factors:
    """`interior` tells that the form has interior-facet terms. Collective."""
    if interior:
        raise no_factors("the form has interior-facet terms")
    if len(spaces) > 1:
        raise no_factors("the space has several fields")
    (nodes, positions), width = _grid(spaces[0]), spaces[0].dofmap.bs
    bases = (functools.partial(_lagrange, nodes),) * positions.ndim
    components = tuple(Component(positions * width + k, bases) for k in range(width))
    return Factors(components, block.diagonals, block.prepare)
