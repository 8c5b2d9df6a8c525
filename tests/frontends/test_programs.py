"""Firedrake programs as people write them, with nothing changed but the options."""

import firedrake as fd
import irksome  # at once: it must come before UFL has processed any form
import numpy as np
import pytest
from firedrake import Function, FunctionSpace, TestFunction, dx, inner

import petsc_bras
from petsc_bras.bench.problems.meshes import rotated_stretch, unit_mesh
from petsc_bras.solvers.presets import prefixed

from cases import CASES, mass, square, zero_on
from helpers import COMM, SOLVERS, applied, assert_same, close, dense, events, make_ksp, spectrum

pytestmark = pytest.mark.mpi
TestFunction.__test__ = False
TIGHT = {"ksp_rtol": 1e-12, "ksp_atol": 1e-200, "ksp_max_it": 200}
each_solver = pytest.mark.parametrize("options", [options | TIGHT for options in SOLVERS.values()], ids=list(SOLVERS))


def random_field(space, bcs=()):
    field = Function(space)
    for part in field.subfunctions:
        part.dat.data[:] = np.random.default_rng(COMM.rank).uniform(1, 2, part.dat.data.shape)
    for bc in bcs:
        bc.apply(field)
    return field


def check(form, bcs, options, tolerance=1e-8, **more):
    """Solve for a right-hand side that Firedrake makes from a known solution."""
    space = form.arguments()[0].function_space()
    exact, found = random_field(space, bcs), Function(space)
    problem = fd.LinearVariationalProblem(form, fd.assemble(fd.action(form, exact)), found, bcs=bcs, **more)
    (solver := fd.LinearVariationalSolver(problem, solver_parameters=options)).solve()
    assert_same(found, exact, tolerance)
    return solver


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", CASES)
def test_forms(name):
    form, bcs = CASES[name]()
    # Where the rows' scales differ by many decades, PETSc's own test bounds the error only loosely.
    graded = name in ("volumes_over_twelve_decades", "aspect_ratio_of_a_million", "thin_hdiv_prisms")
    for options in (*SOLVERS.values(), SOLVERS["fast"] | {"pc_bras_weights": "block"}):
        assert check(form, bcs, options | TIGHT | {"mat_type": "matfree"}, 1e-4 if graded else 1e-7).snes.ksp.its < 60


@each_solver
@pytest.mark.parametrize(
    ("name", "mat_type"),
    [
        ("symmetric_tensor", "baij"),
        ("mixed_with_one_component_of_one_field_fixed", "nest"),
        ("small_stiffness", "aij"),
        ("restricted", "aij"),
    ],
)
def test_matrix_types(name, mat_type, options):
    check(*CASES[name](), options | {"mat_type": mat_type, "sub_mat_type": "aij"})


@each_solver
def test_project_projector_linear_solver_and_riesz_map(options):
    space = FunctionSpace(square(), "CG", 2)
    exact = random_field(space, [bc := zero_on(space, 1)])
    assert_same(fd.project(2 * exact - exact, space, bcs=bc, solver_parameters=options), exact)
    projector = fd.Projector(2 * exact - exact, found := Function(space), solver_parameters=options)
    for _ in range(2):
        exact *= 3
        assert_same(projector.project(), exact)
    load = fd.assemble(fd.action(mass(space), exact))
    fd.LinearSolver(fd.assemble(mass(space), bcs=bc), solver_parameters=options).solve(found.zero(), load)
    assert_same(found, exact)
    assert_same(fd.RieszMap(space, "L2", bcs=bc, solver_parameters=options)(load), exact)


