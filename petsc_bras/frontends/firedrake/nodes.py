"""What the coarse space needs to know of a Firedrake form: its derivatives, and the nodes of its space."""

import functools
from collections.abc import Callable
from typing import Any

from ...native.kernels import Array


def _owned_coordinates(space: Any) -> Array:
    import firedrake
    from pyadjoint import stop_annotating

    with stop_annotating():
        position = firedrake.Function(space).interpolate(firedrake.SpatialCoordinate(space.mesh()))
    return position.dat.data_ro


def block_size_of(space: Any) -> int:
    """Return the rows of one node, which is 1 unless there is a single, blocked field."""
    return space[0].block_size if len(space) == 1 else 1


def coordinates_of(space: Any) -> Callable[[], Array] | None:
    """Return `Elements.coordinates`: None unless the space is one vector field with a DOF for each direction."""
    dim = space[0].mesh().coordinates.ufl_shape[0]
    if dim > 1 and block_size_of(space) == dim and space[0].value_shape == (dim,):
        return functools.partial(_owned_coordinates, space[0])
    return None
