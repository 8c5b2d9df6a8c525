"""Gravity waves in a slice of dry air at rest, by implicit steps of the linearised compressible equations, in SI units.

The wind, the density and the potential temperature are solved together, facet terms and all.

scripts/run mpiexec -n 2 python examples/compressible_step.py
"""

import firedrake as fd
from firedrake import avg, div, dS_h, dS_v, dx, grad, inner, jump

import petsc_bras  # noqa: F401

WIDTH, HEIGHT, STEP = 3e5, 1e4, 12.0
GRAVITY, HEAT_CAPACITY, GAS_CONSTANT, FREQUENCY, GROUND = 9.81, 1004.5, 287.0, 0.01, 300.0
mesh = fd.ExtrudedMesh(fd.PeriodicIntervalMesh(24, WIDTH), 8, HEIGHT / 8)
densities = fd.FunctionSpace(mesh, "DQ", 1)
temperatures = fd.FunctionSpace(mesh, "DG", 1, vfamily="CG", vdegree=2)
space = fd.FunctionSpace(mesh, "RTCF", 2) * densities * temperatures
(x, z), normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)

# The background is in hydrostatic balance.
warming, power = FREQUENCY**2 / GRAVITY, GAS_CONSTANT / (HEAT_CAPACITY - GAS_CONSTANT)
theta = fd.Function(temperatures).interpolate(GROUND * fd.exp(warming * z))
exner = fd.Function(densities).interpolate(1 + GRAVITY / (HEAT_CAPACITY * warming) * (1 / theta - 1 / GROUND))
rho = fd.Function(densities).interpolate(1e5 * exner ** (1 / power) / (GAS_CONSTANT * theta))

(wind, density, heat), (w, q, s) = fd.TrialFunctions(space), fd.TestFunctions(space)
pressure = HEAT_CAPACITY * power * exner * (heat / theta + density / rho)
storage = (inner(wind, w) + density * q + heat * s) * dx(degree=5)
forces = -div(theta * w) * pressure - HEAT_CAPACITY * exner * (heat * w[1]).dx(1)
waves = (forces - inner(rho * wind, grad(q)) + wind[1] * theta.dx(1) * s) * dx(degree=5)
waves += jump(theta * w, normal) * avg(pressure) * dS_v(degree=5)
waves += jump(q * wind, normal) * avg(rho) * (dS_v(degree=5) + dS_h(degree=5))

old, new = fd.Function(space), fd.Function(space)
old.sub(2).interpolate(0.01 * fd.sin(fd.pi * z / HEIGHT) / (1 + ((x - WIDTH / 2) / 2e4) ** 2))
walls = [fd.DirichletBC(space.sub(0), 0, side) for side in ("bottom", "top")]
form, load = storage + STEP / 2 * waves, fd.action(storage - STEP / 2 * waves, old)
options = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization"}
problem = fd.LinearVariationalProblem(form, load, new, bcs=walls, constant_jacobian=True)
solver = fd.LinearVariationalSolver(problem, solver_parameters=options, options_prefix="step_")
for _ in range(10):
    solver.solve()
    old.assign(new)
fd.PETSc.Sys.Print(f"After {10 * STEP:g} s the wind's norm is {fd.norm(new.sub(0)):.6g}")