@each_solver
@pytest.mark.parametrize("mat_type", ["aij", "nest"])
def test_fieldsplit_tells_apart_two_fields_in_one_space(mat_type, options):
    field = FunctionSpace(square(), "CG", 2)
    space, weight = field * field, fd.Constant(1.0)
    (a, b), (c, d) = fd.TrialFunctions(space), fd.TestFunctions(space)
    form = (a * c + weight * b * d) * dx
    split = {"mat_type": mat_type, "ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    solver = check(form, [], split | prefixed("fieldsplit_", options))
    weight.assign(100)
    solver._problem.u.zero()
    solver.solve()
    for ksp in solver.snes.ksp.pc.getFieldSplitSubKSP() if options["ksp_type"] == "cg" else []:
        block = ksp.getOperators()[0]
        assert 1 - 1e-5 < spectrum(dense(block), applied(ksp.pc.apply, block))[0] < 1.1
    check(form, [zero_on(space.sub(0), 1)], split | prefixed("fieldsplit_", options))


@each_solver
def test_a_nonlinear_solver(options):
    space = FunctionSpace(square(), "CG", 2)
    exact, found = random_field(space), Function(space)
    residual = (found + found**3 - exact - exact**3) * TestFunction(space) * dx
    fd.solve(residual == 0, found, solver_parameters=options | {"snes_rtol": 1e-12})
    assert_same(found, exact)


@each_solver
@pytest.mark.parametrize("mat_types", [("aij", "aij"), ("matfree", "aij")], ids=str)
def test_a_separate_jp(mat_types, options):
    form, bcs = CASES["small_stiffness"]()
    check(
        form,
        bcs,
        options | dict(zip(("mat_type", "pmat_type"), mat_types, strict=True)),
        aP=mass(form.arguments()[0].function_space()),
    )


class DoubleMass(fd.AuxiliaryOperatorPC):
    def form(self, pc, test, trial):
        return 2 * inner(trial, test) * dx, None


@each_solver
@pytest.mark.parametrize(
    ("outer", "prefix"),
    [("firedrake.AssembledPC", "assembled_"), (f"{__name__}.DoubleMass", "aux_"), ("firedrake.MassInvPC", "Mp_")],
)
def test_under_firedrakes_preconditioners(outer, prefix, options):
    inner_solver = {"pc_type": "ksp"} | prefixed("ksp_", options)
    python = TIGHT | {"mat_type": "matfree", "ksp_type": "fgmres", "pc_type": "python", "pc_python_type": outer}
    form = mass(FunctionSpace(square(), "CG", 2))
    assert check(form, [], python | prefixed(prefix, inner_solver)).snes.ksp.its <= 2
    assert check(form, [], python | prefixed(prefix, {"pc_type": "bras"})).snes.ksp.its <= 16


@each_solver
def test_on_multigrid_levels(options):
    space = FunctionSpace(fd.MeshHierarchy(unit_mesh(2, 3), 2)[-1], "CG", 2)
    smoother = {
        name: value for name, value in options.items() if name in ("ksp_type", "pc_type", "pc_bras_storage")
    } | {"ksp_max_it": 2}
    cycle = (
        TIGHT
        | {"ksp_type": "fgmres", "pc_type": "mg"}
        | prefixed("mg_levels_", smoother)
        | prefixed("mg_coarse_", options)
    )
    assert check(mass(space), [zero_on(space, 1)], cycle).snes.ksp.its <= 6


@each_solver
@pytest.mark.parametrize("mat_type", ["aij", "matfree"])
def test_a_jump_of_a_million_and_then_a_moving_mesh(mat_type, options):
    mesh = square()
    space, weight = FunctionSpace(mesh, "CG", 2), Function(FunctionSpace(mesh, "DG", 0)).assign(1)
    exact, found = random_field(space), Function(space)
    problem = fd.LinearVariationalProblem(mass(space, weight), weight * exact * TestFunction(space) * dx, found)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options | {"mat_type": mat_type})
    for step in range(3):
        if step == 1:
            weight.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.5, 1e6, 1))
        if step == 2:
            mesh.coordinates.dat.data[:] **= 3
        found.zero()
        solver.solve()
        assert_same(found, exact, 1e-4)
        assert solver.snes.ksp.its <= 17


@each_solver
def test_irksome_with_a_moving_boundary_value_sets_up_once(options):
    mesh = square()
    space, time, step = FunctionSpace(mesh, "CG", 2), fd.Constant(0.0), fd.Constant(0.05)
    x, y = fd.SpatialCoordinate(mesh)
    exact, v = (1 + x * y) * fd.exp(-time), TestFunction(space)
    u = Function(space).interpolate(exact)
    before = events("BRASSetUp")
    stepper = irksome.TimeStepper(
        (irksome.Dt(u) + u) * v * dx, irksome.PEPRK(4, 2, 5), time, step, u,
        bcs=fd.DirichletBC(space, exact, 1), stage_type="explicit", solver_parameters=options,
    )  # fmt: skip
    for _ in range(4):
        stepper.advance()
        time.assign(float(time) + float(step))
    assert fd.errornorm(exact, u) < 1e-4
    assert events("BRASSetUp") - before == 1


@pytest.mark.parametrize(
    ("degree", "n", "counts"), [(1, 29, {"diagonal": 61, "block": 35}), (3, 17, {"diagonal": 246, "block": 231})]
)
def test_block_weights_on_the_rotated_stretch(degree, n, counts):
    """The reference counts are those of a plain SciPy implementation."""
    form = mass(FunctionSpace(rotated_stretch(unit_mesh(2, n), 7), "BDM", degree))
    petsc_bras.attach(operator := fd.assemble(form).petscmat, petsc_bras.elements_from_form(form))
    x, b = operator.createVecs()
    b.array[:] = np.random.default_rng(COMM.rank).standard_normal(b.getLocalSize())
    for weights, expected in counts.items():
        (ksp := make_ksp(operator, SOLVERS["element"], pc_bras_weights=weights, ksp_rtol=1e-10)).solve(b, x)
        assert ksp.its == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("stretch", [30, 1000])
def test_compact_storage_keeps_definiteness_and_the_residual_on_rotated_slivers(stretch):
    """The aspect ratio is the square of the stretch, and the element matrices' condition number its square again."""
    form = mass(FunctionSpace(rotated_stretch(unit_mesh(2, 3), stretch), "BDM", 1))
    petsc_bras.attach(operator := fd.assemble(form).petscmat, elements := petsc_bras.elements_from_form(form))
    inverse = applied(make_ksp(operator, SOLVERS["element"]).pc.apply, operator)
    assert close(inverse, dense(petsc_bras.inverse_matrix(elements)), 1e-6)
    assert spectrum(dense(operator), inverse)[0] > 0.99
    x, b = operator.createVecs()
    x.array[:] = np.random.default_rng(COMM.rank).standard_normal(x.getLocalSize())
    operator.mult(x, b)
    for options in SOLVERS.values():
        make_ksp(operator, options, ksp_rtol=1e-10).solve(b, x)
        assert (operator @ x - b).norm() < 2e-10 * b.norm()
