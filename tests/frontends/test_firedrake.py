"""The main job in Firedrake: every family, against matrices that Firedrake assembles by itself."""

import firedrake as fd
import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras
from petsc_bras.bench.problems.meshes import unit_mesh

from helpers import COMM, SOLVERS, applied, assert_same, close, dense, dense_bras, make_ksp, spectrum

pytestmark = pytest.mark.mpi
SPACES = [
    ("Lagrange", 3, 2),
    ("Bernstein", 2, 3),
    ("N1curl", 2, 3),
    ("N2curl", 1, 2),
    ("RT", 2, 2),
    ("BDM", 1, 3),
    ("Q", 2, 2),
    ("RTCF", 2, 2),
]


def mass(space, weight=1):
    return weight * fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx


def cell_dofs(space):
    return np.vstack(COMM.allgather(space.dof_dset.lgmap.indices[space.cell_node_map().values]))


@pytest.mark.parametrize(("family", "degree", "dim"), SPACES)
def test_dense_formula_from_the_broken_space(family, degree, dim):
    mesh = unit_mesh(dim, 5 - dim, quadrilateral=family in ("Q", "RTCF"), perturb=0.15)
    space = fd.FunctionSpace(mesh, family, degree)
    broken = fd.FunctionSpace(mesh, fd.BrokenElement(space.ufl_element()))
    whole = dense(fd.assemble(mass(broken)).petscmat)
    matrices = [whole[np.ix_(dofs, dofs)] for dofs in cell_dofs(broken)]
    for bcs, weights in (([], "multiplicity"), ([fd.DirichletBC(space, fd.Function(space), 1)], "diagonal")):
        fixed = np.concatenate(COMM.allgather(space.dof_dset.lgmap.indices[bcs[0].nodes])) if bcs else []
        expected_mass, expected = dense_bras(matrices, cell_dofs(space), space.dim(), weights, fixed)
        operator, elements = fd.assemble(mass(space), bcs=bcs).petscmat, petsc_bras.elements_from_form(mass(space), bcs)
        inverse = petsc_bras.inverse_matrix(elements, weights=weights)
        assert close(dense(operator), expected_mass, 1e-13)
        assert close(dense(inverse), expected, 1e-12)
        assert spectrum(expected_mass, dense(inverse))[0] >= 1 - 1e-10
        if not bcs:
            assert all(map(np.array_equal, inverse.getValuesCSR()[:2], operator.getValuesCSR()[:2]))
    petsc_bras.attach(operator, elements)
    assert close(applied(make_ksp(operator, SOLVERS["element"]).pc.apply, operator), expected, 1e-6)


@pytest.mark.parametrize(
    ("family", "degree", "dim", "formats"),
    [
        ("Lagrange", 3, 3, ["shared1", "scaled"]),
        ("N2curl", 1, 2, ["shared3", "packed single"]),
        ("N1curl", 2, 3, ["shared6", "packed single"]),
    ],
)
def test_affine_cells_share_the_fewest_matrices(family, degree, dim, formats, monkeypatch):
    monkeypatch.setattr("petsc_bras.cells.fast.shared.LARGEST_RANK", 6)
    mesh = unit_mesh(dim, 12 // (dim - 1), perturb=0.15)
    form = mass(fd.FunctionSpace(mesh, family, degree))
    petsc_bras.attach(operator := fd.assemble(form).petscmat, petsc_bras.elements_from_form(form))
    (ksp := make_ksp(operator, SOLVERS["fast"])).setUp()
    cells = ksp.getPythonContext().solver.cells
    found = COMM.allgather([part.name for part in cells.mass.inside + cells.inverse.inside])
    assert found == [formats] * COMM.size


def test_on_dg_it_is_the_exact_inverse():
    form = mass(fd.FunctionSpace(unit_mesh(2, 3, perturb=0.15), "DG", 2))
    product = dense(petsc_bras.inverse_matrix(petsc_bras.elements_from_form(form))) @ dense(fd.assemble(form).petscmat)
    assert close(product, np.eye(len(product)), 1e-12)


@pytest.mark.parametrize("options", [{"pc_type": "bras"}, *SOLVERS.values()], ids=["one option", *SOLVERS])
def test_two_cells_leave_a_rank_without_any(options):
    space = fd.FunctionSpace(unit_mesh(2, 1), "Lagrange", 3)
    exact, found = fd.RandomGenerator(fd.PCG64(seed=1)).uniform(space), fd.Function(space)
    fd.solve(
        mass(space) == fd.assemble(fd.action(mass(space), exact)),
        found,
        solver_parameters=options | {"ksp_rtol": 1e-12},
    )
    assert fd.errornorm(exact, found) < 1e-10


@pytest.mark.parametrize("mat_type", ["aij", "matfree"])
def test_a_negative_weight_names_the_cell_and_where_it_is(mat_type):
    mesh = unit_mesh(2, 4)
    x, y = fd.SpatialCoordinate(mesh)
    weight = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x + y > 1.8, -1, 1))
    space = fd.FunctionSpace(mesh, "Lagrange", 1)
    with pytest.raises(PETSc.Error, match=r"cell \d+.* near \(0\.916667, 0\.916667\), is not positive definite"):
        fd.solve(
            mass(space, weight) == fd.TestFunction(space) * fd.dx,
            fd.Function(space),
            solver_parameters=SOLVERS["fast"] | {"mat_type": mat_type},
        )


def test_a_matrix_free_operator_is_followed_when_its_coefficient_changes_unannounced():
    mesh = unit_mesh(2, 4)
    space, weight = fd.FunctionSpace(mesh, "Lagrange", 1), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    solver = fd.LinearSolver(
        fd.assemble(mass(space, weight), mat_type="matfree"), solver_parameters=SOLVERS["fast"] | {"ksp_rtol": 1e-12}
    )
    for value in (1, 4):
        weight.assign(value)
        solver.solve(found := fd.Function(space), fd.assemble(fd.TestFunction(space) * fd.dx))
        assert np.allclose(found.dat.data_ro, 1 / value, rtol=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("width", [1e-5, 1e5])
def test_boundary_values_that_are_left_to_the_solver_do_not_hide_the_other_rows(width):
    space = fd.FunctionSpace(mesh := fd.SquareMesh(8, 8, width), "CG", 2)
    exact = fd.Function(space).interpolate(1 + fd.sin(5 / width * fd.SpatialCoordinate(mesh)[0]))
    equation, options = mass(space) == fd.action(mass(space), exact), SOLVERS["fast"] | {"ksp_rtol": 1e-8}
    given = {"bcs": fd.DirichletBC(space, exact, 1), "pre_apply_bcs": False}
    fd.solve(equation, found := fd.Function(space), solver_parameters=options, **given)
    assert_same(found, exact, 1e-7)
