"""Systems for static condensation: HDG, a nonsymmetric implicit step, and nonlinear time steps."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd

from . import meshes, time_loops
from .mass import function_space
from .system import System, random_rhs

#: The implicit steps of transport have this Courant number, and the cells have this Peclet number.
COURANT = 0.5
PECLET = 2
#: The width of the interfaces in Cahn-Hilliard's equation, in cell widths.
INTERFACE_WIDTH = 2
#: Its time step, over the square of that width.
PHASE_STEP = 0.5


def hdg_space(mesh: Any, degree: int) -> Any:
    """Return the space of the flux, the potential and its trace."""
    fluxes = fd.VectorFunctionSpace(mesh, "DG", degree)
    return fluxes * function_space(mesh, "DG", degree) * function_space(mesh, "HDiv Trace", degree)


def hdg(mesh: Any, degree: int) -> System:
    """Return Poisson's equation by the three-field LDG-H method, with a stabilisation of 1 and zero on the boundary.

    The condition is in the form, and the signs make the matrix of the traces positive definite.
    """
    space = hdg_space(mesh, degree)
    sigma, u, trace = fd.TrialFunctions(space)
    tau, v, mu = fd.TestFunctions(space)
    normal = fd.FacetNormal(mesh)

    form = (fd.inner(sigma, tau) - fd.inner(u, fd.div(tau)) + fd.inner(fd.div(sigma), v)) * fd.dx
    on_facets = fd.inner(trace, fd.dot(tau, normal)) - fd.inner(fd.dot(sigma, normal), mu) + fd.inner(u - trace, v - mu)
    form += (on_facets("+") + on_facets("-")) * fd.dS
    form += (fd.inner(u, v) + fd.inner(trace, mu)) * fd.ds
    return System(form, random_rhs(space, 1))


def transport_step(mesh: Any, degree: int) -> System:
    """Return a step of transport with diffusion by backward Euler, in a steady vortex."""
    space = function_space(mesh, "Lagrange", degree)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    width = time_loops.cell_width(mesh)
    dt = fd.Constant(COURANT * width)
    diffusivity = fd.Constant(width / PECLET)

    rate = fd.inner(fd.dot(time_loops.vortex(mesh), fd.grad(u)), v) + diffusivity * fd.inner(fd.grad(u), fd.grad(v))
    return System((fd.inner(u, v) + dt * rate) * fd.dx, random_rhs(space))


@dataclass(frozen=True)
class NonlinearStep:
    """A time step: the residual of `state`, given the `previous` one."""

    residual: Any
    state: Any
    previous: Any


def phase_space(mesh: Any, degree: int) -> Any:
    """Return the space of a concentration and its chemical potential."""
    return function_space(mesh, "Lagrange", degree) * function_space(mesh, "Lagrange", degree)


def cahn_hilliard(mesh: Any, degree: int) -> NonlinearStep:
    """Return a step of Cahn-Hilliard's equation by backward Euler, from a mixture that has begun to separate."""
    space = phase_space(mesh, degree)
    width = INTERFACE_WIDTH * time_loops.cell_width(mesh) / degree
    x, y = (coordinate / fd.Constant(width) for coordinate in fd.SpatialCoordinate(mesh))
    state = fd.Function(space)
    state.subfunctions[0].interpolate(0.3 * (fd.sin(0.5 * x + fd.sin(0.2 * y)) + fd.sin(0.4 * y + fd.cos(0.3 * x))))
    previous = state.copy(deepcopy=True)

    c, mu = fd.split(state)
    q, v = fd.TestFunctions(space)
    square = fd.Constant(width**2)
    transport = fd.inner(c - fd.split(previous)[0], q) + PHASE_STEP * square * fd.inner(fd.grad(mu), fd.grad(q))
    potential = fd.inner(mu - c**3 + c, v) - square * fd.inner(fd.grad(c), fd.grad(v))
    return NonlinearStep((transport + potential) * fd.dx, state, previous)


def velocity_space(mesh: Any, degree: int) -> Any:
    """Return the space of a continuous velocity."""
    return fd.VectorFunctionSpace(mesh, "Lagrange", degree)


def burgers(mesh: Any, degree: int) -> NonlinearStep:
    """Return a step of the viscous Burgers equation by backward Euler, in which the flow goes up to one cell."""
    space = velocity_space(mesh, degree)
    x, y = meshes.unit_coordinates(mesh)
    u = fd.Function(space).interpolate(fd.as_vector([fd.sin(fd.pi * x), fd.sin(fd.pi * x) * fd.sin(2 * fd.pi * y) / 2]))
    previous = u.copy(deepcopy=True)

    v = fd.TestFunction(space)
    width = time_loops.cell_width(mesh)
    rate = fd.inner(fd.dot(fd.grad(u), u), v) + fd.Constant(width / PECLET) * fd.inner(fd.grad(u), fd.grad(v))
    return NonlinearStep((fd.inner(u - previous, v) + fd.Constant(width) * rate) * fd.dx, u, previous)
