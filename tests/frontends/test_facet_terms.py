"""Interior-facet terms in Firedrake, against its own assembly and, field by field, against direct solves."""

import runpy

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, div, dS, dS_h, dS_v, dx, grad, inner, jump
from petsc4py import PETSc

import petsc_bras
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.bench.problems.mixed_poisson import mixed_form, mixed_space
from petsc_bras.bench.problems.system import random_rhs

from cases import mass
from helpers import ROOT, assert_same, close, dense, summed, view_of

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error:petsc-bras")]
HYBRID = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-10}
FAST = {"mat_type": "matfree", "ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-11}
DIRECT = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT |= {"mat_type": "aij", "mat_mumps_icntl_14": 400}


def solved(form, load, options, bcs=()):
    problem = fd.LinearVariationalProblem(form, load, fd.Function(form.arguments()[0].function_space()), bcs=bcs)
    (solver := fd.LinearVariationalSolver(problem, solver_parameters=options)).solve()
    return problem.u, solver


def check(form, load, choices, bcs=()):
    """The last solver."""
    expected = solved(form, load, DIRECT, bcs)[0]
    for options in choices:
        found, solver = solved(form, load, options, bcs)
        for field, right in zip(found.subfunctions, expected.subfunctions, strict=True):
            assert_same(field, right, 1e-7)
    return solver


def view(solver, folder):
    return view_of(solver.snes.ksp, folder)


def steps(solver):
    return solver.snes.ksp.pc.getPythonContext().trace_ksp.its


def columns(base, layers=4):
    return fd.ExtrudedMesh(base, layers, 1e3 / layers)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "mesh",
    [
        lambda: unit_mesh(2, 4, perturb=0.15),
        lambda: fd.PeriodicUnitSquareMesh(3, 4, quadrilateral=True),
        lambda: columns(fd.PeriodicIntervalMesh(6, 3e3)),
        lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(6), 3, periodic=True),
    ],
    ids=["triangles", "periodic", "extruded", "periodic columns"],
)
def test_the_cells_sum_to_the_assembled_matrix(mesh):
    """Both sides have a say in each term, and the weight is not the same on them."""
    space = fd.FunctionSpace(mesh := mesh(), "CG", 2)
    weight = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + fd.SpatialCoordinate(mesh)[0] ** 2)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    facets = dS_h + dS_v if mesh.extruded else dS
    form = mass(space) + (avg(weight * u) * avg(v) + avg(weight * u.dx(0) * v)) * facets
    assert close(summed(petsc_bras.elements_from_form(form)), dense(fd.assemble(form).petscmat), 1e-13)


def test_mass_solves_follow_a_coefficient_of_the_facets(shared_folder):
    space = fd.FunctionSpace(unit_mesh(2, 6, perturb=0.15), "CG", 2)
    u, v, weight = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(0.01)
    form, load, bc = mass(space) + weight * avg(u) * avg(v) * dS, random_rhs(space), fd.DirichletBC(space, 2, 1)
    choices = FAST | {"ksp_type": "cg", "mat_type": "aij"}, FAST | {"pc_bras_factor": "always"}, FAST
    assert "with its dS terms folded in exactly" in view(check(form, load, choices, bc), shared_folder)
    problem = fd.LinearVariationalProblem(form, load, found := fd.Function(space), bcs=bc)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=FAST)
    for value in (0.01, 0.5):
        weight.assign(value)
        solver.solve()
        assert_same(found, solved(form, load, DIRECT, bc)[0], 1e-8)


