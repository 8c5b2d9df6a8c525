"""-pc_bras_storage tensor in Firedrake."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, inner
from petsc4py import PETSc

import petsc_bras
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.bench.problems.system import random_rhs
from petsc_bras.bench.timing import inside
from petsc_bras.frontends.firedrake import forms

from helpers import Problem, applied, close, make_ksp, view_of

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error:petsc-bras")]
AUTO = {"mat_type": "matfree", "ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-11}
TENSOR = AUTO | {"pc_bras_storage": "tensor"}


def cells(dim, n=None, perturb=0.15):
    return unit_mesh(dim, n or 6 - dim, quadrilateral=True, perturb=perturb)


def curved(mesh):
    x = fd.SpatialCoordinate(mesh)
    bent = x + 0.05 * fd.as_vector([fd.sin(4 * x[(k + 1) % len(x)]) for k in range(len(x))])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "Q", 2)).interpolate(bent))


def sphere():
    (mesh := fd.UnitCubedSphereMesh(1)).init_cell_orientations(fd.SpatialCoordinate(mesh))
    return mesh


def mass_form(space, weight=1):
    return weight * inner(fd.TrialFunction(space), fd.TestFunction(space)) * dx


def solver_of(form, options=TENSOR, bcs=None, **more):
    space = form.arguments()[0].function_space()
    problem = fd.LinearVariationalProblem(form, random_rhs(space), fd.Function(space), bcs=bcs, **more)
    return fd.LinearVariationalSolver(problem, solver_parameters=options)


def check(solver):
    """The residual is that of Firedrake's own assembly."""
    problem = solver._problem
    problem.u.zero()
    before = np.linalg.norm(fd.assemble(problem.F, bcs=problem.bcs).dat.norm)
    solver.solve()
    assert np.linalg.norm(fd.assemble(problem.F, bcs=problem.bcs).dat.norm) < 1e-10 * before
    return solver


def view(solver, folder):
    return view_of(solver.snes.ksp, folder)


@pytest.fixture
def without_dense_matrices(monkeypatch):
    monkeypatch.setattr(forms, "_matrices", lambda *unused: pytest.fail("a dense element matrix was formed"))


@pytest.mark.parametrize(
    ("space", "most"),
    [
        (lambda: fd.FunctionSpace(cells(3), "Q", 3), 15),
        (lambda: fd.FunctionSpace(fd.UnitCubeMesh(2, 2, 3, hexahedral=True), "Q", 3), 15),
        (lambda: fd.VectorFunctionSpace(curved(cells(2)), "Q", 4), 15),
        (lambda: fd.FunctionSpace(cells(2), "RTCE", 3), 30),
        (lambda: fd.FunctionSpace(sphere(), "RTCF", 2), 30),
        (lambda: fd.FunctionSpace(cells(3), "NCE", 2), 30),
        (lambda: fd.FunctionSpace(cells(3), "NCF", 2), 30),
        (lambda: fd.FunctionSpace(cells(2), "DQ", 3), 5),
    ],
    ids=["Q", "unstructured Q", "curved vector Q", "RTCE", "RTCF", "NCE", "NCF", "DQ"],
)
def test_spaces(space, most, without_dense_matrices, shared_folder):
    space = space()
    closed = space.mesh().geometric_dimension > space.mesh().topological_dimension
    bc = None if closed or space.finat_element.is_dg() else fd.DirichletBC(space, 0, 1)
    solver = check(solver_of(mass_form(space), bcs=bc))
    assert solver.snes.ksp.its <= most
    assert "M: sum factorisation" in view(solver, shared_folder)


@pytest.mark.parametrize(
    "options", [{}, {"ksp_bras_method": "chebyshev"}, {"mat_type": "aij"}, {"ksp_type": "cg"}], ids=str
)
def test_weights_of_either_sign_and_the_mesh_are_followed(options, without_dense_matrices):
    space = fd.FunctionSpace(mesh := cells(2), "Q", 4)
    weight, x = fd.Function(fd.FunctionSpace(mesh, "Q", 1)), fd.SpatialCoordinate(mesh)
    solver = solver_of(mass_form(space, weight), TENSOR | options | {"ksp_norm_type": "unpreconditioned"})
    for value in (1 + x[0], -fd.exp(9 * x[1])):
        weight.interpolate(value)
        assert check(solver).snes.ksp.its < 30
        mesh.coordinates.dat.data[:, 0] **= 1.5


def test_other_forms_are_applied_by_the_operator(without_dense_matrices, shared_folder):
    space = fd.FunctionSpace(cells(2), "RTCF", 3)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    form = inner(fd.as_matrix([[2, 0.3], [0.3, 1]]) * u, v) * dx + 0.01 * inner(u, v) * fd.ds
    assert "M: the operator's own product" in view(check(solver_of(form)), shared_folder)


