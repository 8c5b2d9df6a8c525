"""Generated stand-ins for real meshes and models: walls, thin layers, anisotropy and rough rock."""

from typing import Any

import firedrake as fd
import numpy as np

from . import meshes, mixed_poisson
from .mass import function_space
from .system import System, random_rhs

#: The widest cell over one at a wall, and the width of a layer's cell over its height.
WALL_RATIO, LAYER_RATIO = 100, 100
#: The resistance across a direction at 30 degrees to the mesh, over that along it.
ANISOTROPY = 3e3
#: Rough rock has permeabilities whose logarithms have this standard deviation, about that of the SPE10 benchmark.
ROUGHNESS = 3.0


def wall_mesh(dim: int, n: int) -> Any:
    """A perturbed unit mesh whose cells shrink geometrically towards one side, as in a boundary layer."""
    mesh = meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION)
    height = mesh.coordinates.dat.data[:, -1]
    height[:] = (WALL_RATIO**height - 1) / (WALL_RATIO - 1)
    return mesh


def layer_mesh(n: int) -> Any:
    """A periodic vertical slice of n by n thin quadrilaterals."""
    return fd.ExtrudedMesh(fd.PeriodicIntervalMesh(n, LAYER_RATIO), n)


def wave_step(mesh: Any, family: str, degree: int) -> System:
    """An implicit step of sound between a floor and a lid, in which it travels two cells along a `layer_mesh`."""
    space = function_space(mesh, family, degree) * function_space(mesh, "DQ", degree - 1)
    (u, p), (w, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    step = fd.Constant(2 * LAYER_RATIO / (mesh.layers - 1))
    form = (fd.inner(u, w) + step * (p * fd.div(w) + fd.div(u) * q) - p * q) * fd.dx
    return System(
        form, random_rhs(space, 1), tuple(fd.DirichletBC(space.sub(0), 0, side) for side in ("top", "bottom"))
    )


def oblique_flow(mesh: Any, family: str, degree: int) -> System:
    space, across = mixed_poisson.mixed_space(mesh, family, degree), fd.as_vector([-0.5, 0.75**0.5])
    (sigma, _), (tau, _) = fd.TrialFunctions(space), fd.TestFunctions(space)
    more = (ANISOTROPY - 1) * fd.dot(sigma, across) * fd.dot(tau, across) * fd.dx
    return System(mixed_poisson.mixed_form(space) + more, random_rhs(space, 1))


def reservoir_mesh(n: int) -> Any:
    """n by n by n / 4 bricks, five times as wide as high."""
    return fd.ExtrudedMesh(fd.UnitSquareMesh(n, n, quadrilateral=True), max(n // 4, 1), 0.2 / n)


def rough_flow(mesh: Any, family: str, degree: int) -> System:
    """Darcy flow with a seeded log-normal permeability, which varies over some cells along and from layer to layer."""
    space = function_space(mesh, family, degree) * function_space(mesh, "DQ", degree - 1)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DQ", 0)).interpolate(fd.SpatialCoordinate(mesh))
    rng, permeability = np.random.default_rng(0), fd.Function(fd.FunctionSpace(mesh, "DQ", 0))
    waves = centres.dat.data_ro.real @ (rng.standard_normal((3, 32)) * [[30], [30], [600]]) + rng.uniform(0, 7, 32)
    permeability.dat.data[:] = np.exp(ROUGHNESS * np.sin(waves).sum(axis=1) / 4)
    return System(mixed_poisson.mixed_form(space, permeability), random_rhs(space, 1))