def test_a_penalty_leaves_a_remainder_in_a_mass_solve(shared_folder):
    space = fd.FunctionSpace(unit_mesh(2, 6, perturb=0.15), "DG", 1)
    form = mass(space) + 0.02 * jump(fd.TrialFunction(space)) * jump(fd.TestFunction(space)) * dS
    solver = check(form, random_rhs(space), [FAST | {"pc_bras_factor": "always"}, FAST])
    assert "the dS terms leave a remainder" in view(solver, shared_folder)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("term", "words"), [("vanishing", "folded in exactly"), ("penalty", "remainder"), ("upwind", "remainder")]
)
def test_hybridisation_tells_whether_a_remainder_is_left(term, words, shared_folder):
    space = mixed_space(mesh := unit_mesh(2, 6, perturb=0.15), "RT", 2)
    (_, h), (w, q), n = fd.TrialFunctions(space), fd.TestFunctions(space), fd.FacetNormal(mesh)
    outflow = (n[0] + abs(n[0])) / 2
    terms = {
        "vanishing": avg(h) * jump(w, n) * dS,
        "penalty": -jump(h) * jump(q) * dS,
        "upwind": h * q.dx(0) * dx - jump(q) * jump(outflow * h) * dS - outflow * h * q * fd.ds,
    }
    bc = fd.DirichletBC(space.sub(0), fd.Constant((1.0, 0.5)), 3)
    choices = [HYBRID | {"pc_bras_factor": mode} for mode in ("always", "never")]
    assert words in view(check(mixed_form(space) + terms[term], random_rhs(space, 1), choices, bc), shared_folder)


@pytest.mark.parametrize("matfree", [False, True])
def test_bras_schur_with_facet_terms_in_both_diagonal_blocks(matfree):
    space = mixed_space(mesh := unit_mesh(2, 6, perturb=0.15), "RT", 2)
    (u, h), (w, q), n = fd.TrialFunctions(space), fd.TestFunctions(space), fd.FacetNormal(mesh)
    form = mixed_form(space) + (0.1 * avg(inner(u, n) * inner(w, n)) - jump(h) * jump(q)) * dS
    options = petsc_bras.mixed_poisson_options(2, 2, matfree=matfree) | {"ksp_rtol": 1e-11}
    assert check(form, random_rhs(space, 1), [options]).snes.ksp.its < 50


def boussinesq(dim):
    """Rotating, on cells 200 times as wide as they are high, with a buoyancy that is continuous in the vertical."""
    base = fd.PeriodicIntervalMesh(12, 6e5) if dim == 2 else fd.PeriodicSquareMesh(3, 3, 1.5e5, quadrilateral=True)
    mesh, degree = columns(base), 4 - dim
    staggered = fd.FunctionSpace(mesh, "DG" if dim == 2 else "DQ", degree - 1, vfamily="CG", vdegree=degree)
    space = fd.FunctionSpace(mesh, "RTCF" if dim == 2 else "NCF", degree) * fd.FunctionSpace(mesh, "DQ", degree - 1)
    (u, p, b), (w, q, s) = fd.TrialFunctions(space := space * staggered), fd.TestFunctions(space)
    n, x = fd.FacetNormal(mesh), fd.SpatialCoordinate(mesh)
    turning = 1e-4 * (u[0] * w[1] - u[1] * w[0]) * (dim == 3)
    cells = turning - p * div(w) - b * w[dim - 1] - 340**2 * inner(u, grad(q)) + 1e-4 * u[dim - 1] * s
    facets = 340**2 * jump(q * u, n) * (dS_v(degree=2 * degree) + dS_h(degree=2 * degree))
    form = (inner(u, w) + p * q + b * s + 60 * cells) * dx(degree=2 * degree) + 60 * facets
    load = s * fd.sin(3e-3 * x[dim - 1]) * fd.cos(4e-5 * x[0]) * dx(degree=3)
    return form, load, [fd.DirichletBC(space.sub(0), 0, side) for side in ("bottom", "top")]


def thermal_shallow_water():
    """On the rotating Earth, about a buoyancy and a depth that jump between cells."""
    (mesh := fd.IcosahedralSphereMesh(6.4e6, 1)).init_cell_orientations(x := fd.SpatialCoordinate(mesh))
    cellwise = fd.FunctionSpace(mesh, "DG", 0)
    space, up, n = fd.FunctionSpace(mesh, "BDM", 1) * cellwise * cellwise, x / 6.4e6, fd.FacetNormal(mesh)
    depth, gravity = (fd.Function(cellwise).interpolate(mean * (1 + up[2] ** 2 / 5)) for mean in (5e3, 9.8))
    (u, h, b), (w, q, s) = fd.TrialFunctions(space), fd.TestFunctions(space)
    cells = 1.5e-4 * up[2] * inner(fd.cross(up, u), w) - (gravity * h + depth * b / 2) * div(w) - gravity * s * div(u)
    facets = jump(gravity * w, n) * avg(h) / 2 + jump(q * u, n) * avg(depth) + jump(s * u, n) * avg(gravity)
    form = (inner(u, w) + h * q + b * s + 900 * cells) * dx(degree=3) + 900 * facets * dS(degree=3)
    return form, (100 * q * up[0] + 0.1 * s * up[1]) * dx(degree=3), ()


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "system",
    [lambda: boussinesq(2), lambda: boussinesq(3), thermal_shallow_water],
    ids=["Boussinesq", "Boussinesq in 3D", "thermal shallow water"],
)
def test_implicit_steps_of_three_fields(system, shared_folder):
    form, load, bcs = system()
    solver = check(form, load, [HYBRID | {"pc_bras_factor": mode} for mode in ("always", "never")], bcs)
    assert "folded in exactly" in view(solver, shared_folder)
    assert steps(solver) < 100