def inverse_of(form, storage, bcs=None, **more):
    solver = solver_of(form, AUTO | {"ksp_type": "cg", "pc_bras_storage": storage} | more, bcs)
    solver.solve()
    with inside(solver) as ksp:
        return applied(ksp.pc.apply, ksp.getOperators()[0])


@pytest.mark.parametrize("weights", ["diagonal", "multiplicity"])
@pytest.mark.parametrize(("dim", "family", "degree"), [(2, "RTCE", 3), (3, "Q", 3), (3, "NCF", 2)])
def test_on_rectangles_it_is_the_dense_inverse(dim, family, degree, weights):
    (mesh := cells(dim, 5 - dim, perturb=0)).coordinates.dat.data[:] **= 1 + np.arange(dim) / 2
    form = mass_form(fd.FunctionSpace(mesh, family, degree))
    assert close(*(inverse_of(form, storage, pc_bras_weights=weights) for storage in ("tensor", "aij")), 1e-11)


def test_it_is_symmetric_and_definite_on_any_cells():
    space = fd.FunctionSpace(cells(2), "RTCE", 3)
    inverse = inverse_of(mass_form(space), "tensor", fd.DirichletBC(space, 0, 1))
    assert close(inverse, inverse.T, 1e-13)
    assert np.linalg.eigvalsh(inverse)[0] > 0


def test_auto_takes_it_at_high_degree_and_only_for_mass_forms(shared_folder):
    low, high = (fd.FunctionSpace(cells(2), "Q", degree) for degree in (1, 4))
    stiffness = 1e-4 * inner(fd.grad(fd.TrialFunction(high)), fd.grad(fd.TestFunction(high))) * dx
    for form, expected in ((mass_form(high), True), (mass_form(low), False), (mass_form(high) + stiffness, False)):
        assert ("storage: tensor (auto" in view(check(solver_of(form, AUTO)), shared_folder)) == expected
    assert "storage: element" in view(check(solver_of(mass_form(high), AUTO, constant_jacobian=True)), shared_folder)


def test_refusals():
    square = fd.FunctionSpace(cells(2), "Q", 1)
    for form, more, cause in (
        (mass_form(fd.FunctionSpace(unit_mesh(2, 3), "CG", 1)), {}, "not quadrilaterals or hexahedra"),
        (mass_form(square * square), {}, "several fields"),
        (mass_form(fd.FunctionSpace(square.mesh(), "S", 2)), {}, "not a product"),
        (mass_form(square), {"pc_bras_weights": "block"}, "block weights"),
        (mass_form(square, fd.Constant(0.0)), {}, "its diagonal is zero"),
    ):
        with pytest.raises(PETSc.Error) as caught:
            solver_of(form, TENSOR | more).solve()
        assert isinstance(caught.value.__cause__, petsc_bras.BrasError)
        assert cause in str(caught.value.__cause__)
    with pytest.raises(PETSc.Error, match="do not tell their basis functions"):
        make_ksp(Problem.chain(0).operator(), TENSOR).setUp()


@pytest.mark.parametrize("kind", ["cell_avg", "quadrature weight", "serendipity mesh", "facet term"])
def test_auto_falls_back_on_what_tensor_storage_cannot_apply(kind, shared_folder):
    x = fd.SpatialCoordinate(mesh := cells(2, 3))
    if kind == "serendipity mesh":
        mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "S", 2)).project(x + 0.1 * x[1] * x))
    u, v = fd.TrialFunction(space := fd.FunctionSpace(mesh, "Q", 4)), fd.TestFunction(space)
    points = fd.FiniteElement("Quadrature", mesh.ufl_cell(), degree=10, quad_scheme="default")
    form = {
        "cell_avg": lambda: fd.cell_avg(fd.Function(space).interpolate(1 + x[0])) * u * v * dx,
        "quadrature weight": lambda: fd.Function(fd.FunctionSpace(mesh, points)).assign(2) * u * v * dx(degree=10),
        "serendipity mesh": lambda: u * v * dx,
        "facet term": lambda: u * v * dx + fd.avg(u * v) * fd.dS,
    }[kind]()
    check(solver := solver_of(form, AUTO))
    assert "storage: element (auto" in view_of(solver.snes.ksp, shared_folder)


def test_the_global_quadrature_degree_is_followed(monkeypatch, shared_folder):
    monkeypatch.setitem(fd.parameters["form_compiler"], "quadrature_degree", 8)
    space = fd.FunctionSpace(mesh := cells(2, 3), "Q", 4)
    check(solver := solver_of(mass_form(space, fd.exp(fd.SpatialCoordinate(mesh)[0])), AUTO))
    assert "they match the operator" in (view := view_of(solver.snes.ksp, shared_folder))
    assert "X: tensor" in view
