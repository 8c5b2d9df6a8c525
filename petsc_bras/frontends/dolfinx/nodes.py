"""What the coarse space needs to know of a DOLFINx space: the size of its nodes, and their coordinates."""

import functools
from collections.abc import Callable
from typing import Any

from ...native.kernels import Array


def _owned_coordinates(space: Any) -> Array:
    points = space.tabulate_dof_coordinates()
    return points[: space.dofmap.index_map.size_local, : space.mesh.geometry.dim]


def block_size_of(spaces: list[Any]) -> int:
    """Return the rows of one node, which is 1 unless there is a single, blocked field."""
    return spaces[0].dofmap.bs if len(spaces) == 1 else 1


def coordinates_of(spaces: list[Any]) -> Callable[[], Array] | None:
    """Return `Elements.coordinates`: None unless the space is one vector field whose DOFs are values at points."""
    space = spaces[0]
    dim = space.mesh.geometry.dim
    if dim > 1 and block_size_of(spaces) == dim and space.element.interpolation_ident:
        return functools.partial(_owned_coordinates, space)
    return None
