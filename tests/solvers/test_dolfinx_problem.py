"""petsc_bras.LinearProblem, against DOLFINx's own with a direct solver."""

import gc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from ufl import div, dx, inner

import petsc_bras
from petsc_bras.core.cell_matrix import CellMatrix

from dolfinx_cases import FAST, HYBRID, condition, domain_of, mass_form, random_function, side_of
from helpers import close, view_of, whole

pytestmark = [pytest.mark.dolfinx, pytest.mark.mpi, pytest.mark.filterwarnings("error:petsc-bras")]
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Pair:
    def __init__(self, form, load, options, kind=None, **more):
        self.ours = petsc_bras.LinearProblem(
            form, load, petsc_options_prefix="ours_", petsc_options=options, kind=kind, **more
        )
        more.pop("P", None)
        self.direct = fem_petsc.LinearProblem(
            form, load, petsc_options_prefix="direct_", petsc_options=DIRECT, kind=kind and "mpi", **more
        )

    def check(self, *, matrix_free=True):
        found, expected = self.ours.solve(), self.direct.solve()
        pairs = zip(found, expected, strict=True) if isinstance(found, list) else [(found, expected)]
        assert self.ours.solver.is_converged
        assert (self.ours.A.getType() == "python") == matrix_free
        for a, b in pairs:
            assert close(whole(a.x.petsc_vec), whole(b.x.petsc_vec), 1e-8)
            assert np.allclose(a.x.array, b.x.array, atol=1e-6)


def projection(element=("N1curl", 2), cell="triangle"):
    space = fem.functionspace(domain := domain_of(cell), element)
    weight, field = random_function(fem.functionspace(domain, ("DG", 0))), random_function(space)
    return space, weight, mass_form(space, weight), inner(field, ufl.TestFunction(space)) * dx


@pytest.mark.parametrize("options", [FAST, FAST | {"ksp_type": "gmres"}], ids=["fast", "gmres"])
def test_it_follows_coefficients_coordinates_and_conditions(options):
    space, weight, form, load = projection()
    (pair := Pair(form, load, options, bcs=[bc := condition(space)])).check()
    weight.x.array[:] **= 4
    pair.check()
    space.mesh.geometry.x[:, 1] *= 0.1
    bc.g.x.array[:] *= -3
    pair.check()
    pair.ours.bcs = pair.direct.bcs = []
    pair.check()


def test_a_fast_solve_runs_the_kernels_once(monkeypatch):
    *_, form, load = projection(("Lagrange", 3))
    monkeypatch.setattr("petsc_bras.core.cell_matrix.CellMatrix._computed_chunks", None)
    (pair := Pair(form, load, FAST | {"ksp_rtol": 1e-10})).check()
    pair.check()


@pytest.mark.parametrize("kind", [None, "mpi", "nest"])
def test_mixed_systems_with_boundary_values(kind):
    domain, elements = domain_of("triangle"), [basix.ufl.element(n, "triangle", p) for n, p in (("BDM", 2), ("DG", 1))]
    if kind is None:
        bcs, blocks = [condition(space := fem.functionspace(domain, basix.ufl.mixed_element(elements)), 0)], lambda f: f
    else:
        space, blocks = ufl.MixedFunctionSpace(*(fem.functionspace(domain, e) for e in elements)), ufl.extract_blocks
        bcs = [condition(space.ufl_sub_space(0))]
    (sigma, u), (tau, v), scale = ufl.TrialFunctions(space), ufl.TestFunctions(space), fem.Constant(domain, 1.0)
    form = (scale * inner(sigma, tau) + inner(u, div(tau)) + inner(div(sigma), v)) * dx
    load = (inner(ufl.SpatialCoordinate(domain), tau) + v) * dx
    (pair := Pair(blocks(form), blocks(load), HYBRID, kind, bcs=bcs)).check()
    scale.value = 5
    pair.check()
    Pair(blocks(form), blocks(load), HYBRID | {"ksp_type": "fgmres", "ksp_rtol": 1e-12}, kind, bcs=bcs).check()
    if kind == "nest":
        options = {name: value for name, value in petsc_bras.mixed_poisson_options(2, 2).items() if name != "mat_type"}
        Pair(blocks(form), blocks(load), options | {"ksp_rtol": 1e-12}, kind, bcs=bcs).check(matrix_free=False)


def test_a_preconditioning_form_and_a_given_solution():
    space, _, form, load = projection(("Lagrange", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    pair = Pair(form + 0.01 * u.dx(0) * v * dx, load, FAST | {"ksp_type": "gmres"}, P=form, bcs=[condition(space)])
    pair.check()
    assert pair.ours.P_mat.getType() == "python"
    problem = petsc_bras.LinearProblem(
        form, load, u=(given := fem.Function(space)), petsc_options_prefix="u_", petsc_options=FAST
    )
    assert problem.solve() is given
    assert isinstance(problem, fem_petsc.LinearProblem)


def test_entity_maps():
    domain = domain_of("triangle")
    wall, to_parent = mesh.create_submesh(domain, 1, side := side_of(domain))[:2]
    space, x = fem.functionspace(wall, ("Lagrange", 2)), ufl.SpatialCoordinate(domain)
    measure = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, side, 1))(1)
    Pair(
        mass_form(space, 1, measure),
        ufl.sin(5 * x[1]) * ufl.TestFunction(space) * measure,
        FAST,
        entity_maps=[to_parent],
    ).check()


def test_it_assembles_for_a_penalty_and_for_other_solvers_however_they_are_chosen(shared_folder):
    space, _, form, load = projection(("DG", 1))
    penalty = 0.01 * ufl.jump(ufl.TrialFunction(space)) * ufl.jump(ufl.TestFunction(space)) * ufl.dS
    Pair(form + penalty, load, FAST).check(matrix_free=False)
    (pair := Pair(form, load, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12})).check(matrix_free=False)
    pair.ours.solver.pc.setType("bras")
    pair.check(matrix_free=False)
    assert "a DOLFINx form" in view_of(pair.ours.solver, shared_folder)
    (pair := Pair(form, load, FAST | {"ksp_type": "cg"})).check()
    pair.ours.solver.pc.setType("sor")
    pair.check(matrix_free=False)


def test_a_constant_boundary_value_that_starts_at_zero():
    space, _, form, load = projection(("Lagrange", 2))
    value, dofs = fem.Constant(space.mesh, 0.0), fem.locate_dofs_topological(space, 1, side_of(space.mesh))
    (pair := Pair(form, load, FAST, bcs=[fem.dirichletbc(value, dofs, space)])).check()
    value.value = 5
    pair.check()


def test_the_names_of_options_may_have_a_dash():
    *_, form, load = projection(("Lagrange", 2))
    pair = Pair(form, load, {"-ksp_type": "bras", "-pc_type": "bras", "-ksp_rtol": 1e-12})
    pair.check()
    assert pair.ours.solver.rtol == 1e-12


def test_new_conditions_free_the_old_matrices():
    def count_matrices():
        gc.collect()
        return sum(type(item) is CellMatrix for item in gc.get_objects())

    space, _, form, load = projection(("Lagrange", 2))
    problem = petsc_bras.LinearProblem(form, load, petsc_options_prefix="ours_", petsc_options=FAST)
    counts = []
    for _ in range(6):
        problem.bcs = [condition(space)]
        problem.solve()
        counts.append(count_matrices())
    assert counts[-1] <= counts[2]
