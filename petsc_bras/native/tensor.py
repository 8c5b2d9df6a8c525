"""Parts that src/tensor.c applies by sum factorisation. Arrays over cells are in lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .kernels import Array, Kernels, aligned, kernels
from .parts import Part
from .plugin import SCALAR

#: For each component, a matrix for each axis, whose columns are the component's DOFs along that axis.
Tables = Sequence[Sequence[Array]]

#: The parts of the work array that both kernels use, and those that the mass kernel needs for the geometry.
_WORK_PARTS = 4
_GEOMETRY_PARTS = 9


class Quadrature(NamedTuple):
    """The geometry, quadrature rule and coefficient of a mass matrix."""

    #: A value of Pullback in core/elements.py.
    pullback: int
    #: (2, points, nodes): the values and the derivatives of the geometry's basis along one axis.
    geometry: Array
    #: The quadrature weights at all points of a cell.
    rule: Array
    #: The cells' geometry nodes, coordinate by coordinate.
    coordinates: Array
    #: The coefficient: one value for each cell, or one for each point.
    weights: Array


def _flat(tables: Tables) -> Array:
    """Return the entries of all tables, one table after another."""
    return np.concatenate([table.ravel() for component in tables for table in component]).astype(SCALAR)


def _shapes(tables: Tables) -> Array:
    """Return the number of DOFs along each axis of each component."""
    return np.array([[table.shape[1] for table in component] for component in tables], np.int32)


def inverse_part(index: Array, order: Array, tables: Tables, scale: Array, using: Kernels = kernels) -> Part:
    """Return the sum over cells of diag(scale) K diag(scale), where K holds each component's Kronecker product.

    Parameters
    ----------
    index
        The cells' DOFs.
    order
        A cell's DOFs component by component, each with its last axis running fastest.
    tables
        The factors of the Kronecker products.
    scale
        A number for each DOF of each cell, following `order`.
    using
        The kernels.
    """
    shapes = _shapes(tables)
    components, dim = shapes.shape
    part_size = len(order)
    work = aligned((_WORK_PARTS * part_size, using.lanes))

    # The fields of Tensor in src/tensor.c. The zeros, and the pointers that are left out, serve only mass matrices.
    header = [dim, len(order), components, part_size, 0, 0, 0, 0, 0]
    arrays: list[Array | None] = [index, order.astype(np.int32), shapes, _flat(tables), scale, work]
    return Part("tensor", using.c.apply_tensor_inverse, len(index), header, arrays)


def mass_part(
    index: Array, order: Array, tables: Tables, mask: Array | None, given: Quadrature, using: Kernels = kernels
) -> Part:
    """Return the sum over cells of their mass matrices.

    Parameters
    ----------
    index, order
        As for `inverse_part`.
    tables
        The bases' values at the quadrature points of one axis.
    mask
        DOFs are dropped where this is zero. It follows `order`.
    given
        The geometry, quadrature rule and coefficient.
    using
        The kernels.
    """
    shapes = _shapes(tables)
    components, dim = shapes.shape
    _, points, nodes = given.geometry.shape
    space = given.coordinates.shape[1] // nodes**dim
    transposes = _flat([[table.T for table in component] for component in tables])

    longest_axis = max(points, nodes, int(shapes.max()))
    part_size = max(len(order), longest_axis**dim)
    work = aligned(((_WORK_PARTS + components + _GEOMETRY_PARTS) * part_size, using.lanes))

    # The fields of Tensor in src/tensor.c.
    header = [dim, len(order), components, part_size, points, given.pullback, nodes, given.weights.shape[1], space]
    arrays = [index, order.astype(np.int32), shapes, _flat(tables), mask, work, transposes]
    for array in (given.geometry, given.rule, given.coordinates, given.weights):
        arrays.append(np.ascontiguousarray(array, SCALAR))
    return Part("sum factorisation", using.c.apply_tensor_mass, len(index), header, arrays)
