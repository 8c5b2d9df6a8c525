"""Unit squares and cubes of a wanted size, perturbed or stretched."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

#: How far, in cell widths, the benchmarks move each vertex along each axis.
PERTURBATION = 0.15


def unit_mesh(
    dim: int, n: int, *, quadrilateral: bool = False, perturb: float = 0.0, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> Any:
    """n cells to a side. Vertices move by up to `perturb` widths, the same way on any number of ranks.

    Hexahedra are extruded, as Firedrake has NCE and NCF only there.
    """
    if dim == 2 or quadrilateral:
        mesh = fd.UnitSquareMesh(n, n, quadrilateral=quadrilateral, comm=comm)
        mesh = fd.ExtrudedMesh(mesh, n) if dim == 3 else mesh
    else:
        mesh = fd.UnitCubeMesh(n, n, n, comm=comm)
    if perturb:
        points = mesh.coordinates.dat.data
        grid = np.rint(points.real * n).astype(np.uint64)
        key = (grid @ (n + 1) ** np.arange(dim, dtype=np.uint64))[:, None] * np.uint64(dim) + np.arange(
            dim, dtype=np.uint64
        )
        for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's constants
            key = (key ^ (key >> np.uint64(30))) * np.uint64(multiplier)
        points += perturb / n * (key / 2.0**63 - 1) * ((grid > 0) & (grid < n))
    return mesh


def resolution(count: Callable[[Any], int], dim: int, dofs: float, *, quadrilateral: bool = False) -> int:
    """The cells to a side that bring count(mesh), a polynomial in that number, nearest to `dofs`."""
    sides = np.arange(1, dim + 2)
    counts = [count(unit_mesh(dim, int(n), quadrilateral=quadrilateral, comm=MPI.COMM_SELF)) for n in sides]
    candidates = np.arange(1, 2 * dofs ** (1 / dim) + 2)
    return int(candidates[np.abs(np.polyval(np.polyfit(sides, counts, dim), candidates) - dofs).argmin()])


def rotated_stretch(square: Any, stretch: float) -> Any:
    """A copy of a unit square, stretched by `stretch` along one diagonal and shrunk by as much along the other."""
    mesh = fd.Mesh(square.coordinates.copy(deepcopy=True))
    rotation = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    points = mesh.coordinates.dat.data
    points[:] = 0.5 + (points - 0.5) @ rotation @ np.diag([stretch, 1 / stretch]) @ rotation.T
    return mesh


def small_like(mesh: Any) -> Any:
    """A mesh of a few cells, on which forms compile to the same kernels as on `mesh`."""
    cell, comm = mesh.ufl_cell().cellname, mesh.comm
    if mesh.geometric_dimension > mesh.topological_dimension:
        sphere = (fd.UnitIcosahedralSphereMesh if cell == "triangle" else fd.UnitCubedSphereMesh)(comm=comm)
        sphere.init_cell_orientations(fd.SpatialCoordinate(sphere))
        return sphere
    if cell == "hexahedron":
        return fd.UnitCubeMesh(2, 2, 2, hexahedral=True, comm=comm)
    return unit_mesh(mesh.topological_dimension, 2, quadrilateral=mesh.extruded or cell == "quadrilateral", comm=comm)
