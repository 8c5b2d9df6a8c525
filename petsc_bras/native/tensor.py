"""Parts that src/tensor.c applies by sum factorisation. Arrays over cells are in lanes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .kernels import Array, Kernels, aligned, kernels
from .parts import Part
from .plugin import SCALAR

#: For each component, a matrix for each axis, whose columns are the component's DOFs along that axis.
Tables = Sequence[Sequence[Array]]


class Quadrature(NamedTuple):
    """What a mass matrix needs beside its bases: see Tensor in src/tensor.c."""

    pullback: int
    geometry: Array
    rule: Array
    coordinates: Array
    weights: Array


def _flat(tables: Tables) -> Array:
    return np.concatenate([table.ravel() for component in tables for table in component]).astype(SCALAR)


def _head(index: Array, order: Array, tables: Tables) -> tuple[list[int], list[Array | None]]:
    shapes = np.array([[table.shape[1] for table in component] for component in tables], np.int32)
    return [shapes.shape[1], len(order), len(tables)], [index, order.astype(np.int32), shapes, _flat(tables)]


def inverse_part(index: Array, order: Array, tables: Tables, scale: Array, using: Kernels = kernels) -> Part:
    """The sum of diag(scale) K diag(scale), where K holds the Kronecker product of each component's tables."""
    (header, arrays), room = _head(index, order, tables), len(order)
    arrays += [scale, aligned((4 * room, using.lanes))]
    return Part("tensor", using.c.apply_tensor_inverse, len(index), [*header, room, 0, 0, 0, 0, 0], arrays)


def mass_part(
    index: Array, order: Array, tables: Tables, mask: Array | None, given: Quadrature, using: Kernels = kernels
) -> Part:
    """`tables` holds the bases' values at the points of one axis. DOFs are dropped where `mask` is zero."""
    (header, arrays), (_, points, nodes) = _head(index, order, tables), given.geometry.shape
    room = max(len(order), max(points, nodes, *(table.shape[1] for some in tables for table in some)) ** header[0])
    arrays += [mask, aligned(((13 + len(tables)) * room, using.lanes)), _flat([[t.T for t in some] for some in tables])]
    arrays += [np.ascontiguousarray(array, SCALAR) for array in given[1:]]
    space = given.coordinates.shape[1] // nodes ** header[0]
    header += [room, points, given.pullback, nodes, given.weights.shape[1], space]
    return Part("sum factorisation", using.c.apply_tensor_mass, len(index), header, arrays)
