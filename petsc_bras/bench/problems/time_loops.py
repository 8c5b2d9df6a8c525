"""Time loops that solve with one matrix again and again, and the sequences of loads that they give.

Each scheme is a generator of loads. It is given a function that solves its system, and makes each load from the state
by a product with an assembled matrix. All boundary conditions are natural.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from . import meshes, mixed_poisson
from .mass import function_space
from .system import System, random_rhs

#: Returns the solution for a load, as a new vector.
Solve = Callable[[PETSc.Vec], PETSc.Vec]
#: An explicit scheme takes this fraction of its largest stable step.
COURANT = 0.5
#: The power method takes this many steps to estimate the fastest mode, which limits an explicit step.
POWER_STEPS = 20
#: The smooth state is exp(-BUMP_DECAY r^2) about this point, in coordinates that run from 0 to 1 across the mesh.
BUMP_CENTRE = (0.5, 0.35, 0.5)
BUMP_DECAY = 50


@dataclass(frozen=True)
class Scheme:
    """A time loop on one mesh: `system` is solved for each load that `loads(operator, state, solve)` yields.

    `operator` is the form whose matrix turns a state into a load.
    """

    system: System
    operator: Any
    loads: Callable[[PETSc.Mat, PETSc.Vec, Solve], Iterator[PETSc.Vec]]


def cell_width(mesh: Any) -> float:
    """Return h: the side of a square or cube that holds as many cells as one of a uniform mesh does."""
    dim = mesh.topological_dimension
    volume = fd.assemble(1 * fd.dx(mesh)).real / mesh.comm.allreduce(mesh.cell_set.size)
    if mesh.ufl_cell().is_simplex:
        volume *= math.factorial(dim)
    return volume ** (1 / dim)


def _stiffness(u: Any, v: Any) -> Any:
    """Return the form of grad-grad, div-div or curl-curl, whichever suits the space."""
    derivatives = {"HDiv": fd.div, "HCurl": fd.curl}
    derivative = derivatives.get(u.ufl_element().sobolev_space.name, fd.grad)
    return fd.inner(derivative(u), derivative(v)) * fd.dx


def _spectral_radius(operator: PETSc.Mat, solve: Solve) -> float:
    """Estimate the spectral radius of M^-1 times the operator, by the power method."""
    vector = operator.createVecRight()
    vector.array[:] = np.random.default_rng(operator.comm.rank).standard_normal(vector.getLocalSize())
    for _ in range(POWER_STEPS // 2):
        vector.normalize()
        # Two steps at a time, because a skew operator's eigenvalues come in pairs of equal size.
        vector = solve(operator @ solve(operator @ vector))
    return math.sqrt(vector.norm())


def _ssprk3(operator: PETSc.Mat, u: PETSc.Vec, solve: Solve) -> Iterator[PETSc.Vec]:
    dt = COURANT * math.sqrt(3) / _spectral_radius(operator, solve)
    while True:
        stage = u
        for weight in (1, 1 / 4, 2 / 3):
            load = operator @ stage
            yield load
            stage = (1 - weight) * u + weight * (stage + dt * solve(load))
        u = stage


def _leapfrog(operator: PETSc.Mat, u: PETSc.Vec, solve: Solve) -> Iterator[PETSc.Vec]:
    dt = COURANT * 2 / math.sqrt(_spectral_radius(operator, solve))
    velocity = 0 * u
    while True:
        load = operator @ u
        yield load
        velocity = velocity + dt * solve(load)
        u = u + dt * velocity


def _implicit(operator: PETSc.Mat, u: PETSc.Vec, solve: Solve) -> Iterator[PETSc.Vec]:
    while True:
        load = operator @ u
        yield load
        u = solve(load)


def _arguments(mesh: Any, family: str, degree: int) -> tuple[Any, Any]:
    space = function_space(mesh, family, degree)
    return fd.TrialFunction(space), fd.TestFunction(space)


def _system(form: Any) -> System:
    return System(form, random_rhs(form.arguments()[0].function_space()))


def vortex(mesh: Any) -> Any:
    """Return a steady wind that goes round the middle of the mesh, with a greatest speed of 1."""
    x, y, *others = meshes.unit_coordinates(mesh)
    in_plane = [fd.sin(fd.pi * x) * fd.cos(fd.pi * y), -fd.cos(fd.pi * x) * fd.sin(fd.pi * y)]
    wind = fd.Function(fd.VectorFunctionSpace(mesh, "Lagrange", 1))
    return wind.interpolate(fd.as_vector(in_plane + [0] * len(others)))


def transport(mesh: Any, family: str, degree: int) -> Scheme:
    """Return the transport of a scalar in a steady vortex, by SSPRK3 with three mass solves in each step.

    The form is skew-symmetric, so that the loop is stable on any mesh.
    """
    u, v = _arguments(mesh, family, degree)
    wind = vortex(mesh)
    advection = (fd.inner(u * wind, fd.grad(v)) - fd.inner(fd.dot(wind, fd.grad(u)), v)) / 2 * fd.dx
    return Scheme(_system(fd.inner(u, v) * fd.dx), advection, _ssprk3)


def heat(mesh: Any, family: str, degree: int) -> Scheme:
    """Return the heat equation by backward Euler with dt = h^2, whose matrix is mass plus stiffness."""
    u, v = _arguments(mesh, family, degree)
    mass = fd.inner(u, v) * fd.dx
    dt = fd.Constant(cell_width(mesh) ** 2)
    return Scheme(_system(mass + dt * _stiffness(u, v)), mass, _implicit)


def waves(mesh: Any, family: str, degree: int) -> Scheme:
    """Return the wave equation of the space, in H(curl) Maxwell's, by leapfrog with one mass solve in each step."""
    u, v = _arguments(mesh, family, degree)
    return Scheme(_system(fd.inner(u, v) * fd.dx), -_stiffness(u, v), _leapfrog)


def mixed_waves(mesh: Any, family: str, degree: int) -> Scheme:
    """Return u' + grad p = 0, p' + div u = 0 by the implicit midpoint rule with dt = h, as a symmetric system."""
    space = mixed_poisson.mixed_space(mesh, family, degree)
    u, p = fd.TrialFunctions(space)
    w, q = fd.TestFunctions(space)
    masses = fd.inner(u, w) - fd.inner(p, q)
    coupling = fd.Constant(cell_width(mesh) / 2) * (fd.inner(p, fd.div(w)) + fd.inner(fd.div(u), q))
    return Scheme(_system((masses - coupling) * fd.dx), (masses + coupling) * fd.dx, _implicit)


SCHEMES = {"transport": transport, "heat": heat, "waves": waves, "mixed": mixed_waves}


def initial_state(space: Any, state: str) -> PETSc.Vec:
    """Return a "smooth" Gaussian bump, or a "rough" state with random DOFs. In a mixed space it is the pressure."""
    function = fd.Function(space)
    field = function.subfunctions[-1]
    if state == "rough":
        field.dat.data[:] = np.random.default_rng(space.comm.rank).standard_normal(field.dat.data.shape)
    else:
        coordinates = meshes.unit_coordinates(space.mesh().unique())
        bump = fd.exp(-BUMP_DECAY * sum((x - centre) ** 2 for x, centre in zip(coordinates, BUMP_CENTRE, strict=False)))
        if field.ufl_shape:
            bump = fd.as_vector([bump] * field.ufl_shape[0])
        field.interpolate(bump)
    with function.dat.vec_ro as vector:
        return vector.copy()