@pytest.mark.three_ranks
def test_the_example_of_a_compressible_step():
    example = runpy.run_path(str(ROOT / "examples/compressible_step.py"))
    assert np.isfinite(fd.norm(example["new"]))
    assert fd.norm(example["new"].sub(0)) > 0
    choices = [example["options"] | {"trace_ksp_rtol": 1e-9, "pc_bras_factor": mode} for mode in ("auto", "never")]
    solver = check(example["form"], example["load"], choices, example["walls"])
    assert steps(solver) < 100


@pytest.mark.filterwarnings("ignore:Variable layer")
def test_terms_that_cannot_be_folded_are_named_and_the_remedy_works():
    base = fd.UnitIntervalMesh(6)
    centres = fd.Function(fd.FunctionSpace(base, "DG", 0)).interpolate(fd.SpatialCoordinate(base)[0])
    mesh = fd.ExtrudedMesh(base, [[0, 2 + (x > 0.5)] for x in centres.dat.data_ro_with_halos], 0.25)
    space = fd.FunctionSpace(mesh, "CG", 1)
    form = mass(space) + 0.01 * avg(fd.TrialFunction(space)) * avg(fd.TestFunction(space)) * dS_h
    with pytest.raises(PETSc.Error, match=r"(?s)terms \(dS_h\).*as Jp"):
        solved(form, load := random_rhs(space), FAST)
    options = FAST | {"ksp_type": "fgmres", "mat_type": "aij"}
    fd.solve(form == load, found := fd.Function(space), Jp=mass(space), solver_parameters=options)
    assert_same(found, solved(form, load, DIRECT)[0])


@pytest.mark.three_ranks
@pytest.mark.parametrize("extruded", [False, True])
def test_a_projection_into_a_trace_space(extruded):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(6), 3) if extruded else fd.UnitSquareMesh(4, 4)
    space, source = fd.FunctionSpace(mesh, "HDiv Trace", 1), fd.sin(5 * fd.SpatialCoordinate(mesh)[0])
    options = {"ksp_type": "bras", "pc_type": "bras", "ksp_max_it": 2, "ksp_rtol": 1e-12}
    ours, stock = (fd.project(source, space, solver_parameters=choice) for choice in (options, {"ksp_rtol": 1e-13}))
    assert abs(ours.dat.data_ro - stock.dat.data_ro).max() < 1e-11


@pytest.mark.parametrize("mat_type", ["aij", "matfree"])
def test_a_projection_on_the_boundary_alone(mat_type):
    space = fd.FunctionSpace(mesh := fd.UnitSquareMesh(4, 4), "CG", 2)
    (inside := fd.DirichletBC(space, 3, 1)).nodes = np.setdiff1d(
        np.arange(space.node_set.total_size), fd.DirichletBC(space, 0, "on_boundary").nodes
    )
    u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    form, found = u * v * fd.ds + fd.Constant(0) * u * v * fd.dx, fd.Function(space)
    options = {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-12, "mat_type": mat_type}
    fd.solve(form == x * y * v * fd.ds, found, inside, solver_parameters=options)
    assert fd.assemble((found - x * y) ** 2 * fd.ds) < 1e-20


def test_matrix_free_refuses_facet_terms():
    u, v = fd.TrialFunction(space := fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "DG", 0)), fd.TestFunction(space)
    with pytest.raises(petsc_bras.BrasError, match=r"has dS terms.*Assemble the matrix"):
        petsc_bras.matrix_free(petsc_bras.elements_from_form(u * v * fd.dx + fd.jump(u) * fd.jump(v) * fd.dS))
