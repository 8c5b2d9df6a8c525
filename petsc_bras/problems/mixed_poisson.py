"""Mixed Poisson: (sigma / k, tau) + (u, div tau) + (div sigma, v) = -(f, v), with u = 0 on the boundary."""

from typing import Any

import firedrake as fd

from .mass import function_space
from .system import System, random_rhs


def mixed_space(mesh: Any, family: str, degree: int) -> Any:
    """BDM or RT of this degree, with discontinuous functions of one less."""
    return function_space(mesh, family, degree) * function_space(mesh, "DG", degree - 1)


def permeability_field(mesh: Any, contrast: float) -> Any:
    """Wavy layers, constant on each cell, between 1 and `contrast`."""
    points, comm = mesh.coordinates.dat.data_ro.real, mesh.comm
    low = [min(comm.allgather(column.min(initial=float("inf")))) for column in points.T]
    high = [max(comm.allgather(column.max(initial=-float("inf")))) for column in points.T]
    x, y = ((fd.SpatialCoordinate(mesh)[k] - fd.Constant(low[k])) / fd.Constant(high[k] - low[k]) for k in (0, 1))
    layers = (1 + fd.sin(6 * fd.pi * y + 2 * fd.sin(2 * fd.pi * x))) / 2
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.Constant(contrast) ** layers)


def mixed_form(space: Any, permeability: Any = 1) -> Any:
    (sigma, u), (tau, v) = fd.TrialFunctions(space), fd.TestFunctions(space)
    return (fd.inner(sigma / permeability, tau) + fd.inner(u, fd.div(tau)) + fd.inner(fd.div(sigma), v)) * fd.dx


def mixed_system(mesh: Any, family: str, degree: int, contrast: float | None = None) -> System:
    space = mixed_space(mesh, family, degree)
    return System(mixed_form(space, 1 if contrast is None else permeability_field(mesh, contrast)), random_rhs(space, 1))
