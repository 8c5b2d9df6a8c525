"""bras_hybridization in Firedrake, by options alone, against known solutions and direct solves."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, ds, dx, inner
from petsc4py import PETSc

from petsc_bras.bench.problems import hard
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.bench.problems.mixed_poisson import mixed_form, mixed_space, mixed_system
from petsc_bras.bench.problems.system import System, random_rhs
from petsc_bras.bench.runs import true_residual
from petsc_bras.bench.timing import Bench
from petsc_bras.solve import selector

from helpers import assert_same, events, view_of

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks, pytest.mark.filterwarnings("error:petsc-bras")]
HYBRID = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-12}
HYBRID |= {"pc_bras_factor": "never"}
DIRECT = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT |= {"mat_type": "aij", "mat_mumps_icntl_14": 300}


def solver_of(form, load, options=HYBRID, bcs=None, **more):
    problem = fd.LinearVariationalProblem(form, load, fd.Function(form.arguments()[0].function_space()), bcs=bcs)
    return fd.LinearVariationalSolver(problem, solver_parameters=options, **more)


def solved(solver):
    solver._problem.u.zero()
    solver.solve()
    return solver._problem.u


def traces_of(solver):
    return solver.snes.ksp.pc.getPythonContext().trace_ksp


def check(form, options=HYBRID, bcs=None):
    """Against a random solution, whose load Firedrake makes."""
    space = form.arguments()[0].function_space()
    exact = fd.Function(space, val=fd.assemble(random_rhs(space, 0) + random_rhs(space, 1)).dat)
    if bcs is not None:
        bcs.apply(exact)
    solver = solver_of(form, fd.assemble(fd.action(form, exact)), options, bcs)
    assert_same(solved(solver), exact)
    return solver


def sphere():
    (mesh := fd.UnitIcosahedralSphereMesh(2)).init_cell_orientations(fd.SpatialCoordinate(mesh))
    return mesh


def prisms():
    mesh, element = fd.ExtrudedMesh(unit_mesh(2, 3, perturb=0.15), 3), fd.FiniteElement
    across = fd.TensorProductElement(element("RT", "triangle", 1), element("DG", "interval", 0))
    up = fd.TensorProductElement(element("DG", "triangle", 0), element("CG", "interval", 1))
    return fd.FunctionSpace(mesh, fd.HDiv(across) + fd.HDiv(up)) * fd.FunctionSpace(mesh, "DG", 0)


def tensor_space(dim, family, degree):
    mesh = unit_mesh(dim, 7 - 2 * (dim - 1), quadrilateral=True, perturb=0.15)
    return fd.FunctionSpace(mesh, family, degree) * fd.FunctionSpace(mesh, "DQ", degree - 1)


@pytest.mark.parametrize(
    "space",
    [
        lambda: mixed_space(unit_mesh(2, 6, perturb=0.15), "RT", 2),
        lambda: mixed_space(unit_mesh(3, 3, perturb=0.15), "BDM", 1),
        lambda: mixed_space(fd.PeriodicUnitSquareMesh(5, 5, direction="x"), "BDM", 2),
        lambda: tensor_space(2, "RTCF", 2),
        lambda: tensor_space(3, "NCF", 1),
        prisms,
    ],
    ids=["triangles", "tetrahedra", "periodic", "quadrilaterals", "hexahedra", "prisms"],
)
def test_meshes_and_spaces(space):
    solver = check(form := mixed_form(space()))
    assert traces_of(solver).getType() == "cg"
    assert traces_of(solver).its < 60
    assert traces_of(check(form, HYBRID | {"pc_bras_factor": "always"})).its <= 3


def test_tensor_coefficients_robin_terms_flux_conditions_and_their_changes(shared_folder):
    space = mixed_space(mesh := unit_mesh(2, 6, perturb=0.15), "BDM", 1)
    (sigma, u), (tau, v), n = fd.TrialFunctions(space), fd.TestFunctions(space), fd.FacetNormal(mesh)
    scale, x = fd.Constant(1.0), fd.SpatialCoordinate(mesh)
    resistance = fd.Identity(2) + scale * fd.outer(x, x)
    form = (inner(resistance * sigma, tau) - u * div(tau) + div(sigma) * v) * dx + inner(sigma, n) * inner(tau, n) * ds(
        2
    )
    bc = fd.DirichletBC(space.sub(0), fd.Constant((1.0, 0.5)), (1, 3))
    solver, direct = (solver_of(form, v * dx, options, bc) for options in (HYBRID, DIRECT))
    for value, builds in ((1, 1), (1, 0), (30, 1)):
        scale.assign(value)
        before = events("BRASHybridSetUp")
        assert_same(solved(solver), solved(direct))
        assert events("BRASHybridSetUp") == before + builds
    view = view_of(solver.snes.ksp, shared_folder)
    assert "symmetric system of" in view
    assert "type: cg" in view
    assert "type: gamg" in view
    assert ("MIS-2" in view) == (mesh.comm.size == 1)  # on several ranks it can loop for ever


@pytest.mark.parametrize("rotation", [0, 1])
def test_an_implicit_shallow_water_step_on_a_sphere(rotation):
    space = mixed_space(mesh := sphere(), "BDM", 1)
    (sigma, u), (tau, v), x = fd.TrialFunctions(space), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)
    coriolis = fd.Constant(rotation) * x[2] * fd.cross(x, sigma)
    form = (inner(sigma + coriolis, tau) - 0.4 * u * div(tau) + (u + 2 * div(sigma)) * v) * dx
    solver = check(form)
    assert traces_of(solver).getType() == ("gmres" if rotation else "cg")


def test_the_fields_in_the_other_order():
    mesh = unit_mesh(2, 6, perturb=0.15)
    space = fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "BDM", 1)
    (u, sigma), (v, tau) = fd.TrialFunctions(space), fd.TestFunctions(space)
    solver = check((inner(sigma, tau) + u * div(tau) + div(sigma) * v) * dx)
    assert traces_of(solver).its < 40


@pytest.mark.parametrize(
    "options",
    [
        {"mat_type": "aij"},
        {"mat_type": "nest", "ksp_type": "fgmres", "ksp_rtol": 1e-12, "trace_ksp_rtol": 1e-3},
        {"trace_pc_type": "gamg"},
        {"trace_ksp_type": "preonly", "trace_pc_type": "lu", "trace_pc_factor_mat_solver_type": "mumps"},
    ],
    ids=str,
)
def test_other_operators_and_solvers(options):
    space = mixed_space(unit_mesh(2, 6, perturb=0.15), "RT", 2)
    check(mixed_form(space), HYBRID | options, fd.DirichletBC(space.sub(0), fd.Constant((1.0, 0.5)), 1))


@pytest.mark.parametrize("mat_type", ["aij", "matfree"])
def test_inside_a_fieldsplit(mat_type):
    mesh = unit_mesh(2, 5, perturb=0.15)
    space = mixed_space(mesh, "RT", 1) * fd.FunctionSpace(mesh, "CG", 1)
    (sigma, u, c), (tau, v, d) = fd.TrialFunctions(space), fd.TestFunctions(space)
    form = (inner(sigma, tau) + u * div(tau) + div(sigma) * v + (c - u) * d) * dx
    options = {"mat_type": mat_type, "ksp_type": "fgmres", "ksp_rtol": 1e-11, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_0_fields": "0,1", "pc_fieldsplit_1_fields": "2"}
    options |= {f"fieldsplit_0_{name}": value for name, value in HYBRID.items() if name != "mat_type"}
    options |= {"fieldsplit_1_ksp_type": "bras", "fieldsplit_1_pc_type": "bras", "fieldsplit_1_ksp_rtol": 1e-13}
    solver = check(form, options)
    assert solver.snes.ksp.its <= 2


@pytest.mark.parametrize("more", [{}, {"mat_type": "aij"}, {"trace_pc_type": "gamg"}], ids=str)
def test_flux_conditions_everywhere(more):
    space = mixed_space(mesh := unit_mesh(2, 8, perturb=0.15), "RT", 2)
    null = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=space.comm)])
    x, bc = fd.SpatialCoordinate(mesh)[0], fd.DirichletBC(space.sub(0), fd.Constant((0.0, 0.0)), "on_boundary")
    load = (1 - 2 * x) * fd.TestFunctions(space)[1] * dx
    solver = solver_of(mixed_form(space), load, HYBRID | more | {"trace_ksp_rtol": 1e-10}, bc, nullspace=null)
    sigma, u = solved(solver).subfunctions
    assert fd.errornorm(fd.as_vector([x - x**2, 0]), sigma) < 2e-3
    assert traces_of(solver).its < 80
    error = u - (x**2 / 2 - x**3 / 3)
    assert fd.assemble((error - fd.assemble(error * dx)) ** 2 * dx) < 1e-6


@pytest.mark.parametrize(("family", "degree", "orders"), [("BDM", 1, (2, 1)), ("RT", 2, (2, 2))])
def test_a_manufactured_solution_converges_at_the_right_order(family, degree, orders):
    errors = []
    for mesh in (unit_mesh(2, 8), unit_mesh(2, 16)):
        space, x = mixed_space(mesh, family, degree), fd.SpatialCoordinate(mesh)
        exact = fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1])
        load = -2 * fd.pi**2 * exact * fd.TestFunctions(space)[1] * dx(degree=6)
        sigma, u = solved(solver_of(mixed_form(space), load)).subfunctions
        errors.append([fd.assemble(inner(e, e) * dx(degree=6)) ** 0.5 for e in (sigma - fd.grad(exact), u - exact)])
    assert np.log2(np.divide(*errors)) == pytest.approx(orders, abs=0.2)


@pytest.mark.parametrize(("family", "degree", "n"), [("BDM", 1, 24), ("RT", 2, 20)])
def test_iterations_grow_by_under_a_quarter_over_sixteen_times_the_dofs(family, degree, n):
    options = HYBRID | {"trace_ksp_rtol": 1e-8}
    benches = (Bench(mixed_system(unit_mesh(2, k, perturb=0.15), family, degree), "growth_") for k in (n, 4 * n))
    small, large = (bench.run("hybrid", options, once=True) for bench in benches)
    assert large.converged
    assert large.iterations <= 1.25 * small.iterations


def test_strong_anisotropy_with_and_without_a_factor():
    space = mixed_space(unit_mesh(2, 10), "RT", 2)
    (sigma, u), (tau, v), across = fd.TrialFunctions(space), fd.TestFunctions(space), fd.as_vector([-0.5, 0.75**0.5])
    form = (inner(sigma + 1e4 * inner(sigma, across) * across, tau) + u * div(tau) + div(sigma) * v) * dx
    check(form)
    assert traces_of(check(form, HYBRID | {"pc_bras_factor": "auto", "trace_ksp_rtol": 1e-10})).its <= 4


def elasticity():
    """With weak symmetry."""
    mesh = unit_mesh(2, 12, perturb=0.15)
    rows, cellwise = fd.VectorFunctionSpace(mesh, "BDM", 1), fd.VectorFunctionSpace(mesh, "DG", 0)
    space = rows * cellwise * fd.FunctionSpace(mesh, "DG", 0)
    (s, u, r), (t, v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    strain = s - 0.45 * fd.tr(s) * fd.Identity(2)
    skews = r * (t[0, 1] - t[1, 0]) + q * (s[0, 1] - s[1, 0])
    return System((inner(strain, t) + inner(u, div(t)) + inner(div(s), v) + skews) * dx, random_rhs(space, 1))


def grad_div():
    space = fd.FunctionSpace(unit_mesh(2, 20, perturb=0.15), "RT", 2)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    return System((inner(u, v) + div(u) * div(v)) * dx, random_rhs(space))


@pytest.mark.parametrize(
    "system",
    [lambda: hard.wave_step(hard.layer_mesh(24), "RTCF", 2), elasticity, grad_div],
    ids=["layers", "elasticity", "grad-div"],
)
def test_a_slow_iteration_goes_on_with_an_incomplete_factor_and_beats_plain_ilu(system, shared_folder):
    borderline, system, options = system is grad_div, system(), HYBRID | {"trace_ksp_rtol": 1e-8}
    ilu, ours = (
        solver_of(system.form, system.rhs, options | more, system.bcs) for more in ({"trace_pc_type": "bjacobi"}, {})
    )
    assert_same(solved(ours), solved(ilu), 1e-6)
    assert traces_of(ours).its <= 1.6 * traces_of(ilu).its
    if borderline:  # on some partitions, block Jacobi gets one solve to keep its promise
        solved(ours)
    assert "incomplete" in view_of(ours.snes.ksp, shared_folder)
    solved(ours)
    assert traces_of(ours).its <= 1.1 * traces_of(ilu).its
    assert "incomplete" in view_of(ours.snes.ksp, shared_folder)


def test_an_incomplete_factor_that_was_given_up_wrongly_is_taken_back(monkeypatch):
    monkeypatch.setattr(selector, "PATIENCE", 0)
    system, steps = grad_div(), []
    solver = solver_of(system.form, system.rhs, HYBRID | {"trace_ksp_rtol": 1e-8, "pc_bras_history": 0})
    direct = solved(solver_of(system.form, system.rhs, DIRECT))
    for _ in range(4):
        assert_same(solved(solver), direct, 1e-5)
        steps.append(traces_of(solver).its)
    assert steps[1] > 2 * steps[2]
    assert steps[3] == steps[2]


def test_the_whole_residual_is_near_the_tolerance_in_3d():
    system = mixed_system(unit_mesh(3, 5, perturb=0.15), "BDM", 1)
    solved(solver := solver_of(system.form, system.rhs, HYBRID | {"trace_ksp_rtol": 1e-6}))
    assert 1e-8 < true_residual(solver.snes.ksp) < 3e-6


def test_a_new_solver_accepts_a_singular_system_that_is_solved_already():
    space = mixed_space(mesh := unit_mesh(2, 5, perturb=0.15), "RT", 2)
    null = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=space.comm)])
    load, found = (1 - 2 * fd.SpatialCoordinate(mesh)[0]) * fd.TestFunctions(space)[1] * dx, fd.Function(space)
    given = {"bcs": fd.DirichletBC(space.sub(0), fd.Constant((0.0, 0.0)), "on_boundary"), "nullspace": null}
    for mode in ("never", "always", "never"):
        fd.solve(mixed_form(space) == load, found, solver_parameters=HYBRID | {"pc_bras_factor": mode}, **given)
        assert fd.assemble(fd.action(mixed_form(space), found) - load, bcs=given["bcs"]).dat.norm < 1e-12


def test_failures_and_refusals():
    mesh = unit_mesh(2, 6, perturb=0.15)
    space = mixed_space(mesh, "BDM", 1)
    v = fd.TestFunctions(space)[1]
    with pytest.raises(fd.ConvergenceError):
        solved(solver_of(mixed_form(space), v * dx, HYBRID | {"trace_ksp_max_it": 2}))
    continuous, unstable = (space[0].collapse() * fd.FunctionSpace(mesh, family, 1) for family in ("CG", "DG"))
    for form, cause in (
        (mixed_form(continuous), "cells, and bras_hybridization"),
        (mixed_form(unstable), "singular"),
    ):
        with pytest.raises(PETSc.Error) as caught:
            solved(solver_of(form, random_rhs(form.arguments()[0].function_space(), 1)))
        assert cause in str(caught.value.__cause__)
        assert "bras_condensation" in str(caught.value.__cause__)
