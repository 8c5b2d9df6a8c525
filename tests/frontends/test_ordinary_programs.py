"""Firedrake programs that Jacobi takes in its stride, and so must we."""

import contextlib

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, FunctionSpace, TestFunction, dx, inner

import petsc_bras
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.bench.problems.mixed_poisson import mixed_form, mixed_space
from petsc_bras.cells.choice import choose_weights
from petsc_bras.solvers.presets import prefixed

from cases import mass, square, submesh, zero_on
from helpers import SOLVERS, assert_same, events, make_ksp, traced_peak, view_of

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::RuntimeWarning")]
TestFunction.__test__ = False
LU = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
WAYS = [options | {"ksp_rtol": 1e-11} for options in (*SOLVERS.values(), SOLVERS["fast"] | {"mat_type": "matfree"})]


def solver_for(form, load, options, **more):
    problem = fd.LinearVariationalProblem(form, load, Function(form.arguments()[0].function_space()), **more)
    return fd.LinearVariationalSolver(problem, solver_parameters=options)


def solution(solver):
    solver._problem.u.zero()
    solver.solve()
    return solver._problem.u


def test_an_explicit_step_whose_facet_terms_vanish_from_the_jacobian():
    space = FunctionSpace(square(), "DG", 1)
    old, new, q = Function(space), Function(space), TestFunction(space)
    old.dat.data[:] = np.arange(len(old.dat.data)) % 7
    problem = fd.NonlinearVariationalProblem((new - old) * q * dx + 0.01 * fd.avg(old) * fd.jump(q) * fd.dS, new)
    fd.NonlinearVariationalSolver(problem, solver_parameters=LU).solve()
    expected = new.copy(deepcopy=True)
    for options in WAYS:
        solver, before = fd.NonlinearVariationalSolver(problem, solver_parameters=options), events("BRASSetUp")
        for _ in range(2):
            new.zero()
            solver.solve()
        assert_same(new, expected)
        assert events("BRASSetUp") - before <= 2 - (options.get("pc_bras_storage") != "aij")


def test_a_symbolic_interpolation_is_evaluated_and_followed():
    space = FunctionSpace(mesh := square(), "CG", 2)
    source, constants = Function(FunctionSpace(mesh, "CG", 1)), FunctionSpace(mesh, "DG", 0)
    load, weight = TestFunction(space) * dx, Function(constants)
    solvers = [solver_for(mass(space, fd.interpolate(1 + source, constants)), load, options) for options in WAYS]
    for scale in (1, 50):
        source.dat.data[:] = scale * (np.arange(len(source.dat.data)) % 3)
        expected = solution(solver_for(mass(space, weight.interpolate(1 + source)), load, LU))
        for solver in solvers:
            assert_same(solution(solver), expected)
            assert solver.snes.ksp.its < 20


def test_a_negative_mass_with_a_condition():
    space = FunctionSpace(square(), "CG", 2)
    form, load, bcs = mass(space, fd.Constant(-2.0)), TestFunction(space) * dx, zero_on(space, 1)
    expected = solution(solver_for(form, load, LU, bcs=bcs))
    for options in WAYS:
        assert_same(solution(solver_for(form, load, options, bcs=bcs)), expected)


