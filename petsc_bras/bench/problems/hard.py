"""Generated stand-ins for real meshes and models: walls, thin layers, anisotropy and rough rock."""

from typing import Any

import firedrake as fd
import numpy as np

from . import meshes, mixed_poisson
from .mass import function_space
from .system import System, random_rhs

#: The widest cell over one at a wall.
WALL_RATIO = 100
#: The width of a layer's cell over its height.
LAYER_RATIO = 100
#: The resistance across a direction at 30 degrees to the mesh, over that along it.
ANISOTROPY = 3e3
#: Rough rock has permeabilities whose logarithms have this standard deviation, about that of the SPE10 benchmark.
ROUGHNESS = 3.0
#: That logarithm is a sum of so many random sine waves, whose wave numbers have these deviations along the axes.
ROCK_WAVES = 32
ROCK_WAVE_NUMBERS = (30, 30, 600)


def wall_mesh(dim: int, n: int) -> Any:
    """Return a perturbed unit mesh whose cells shrink geometrically towards one side, as in a boundary layer."""
    mesh = meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION)
    height = mesh.coordinates.dat.data[:, -1]
    height[:] = (WALL_RATIO**height - 1) / (WALL_RATIO - 1)
    return mesh


def layer_mesh(n: int) -> Any:
    """Return a periodic vertical slice of n by n thin quadrilaterals."""
    return fd.ExtrudedMesh(fd.PeriodicIntervalMesh(n, LAYER_RATIO), n)


def reservoir_mesh(n: int) -> Any:
    """Return n by n by n / 4 bricks, five times as wide as high."""
    return fd.ExtrudedMesh(fd.UnitSquareMesh(n, n, quadrilateral=True), max(n // 4, 1), 0.2 / n)


def _extruded_space(mesh: Any, family: str, degree: int) -> Any:
    return function_space(mesh, family, degree) * function_space(mesh, "DQ", degree - 1)


def wave_step(mesh: Any, family: str, degree: int) -> System:
    """Return an implicit step of sound between a floor and a lid, in which it goes two cells along a `layer_mesh`."""
    space = _extruded_space(mesh, family, degree)
    u, p = fd.TrialFunctions(space)
    w, q = fd.TestFunctions(space)
    step = fd.Constant(2 * LAYER_RATIO / (mesh.layers - 1))
    form = (fd.inner(u, w) + step * (p * fd.div(w) + fd.div(u) * q) - p * q) * fd.dx
    bcs = tuple(fd.DirichletBC(space.sub(0), 0, side) for side in ("top", "bottom"))
    return System(form, random_rhs(space, 1), bcs)


def oblique_flow(mesh: Any, family: str, degree: int) -> System:
    """Return Darcy flow in 2D, with an anisotropy that is not aligned with the mesh."""
    space = mixed_poisson.mixed_space(mesh, family, degree)
    sigma, _ = fd.TrialFunctions(space)
    tau, _ = fd.TestFunctions(space)
    across = fd.as_vector([-0.5, 0.75**0.5])
    resistance = (ANISOTROPY - 1) * fd.dot(sigma, across) * fd.dot(tau, across) * fd.dx
    return System(mixed_poisson.mixed_form(space) + resistance, random_rhs(space, 1))


def rough_flow(mesh: Any, family: str, degree: int) -> System:
    """Return Darcy flow with a seeded log-normal permeability.

    The permeability varies over some cells along a layer, and from one layer to the next.
    """
    rng = np.random.default_rng(0)
    wave_numbers = rng.standard_normal((3, ROCK_WAVES)) * np.array(ROCK_WAVE_NUMBERS)[:, None]
    phases = rng.uniform(0, 7, ROCK_WAVES)

    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DQ", 0)).interpolate(fd.SpatialCoordinate(mesh))
    waves = np.sin(centres.dat.data_ro.real @ wave_numbers + phases)
    deviation = np.sqrt(ROCK_WAVES / 2)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DQ", 0))
    permeability.dat.data[:] = np.exp(ROUGHNESS * waves.sum(axis=1) / deviation)

    space = _extruded_space(mesh, family, degree)
    return System(mixed_poisson.mixed_form(space, permeability), random_rhs(space, 1))
