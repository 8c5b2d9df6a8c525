"""Gravity waves in a slice of dry air at rest, by implicit steps of the linearised compressible equations, in SI units.

The wind, the density and the potential temperature are solved together, facet terms and all.

scripts/run mpiexec -n 2 python examples/compressible_step.py
"""

import firedrake as fd
from firedrake import avg, div, dS_h, dS_v, dx, grad, inner, jump

import petsc_bras  # noqa: F401 (importing it registers the solver types)

WIDTH = 3e5
HEIGHT = 1e4
TIME_STEP = 12.0
STEPS = 10

GRAVITY = 9.81
HEAT_CAPACITY = 1004.5  # at constant pressure
GAS_CONSTANT = 287.0
BUOYANCY_FREQUENCY = 0.01
GROUND_TEMPERATURE = 300.0
REFERENCE_PRESSURE = 1e5

mesh = fd.ExtrudedMesh(fd.PeriodicIntervalMesh(24, WIDTH), 8, HEIGHT / 8)
x, z = fd.SpatialCoordinate(mesh)
normal = fd.FacetNormal(mesh)

wind_space = fd.FunctionSpace(mesh, "RTCF", 2)
density_space = fd.FunctionSpace(mesh, "DQ", 1)
temperature_space = fd.FunctionSpace(mesh, "DG", 1, vfamily="CG", vdegree=2)
space = wind_space * density_space * temperature_space

# The background is in hydrostatic balance. It has the potential temperature theta, the Exner pressure and the density
# rho. By the equation of state, the Exner pressure is proportional to (rho theta)^power.
warming = BUOYANCY_FREQUENCY**2 / GRAVITY
power = GAS_CONSTANT / (HEAT_CAPACITY - GAS_CONSTANT)
theta = fd.Function(temperature_space).interpolate(GROUND_TEMPERATURE * fd.exp(warming * z))
exner = fd.Function(density_space)
exner.interpolate(1 + GRAVITY / (HEAT_CAPACITY * warming) * (1 / theta - 1 / GROUND_TEMPERATURE))
rho = fd.Function(density_space).interpolate(REFERENCE_PRESSURE * exner ** (1 / power) / (GAS_CONSTANT * theta))

# The unknowns are the departures from the background. They satisfy d/dt mass + waves = 0.
wind, density, temperature = fd.TrialFunctions(space)
w, q, s = fd.TestFunctions(space)
mass = (inner(wind, w) + density * q + temperature * s) * dx(degree=5)

pressure = HEAT_CAPACITY * power * exner * (temperature / theta + density / rho)
forces = -div(theta * w) * pressure - HEAT_CAPACITY * exner * (temperature * w[1]).dx(1)
waves = (forces - inner(rho * wind, grad(q)) + wind[1] * theta.dx(1) * s) * dx(degree=5)
waves += jump(theta * w, normal) * avg(pressure) * dS_v(degree=5)
waves += jump(q * wind, normal) * avg(rho) * (dS_v(degree=5) + dS_h(degree=5))

# Start from a warm perturbation, and step by the implicit midpoint rule.
old = fd.Function(space)
new = fd.Function(space)
old.sub(2).interpolate(0.01 * fd.sin(fd.pi * z / HEIGHT) / (1 + ((x - WIDTH / 2) / 2e4) ** 2))
form = mass + TIME_STEP / 2 * waves
load = fd.action(mass - TIME_STEP / 2 * waves, old)
walls = [fd.DirichletBC(space.sub(0), 0, side) for side in ("bottom", "top")]

options = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization"}
problem = fd.LinearVariationalProblem(form, load, new, bcs=walls, constant_jacobian=True)
solver = fd.LinearVariationalSolver(problem, solver_parameters=options, options_prefix="step_")

for _ in range(STEPS):
    solver.solve()
    old.assign(new)
fd.PETSc.Sys.Print(f"After {STEPS * TIME_STEP:g} s the wind's norm is {fd.norm(new.sub(0)):.6g}")
