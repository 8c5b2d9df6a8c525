"""bras_condensation in Firedrake, against direct solves."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, dS, ds, dx, grad, inner
from petsc4py import PETSc

from helpers import assert_same, events, view_of

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error:petsc-bras")]
CONDENSE = {"ksp_type": "preonly", "pc_type": "bras_condensation", "condensed_ksp_rtol": 1e-11}
DIRECT = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT |= {"mat_mumps_icntl_14": 400}


def solved(form, load, bcs, options, **more):
    solution = fd.Function(form.arguments()[0].function_space())
    problem = fd.LinearVariationalProblem(form, load, solution, bcs=bcs)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options, **more)
    solver.solve()
    return solution, solver


def check(form, load, bcs, **options):
    """Each field must be that of a direct solve."""
    expected, _ = solved(form, load, bcs, DIRECT)
    found, solver = solved(form, load, bcs, CONDENSE | options)
    for fields in zip(found.subfunctions, expected.subfunctions, strict=True):
        assert_same(*fields, 1e-7)
    return solver


def view_in(solver, folder):
    return view_of(solver.snes.ksp, folder)


def hdg(mesh, length=1.0, conductivity=1.0):
    """Three-field diffusion on a square of this length, with a value on one side and no flux through the others."""
    x = fd.SpatialCoordinate(mesh) / fd.Constant(length)
    normal = fd.FacetNormal(mesh)
    cellwise = fd.FunctionSpace(mesh, "DG", 1)
    space = fd.VectorFunctionSpace(mesh, "DG", 1) * cellwise * fd.FunctionSpace(mesh, "HDiv Trace", 1)
    q, u, trace = fd.TrialFunctions(space)
    w, v, test = fd.TestFunctions(space)

    flux = dot(q, normal) + fd.Constant(conductivity / length) * (u - trace)
    around = inner(trace * normal, w) + inner(flux, v + test)
    form = (inner(q, w) / fd.Constant(conductivity) - inner(u, div(w)) - inner(q, grad(v))) * dx
    form += (around("+") + around("-")) * dS + around * ds
    load = inner(fd.Constant(conductivity / length**2) * fd.cos(4 * x[1]), v) * dx
    return form, load, [fd.DirichletBC(space.sub(2), 1 + x[1], 1)]


@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
@pytest.mark.parametrize("factor", ["never", "always"])
def test_hdg_needs_no_field_names(mat_type, factor, shared_folder):
    view = view_in(check(*hdg(fd.UnitSquareMesh(6, 6)), mat_type=mat_type, pc_bras_factor=factor), shared_folder)
    assert "dS terms folded in exactly" in view
    assert " symmetric condensed system of 228 DOFs" in view
    assert ("block Jacobi on facets of up to 2 traces" in view) == (factor == "never")


@pytest.mark.parametrize(("length", "conductivity"), [(1e-6, 1e-9), (1e5, 1e7)])
def test_hdg_in_other_units(length, conductivity):
    options = CONDENSE | {"mat_type": "matfree", "pc_bras_factor": "never"}
    mesh = fd.UnitSquareMesh(6, 6)
    expected, _ = solved(*hdg(mesh), DIRECT)
    mesh.coordinates.dat.data[:] *= length
    found, _ = solved(*hdg(mesh, length, conductivity), options)
    for ours, theirs, unit in zip(found.dat.data_ro, expected.dat.data_ro, (conductivity / length, 1, 1), strict=True):
        assert np.allclose(ours / unit, theirs, rtol=0, atol=1e-8)


def test_the_iterations_of_hdg_do_not_grow_with_the_mesh():
    options = CONDENSE | {"mat_type": "matfree", "pc_bras_factor": "never"}
    solvers = [solved(*hdg(fd.UnitSquareMesh(n, n)), options)[1] for n in (6, 24)]
    coarse, fine = (solver.snes.ksp.pc.getPythonContext().condensed_ksp.its for solver in solvers)
    assert fine <= coarse + 8


def test_hybridization_names_condensation_for_hdg():
    with pytest.raises(PETSc.Error) as caught:
        solved(
            *hdg(fd.UnitSquareMesh(3, 3)),
            {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization"},
        )
    assert "-pc_type bras_condensation" in str(caught.value.__cause__)
    assert "Jp" not in str(caught.value.__cause__)


def test_a_biharmonic_step_has_a_symmetric_factor_whatever_the_scale_of_its_rows(shared_folder):
    mesh = fd.UnitSquareMesh(5, 5, quadrilateral=True)
    scalar = fd.FunctionSpace(mesh, "Q", 2)
    u, w = fd.TrialFunctions(scalar * scalar)
    v, z = fd.TestFunctions(scalar * scalar)
    form = (inner(u, v) + 1e-3 * inner(grad(w), grad(v)) + inner(w, z) - inner(grad(u), grad(z))) * dx
    load = inner(fd.SpatialCoordinate(mesh)[0] ** 3, v) * dx
    view = view_in(check(form, load, [], mat_type="matfree"), shared_folder)
    assert " symmetric condensed system of 192 DOFs" in view
    assert "step: factor" in view
    assert "pivoting" not in view

    with pytest.raises(PETSc.Error) as caught:
        solved(form, load, [], {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization"})
    assert "-pc_type bras_condensation" in str(caught.value.__cause__)


def test_transport_steps_turn_to_one_factor_although_their_matrix_is_assembled_again(shared_folder):
    mesh = fd.UnitSquareMesh(10, 10)
    space = fd.FunctionSpace(mesh, "CG", 3)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    form = (inner(u + 0.1 * u.dx(0), v) + 1e-3 * inner(grad(u), grad(v))) * dx
    source = fd.Function(space)
    found = fd.Function(space)
    bc = fd.DirichletBC(space, 2, 1)
    problem = fd.LinearVariationalProblem(form, inner(source, v) * dx, found, bcs=bc)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=CONDENSE)

    factorisations = events("BRASFactorise")
    set_ups = events("BRASCondenseSetUp")
    for step in range(20):
        source.dat.data[:] = np.random.default_rng(step).random(len(source.dat.data))
        solver.solve()
        if step == 0:
            assert "nonsymmetric condensed system" in view_in(solver, shared_folder)
    assert events("BRASFactorise") == factorisations + 1
    assert events("BRASCondenseSetUp") == set_ups + 1
    assert_same(found, solved(form, inner(source, v) * dx, bc, DIRECT)[0])


@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
def test_newtons_method_on_burgers_equation(mat_type):
    mesh = fd.UnitSquareMesh(6, 6)
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, before, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    residual = (inner(u - before + 0.03 * dot(grad(u), u), v) + 1e-4 * inner(grad(u), grad(v))) * dx

    results = []
    for options in (DIRECT, CONDENSE | {"mat_type": mat_type}):
        problem = fd.NonlinearVariationalProblem(residual, u)
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options | {"snes_rtol": 1e-11})
        u.interpolate(fd.as_vector([fd.sin(np.pi * fd.SpatialCoordinate(mesh)[0]), 0.2]))
        for _ in range(4):
            before.assign(u)
            solver.solve()
        results.append(u.copy(deepcopy=True))
    assert_same(*results)


def test_stokes_with_a_discontinuous_pressure_and_a_null_space(shared_folder):
    mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
    space = fd.VectorFunctionSpace(mesh, "Q", 2) * fd.FunctionSpace(mesh, "DPC", 1)
    u, p = fd.TrialFunctions(space)
    v, q = fd.TestFunctions(space)
    x, y = fd.SpatialCoordinate(mesh)
    form = (fd.Constant(1e6) * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    flow = fd.as_vector([y**2, x**2])
    load = inner(fd.as_vector([1e6 - 2e6, -2e6]), v) * dx
    null = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])

    bc = fd.DirichletBC(space.sub(0), flow, "on_boundary")
    found, solver = solved(form, load, bc, CONDENSE | {"mat_type": "matfree"}, nullspace=null)
    velocity, pressure = found.subfunctions
    assert fd.norm(velocity - flow) < 1e-8
    assert fd.norm(grad(pressure) - fd.as_vector([1e6, 0])) < 1e-1
    view = view_in(solver, shared_folder)
    assert "condensed system of 82 DOFs" in view
    assert "with pivoting" in view


def test_upwind_terms_that_leave_a_remainder_are_solved_for(shared_folder):
    mesh = fd.UnitSquareMesh(5, 5)
    space = fd.FunctionSpace(mesh, "DG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    outflow = fd.max_value(fd.FacetNormal(mesh)[0], 0)
    form = inner(u, v - 0.1 * v.dx(0)) * dx + 0.1 * inner(outflow * u, v) * ds
    form += 0.1 * inner(fd.jump(outflow * u), fd.jump(v)) * dS
    solver = check(form, inner(fd.SpatialCoordinate(mesh)[1], v) * dx, [])
    assert "the dS terms leave a remainder" in view_in(solver, shared_folder)


def test_a_stiff_penalty_fails_with_a_warning_whose_remedy_works(monkeypatch):
    monkeypatch.setattr("petsc_bras.solve.flexible.MOST_ITERATIONS", 20)
    space = fd.FunctionSpace(fd.UnitIntervalMesh(100), "DG", 0)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    form = inner(u, v) * dx + 1e3 * inner(fd.jump(u), fd.jump(v)) * dS
    expected = fd.Function(space).interpolate(fd.SpatialCoordinate(space.mesh())[0])
    with (
        pytest.warns(RuntimeWarning, match="couple neighbouring cells.*pc_type lu"),
        pytest.raises(fd.ConvergenceError),
    ):
        solved(form, fd.action(form, expected), [], CONDENSE)
    assert_same(solved(form, fd.action(form, expected), [], DIRECT)[0], expected)