@pytest.mark.parametrize("constrained", [False, True])
def test_bounds_are_kept_by_the_reduced_systems(constrained):
    space = FunctionSpace(mesh := square(), "CG", 2)
    target = Function(space).interpolate(fd.sin(9 * fd.SpatialCoordinate(mesh)[0]))
    u, bounds, results = Function(space), (Function(space).assign(-0.5), Function(space).assign(0.5)), []
    problem = fd.NonlinearVariationalProblem(
        (u - target) * TestFunction(space) * dx, u, [zero_on(space, 1)] * constrained
    )
    # Firedrake's matrix-free operator loses its conditions in a submatrix of all its rows.
    for options in (LU, *WAYS[: -1 if constrained else None]):
        u.zero()
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options | {"snes_type": "vinewtonrsls"})
        solver.solve(bounds=bounds)
        results.append(u.copy(deepcopy=True))
        assert_same(u, results[0])
        assert solver.snes.its > 1
        assert solver.snes.getLinearSolveIterations() < 16 * solver.snes.its


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["cells", "boundary"])
def test_terms_over_a_submesh(kind):
    mesh, part, measure = submesh(kind)
    space = FunctionSpace(mesh, "CG", 1) * FunctionSpace(part, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    form, load = u * v * dx(mesh) + p * q * dx(part) + (u - p) * (v - q) * measure, v * dx(mesh)
    split = {"ksp_type": "cg", "ksp_rtol": 1e-11, "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    solver = solver_for(form, load, split | prefixed("fieldsplit_", SOLVERS["fast"] | {"ksp_rtol": 1e-13}))
    assert_same(solution(solver), solution(solver_for(form, load, LU)))  # and no warning: the cells are the blocks


def test_auto_takes_block_weights_for_c1_elements_and_says_so(shared_folder):
    space = FunctionSpace(unit_mesh(2, 8), "Bell", 5)
    load = fd.Cofunction(space.dual())
    load.dat.data[:] = 1
    solver = solver_for(mass(space), load, SOLVERS["fast"] | {"ksp_rtol": 1e-10, "mat_type": "matfree"})
    solver.solve()
    assert solver.snes.ksp.its < 90
    assert "weights: block (auto)" in view_of(solver.snes.ksp, shared_folder)


@pytest.mark.parametrize(
    ("family", "degree", "dim", "expected"),
    [("HCT", 3, 2, "block"), ("Bernstein", 4, 2, "diagonal"), ("N1curl", 2, 3, "diagonal"), ("BDM", 3, 2, "diagonal")],
)
def test_what_auto_picks(family, degree, dim, expected):
    elements = petsc_bras.elements_from_form(
        mass(FunctionSpace(unit_mesh(dim, 18 // dim**2 * 2, perturb=0.15), family, degree))
    )
    elements.prepare()
    assert choose_weights(elements, "auto") == expected


@pytest.mark.parametrize("names", [("flux", "head"), (None, "head")], ids=str)
def test_the_tuned_options_follow_named_spaces(names):
    mesh = square()
    space = FunctionSpace(mesh, "BDM", 2, name=names[0]) * FunctionSpace(mesh, "DG", 1, name=names[1])
    options = petsc_bras.mixed_poisson_options(2, 2, names=names) | {"ksp_rtol": 1e-9}
    (solver := solver_for(mixed_form(space), fd.TestFunctions(space)[1] * dx, options)).solve()
    assert [ksp.pc.getType() for ksp in solver.snes.ksp.pc.getFieldSplitSubKSP()] == ["bras", "bras_schur"]
    with pytest.raises(petsc_bras.BrasError, match="two different names"):
        petsc_bras.mixed_poisson_options(2, 2, names="ab")


@pytest.mark.parametrize(("family", "degree"), [("RT", 1), ("BDM", 2)])
def test_the_tuned_options_under_strong_rotated_anisotropy(family, degree):
    space = mixed_space(mesh := unit_mesh(2, 16 // degree), family, degree)
    (s, u), (t, v), across = fd.TrialFunctions(space), fd.TestFunctions(space), fd.as_vector([-0.5, 0.75**0.5])
    form = (inner(s + 9999 * inner(s, across) * across, t) - u * fd.div(t) - fd.div(s) * v) * dx
    load, bcs = -fd.dot(t, fd.FacetNormal(mesh)) * fd.ds(1), zero_on(space.sub(0), (3, 4))
    selfp = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "mat_type": "aij"}
    selfp |= {"pc_fieldsplit_schur_precondition": "selfp", "fieldsplit_ksp_type": "preonly"}
    selfp |= {"fieldsplit_0_pc_type": "bjacobi", "fieldsplit_1_pc_type": "gamg"}
    theirs, ours = (
        solver_for(form, load, options | {"ksp_rtol": 1e-9, "ksp_max_it": 3000}, bcs=bcs)
        for options in (selfp, petsc_bras.mixed_poisson_options(degree, 2))
    )
    assert_same(solution(ours).sub(1), solution(solver_for(form, load, LU, bcs=bcs)).sub(1), 1e-5)
    with contextlib.suppress(fd.ConvergenceError):
        theirs.solve()
    assert ours.snes.ksp.its <= 5 * theirs.snes.ksp.its


def test_set_up_on_tall_columns_works_in_chunks():
    space = FunctionSpace(fd.ExtrudedMesh(unit_mesh(2, 10, quadrilateral=True), 100), "Q", 2)
    operator = fd.assemble(mass(space), bcs=zero_on(space, "bottom"), mat_type="matfree").petscmat
    make_ksp(operator, SOLVERS["element"]).setUp()  # compiles
    all_matrices = len(space.cell_node_map().values) * 100 * 27**2 * 8
    assert traced_peak(make_ksp(operator, SOLVERS["element"]).setUp) < all_matrices / 4 + 5e6
