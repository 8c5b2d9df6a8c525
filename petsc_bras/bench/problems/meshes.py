"""Unit squares and cubes of a wanted size, perturbed or stretched."""

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .. import sizes

PERTURBATION = sizes.PERTURBATION
#: The constants of the SplitMix64 hash.
_HASH_MULTIPLIERS = (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def _shifts(grid: np.ndarray, n: int) -> np.ndarray:
    """Return a number from -1 to 1 for each coordinate of each vertex, by hashing its place in the grid."""
    dim = grid.shape[1]
    axes = np.arange(dim, dtype=np.uint64)
    vertex_numbers = grid @ (n + 1) ** axes
    key = vertex_numbers[:, None] * np.uint64(dim) + axes
    for multiplier in _HASH_MULTIPLIERS:
        key = (key ^ (key >> np.uint64(30))) * np.uint64(multiplier)
    return key / 2.0**63 - 1


def unit_mesh(
    dim: int, n: int, *, quadrilateral: bool = False, perturb: float = 0.0, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Any:
    """Return a mesh of the unit square or cube. Collective.

    Parameters
    ----------
    dim
        2 or 3.
    n
        The cells to a side.
    quadrilateral
        Whether the cells are quadrilaterals or hexahedra. Those are extruded, as Firedrake has NCE and NCF only there.
    perturb
        Vertices move by up to this many cell widths, in the same way on any number of ranks.
    comm
        The mesh's communicator.
    """
    if dim == 2:
        mesh = fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral, comm=comm)
    elif quadrilateral:
        mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(n, n, quadrilateral=True, comm=comm), n)
    else:
        mesh = fd.UnitCubeMesh(n, n, n, comm=comm)

    if perturb:
        points = mesh.coordinates.dat.data
        grid = np.rint(points.real * n).astype(np.uint64)
        may_move = (grid > 0) & (grid < n)  # vertices stay in the faces that they are in
        points += perturb / n * _shifts(grid, n) * may_move
    return mesh


def resolution(count: Callable[[Any], int], dim: int, dofs: float, *, quadrilateral: bool = False) -> int:
    """Return the cells to a side of the unit mesh for which `count(mesh)` is nearest to `dofs`."""
    return sizes.cells_to_a_side(
        lambda n: count(unit_mesh(dim, n, quadrilateral=quadrilateral, comm=MPI.COMM_SELF)), dim, dofs
    )


def unit_coordinates(mesh: Any) -> list[Any]:
    """Return the coordinates as UFL expressions, scaled to run from 0 to 1 across the mesh. Collective."""
    scaled = []
    for x, values in zip(fd.SpatialCoordinate(mesh), mesh.coordinates.dat.data_ro.real.T, strict=True):
        low = mesh.comm.allreduce(values.min(initial=math.inf), op=MPI.MIN)
        high = mesh.comm.allreduce(values.max(initial=-math.inf), op=MPI.MAX)
        scaled.append((x - fd.Constant(low)) / fd.Constant(high - low))
    return scaled


def rotated_stretch(square: Any, stretch: float) -> Any:
    """Return a copy of a unit square, stretched along one diagonal and shrunk by as much along the other."""
    mesh = fd.Mesh(square.coordinates.copy(deepcopy=True))
    rotation = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    points = mesh.coordinates.dat.data
    points[:] = 0.5 + (points - 0.5) @ rotation @ np.diag([stretch, 1 / stretch]) @ rotation.T
    return mesh


def small_like(mesh: Any) -> Any:
    """Return a mesh of a few cells, on which forms compile to the same kernels as on `mesh`."""
    cell = mesh.ufl_cell().cellname
    if mesh.geometric_dimension > mesh.topological_dimension:
        if cell == "triangle":
            sphere = fd.UnitIcosahedralSphereMesh(comm=mesh.comm)
        else:
            sphere = fd.UnitCubedSphereMesh(comm=mesh.comm)
        sphere.init_cell_orientations(fd.SpatialCoordinate(sphere))
        return sphere

    if cell == "hexahedron":
        return fd.UnitCubeMesh(2, 2, 2, hexahedral=True, comm=mesh.comm)
    quadrilateral = mesh.extruded or cell == "quadrilateral"
    return unit_mesh(mesh.topological_dimension, 2, quadrilateral=quadrilateral, comm=mesh.comm)
