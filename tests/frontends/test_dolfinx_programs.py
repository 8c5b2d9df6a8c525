"""Ordinary DOLFINx programs: parts of a mesh, submeshes, point terms, constraints and splits."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import div, dx, inner

import petsc_bras

from dolfinx_cases import FAST, HYBRID, check, check_solves, domain_of, mass_form, problem_of, random_function, side_of
from helpers import COMM, close, dense, summed, view_of, whole

pytestmark = [pytest.mark.dolfinx, pytest.mark.mpi, pytest.mark.filterwarnings("error:petsc-bras")]
CG = FAST | {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}


def marked(domain, name, dim, entities):
    domain.topology.create_connectivity(dim, domain.topology.dim)
    return ufl.Measure(name, domain, subdomain_data=mesh.meshtags(domain, dim, np.sort(entities), 1))(1)


def all_but(space, dim, entities):
    nodes = space.dofmap.index_map
    rest = np.setdiff1d(
        np.arange(nodes.size_local + nodes.num_ghosts), fem.locate_dofs_topological(space, dim, entities)
    )
    return fem.dirichletbc(random_function(space), rest.astype(np.int32))


@pytest.mark.parametrize("options", [FAST, FAST | {"ksp_type": "cg"}], ids=["fast", "cg"])
@pytest.mark.parametrize(("name", "dim"), [("dx", 2), ("ds", 1)])
def test_a_projection_on_marked_cells_or_on_the_boundary(name, dim, options, shared_folder):
    space = fem.functionspace(domain := domain_of("triangle", 6), ("Lagrange", 2))
    domain.geometry.x[:] *= 1e-3
    entities = mesh.locate_entities(domain, 2, lambda x: x[0] < 6e-4) if dim == 2 else side_of(domain)
    form = mass_form(space, 1, marked(domain, name, dim, entities)) + mass_form(space, fem.Constant(domain, 0.0))
    problem = check(form, [all_but(space, dim, entities)], options)
    assert problem.solver.its < 20
    assert "zero rows left out" in view_of(problem.solver, shared_folder)


@pytest.mark.parametrize("ghosts", [True, False])
@pytest.mark.parametrize(("name", "element"), [("dx", ("N1curl", 2)), ("ds", ("Lagrange", 2, (3,)))], ids=str)
def test_a_field_on_a_submesh_under_its_parents_measure(name, element, ghosts):
    domain, dim = domain_of("tetrahedron", 3, ghosts=ghosts), 3 - (name == "ds")
    entities = mesh.locate_entities(domain, 3, lambda x: x[0] < 0.5) if dim == 3 else side_of(domain)
    part, to_parent = mesh.create_submesh(domain, dim, entities)[:2]
    weight = random_function(fem.functionspace(domain, ("Lagrange", 1)))
    form = mass_form(fem.functionspace(part, element), weight, marked(domain, name, dim, entities))
    problem = check(form, entity_maps=[to_parent])
    weight.x.array[:] **= 3
    check_solves(problem)


def test_a_field_on_all_facets():
    (domain := domain_of("triangle")).topology.create_entities(1)
    facets = domain.topology.index_map(1)
    skeleton, to_parent = mesh.create_submesh(domain, 1, np.arange(facets.size_local + facets.num_ghosts, dtype="i"))[
        :2
    ]
    u, v = ufl.TrialFunction(space := fem.functionspace(skeleton, ("DG", 1))), ufl.TestFunction(space)
    form = u * v * ufl.ds(domain) + u("+") * v("+") * ufl.dS(domain)
    assert check(form, entity_maps=[to_parent]).solver.its == 1


def test_a_coefficient_on_a_submesh_with_ranks_that_have_no_cells():
    corners, element = (
        np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]]),
        basix.ufl.element("Q", "quadrilateral", 1, shape=(2,)),
    )
    mine = slice(None if COMM.rank == 0 else 0)

    def stay(comm, parts, types, cells):
        return dolfinx.graph.adjacencylist(np.zeros((len(cells[0]) // 4, 1), np.int32))._cpp_object

    domain = mesh.create_mesh(COMM, np.arange(4)[None][mine], ufl.Mesh(element), corners[mine], stay)
    domain.topology.create_connectivity(1, 2)
    boundary, to_parent = mesh.create_submesh(domain, 1, mesh.exterior_facet_indices(domain.topology))[:2]
    space, weight = fem.functionspace(domain, ("Q", 2)), random_function(fem.functionspace(boundary, ("Lagrange", 1)))
    check(mass_form(space, 1, dx(domain)) + mass_form(space, weight, ufl.ds(domain)), entity_maps=[to_parent])


def test_a_measure_that_leaves_the_submesh_is_refused():
    domain = domain_of("triangle")
    part, to_parent = mesh.create_submesh(domain, 2, mesh.locate_entities(domain, 2, lambda x: x[0] < 0.6))[:2]
    form = fem.form(mass_form(fem.functionspace(part, ("DG", 1)), 1, dx(domain)), entity_maps=[to_parent])
    with pytest.raises(petsc_bras.BrasError, match=r"outside the submesh.*Restrict the measure"):
        petsc_bras.elements_from_form(form)


@pytest.mark.parametrize(("name", "dim", "shape"), [("dP", 0, ()), ("dr", 1, (2,))])
def test_terms_on_vertices_and_edges(name, dim, shape):
    space = fem.functionspace(domain := domain_of("tetrahedron"), ("Lagrange", 2, shape))
    entities, weight = mesh.locate_entities(domain, dim, lambda x: x[0] < 0.6), fem.Constant(domain, 0.3)
    problem = check(mass_form(space) + mass_form(space, weight, marked(domain, name, dim, entities)))
    weight.value = 7
    assert close(check_solves(problem), summed(petsc_bras.elements_from_form(problem.a)), 1e-13)


def oriented_elements():
    variants = {"lagrange_variant": basix.LagrangeVariant.legendre, "dpc_variant": basix.DPCVariant.legendre}
    blocked = basix.ufl.element("S", "quadrilateral", 3, shape=(2,), **variants)
    return blocked, basix.ufl.element("RTCF", "quadrilateral", 2), basix.ufl.element("Q", "quadrilateral", 1)


@pytest.mark.parametrize("nesting", ["blocked", "mixed", "mixed in mixed", "blocked last"])
def test_the_cells_are_dolfinxs_own_for_oriented_elements_in_any_nesting(nesting):
    """Its own mass matrix is not even symmetric unless the blocked element comes first, so that order is the judge."""
    (blocked, oriented, plain), mixed = oriented_elements(), basix.ufl.mixed_element
    element = {"blocked": blocked, "mixed in mixed": mixed([mixed([blocked, oriented]), mixed([plain, oriented])])}
    domain = domain_of("quadrilateral", 3)
    problem = check(mass_form(fem.functionspace(domain, element.get(nesting, mixed([blocked, plain, oriented])))))
    if nesting == "blocked last":
        ours = summed(
            petsc_bras.elements_from_form(mass_form(fem.functionspace(domain, mixed([plain, oriented, blocked]))))
        )
        assert close(np.linalg.eigvalsh(ours), np.linalg.eigvalsh(dense(problem.A)), 1e-12)


def split_problem(form, load, options):
    blocks, loads = ufl.extract_blocks(form), ufl.extract_blocks(load)
    check_solves(problem := problem_of(blocks, options | {"ksp_rtol": 1e-12}, (), loads, kind="nest"))
    return problem


SPLIT = {"ksp_type": "fgmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_1_pc_type": "none"}
SPLIT |= {"fieldsplit_0_ksp_type": "bras", "fieldsplit_0_pc_type": "bras", "fieldsplit_0_ksp_rtol": 1e-12}


@pytest.mark.newest_dolfinx
def test_a_real_block_is_refused_only_where_it_is_used():
    domain = domain_of("triangle")
    spaces = [fem.functionspace(domain, e) for e in (("Lagrange", 2), basix.ufl.real_element("triangle", ()))]
    (u, r), (v, w) = (kind(ufl.MixedFunctionSpace(*spaces)) for kind in (ufl.TrialFunctions, ufl.TestFunctions))
    form, load = (u * v + r * v + u * w) * dx, (ufl.SpatialCoordinate(domain)[0] * v + w) * dx
    split_problem(form, load, SPLIT)
    with pytest.raises(PETSc.Error, match="cannot invert a Real block"):
        split_problem(form, load, HYBRID)


def test_a_multiplier_on_another_mesh_is_split_off():
    domain = domain_of("triangle")
    wall, to_parent = mesh.create_submesh(domain, 1, side := side_of(domain))[:2]
    pair = ufl.MixedFunctionSpace(fem.functionspace(domain, ("Lagrange", 2)), fem.functionspace(wall, ("Lagrange", 1)))
    (u, r), (v, w), on_wall = ufl.TrialFunctions(pair), ufl.TestFunctions(pair), marked(domain, "ds", 1, side)
    form, load = u * v * dx(domain) + (r * v + u * w) * on_wall, v * dx(domain) + 3 * w * on_wall
    blocks, loads, options = ufl.extract_blocks(form), ufl.extract_blocks(load), SPLIT | {"ksp_rtol": 1e-12}
    check_solves(problem_of(blocks, options, (), loads, kind="nest", entity_maps=[to_parent]))


def test_a_split_does_not_inherit_the_facet_terms_of_another(shared_folder):
    domain = domain_of("triangle")
    pair = ufl.MixedFunctionSpace(fem.functionspace(domain, ("RT", 2)), fem.functionspace(domain, ("DG", 1)))
    (s, p), (t, q) = ufl.TrialFunctions(pair), ufl.TestFunctions(pair)
    form = (inner(s, t) + p * div(t) + div(s) * q) * dx - 0.1 * ufl.jump(p) * ufl.jump(q) * ufl.dS
    options = {name: value for name, value in petsc_bras.mixed_poisson_options(2, 2).items() if name != "mat_type"}
    problem = split_problem(form, (inner(ufl.SpatialCoordinate(domain), t) - q) * dx, options)
    assert "they match the operator" in (view := view_of(problem.solver, shared_folder))
    assert "dS terms" not in view


@pytest.mark.newest_dolfinx
@pytest.mark.parametrize("options", [FAST, CG], ids=["fast", "cg"])
def test_periodic_constraints_take_fewer_iterations_than_jacobi(options):
    import dolfinx_mpc

    space = fem.functionspace(domain := mesh.create_unit_square(COMM, 12, 12), ("Lagrange", 2))
    constraint = dolfinx_mpc.MultiPointConstraint(space)
    constraint.create_periodic_constraint_geometrical(
        space, lambda x: x[0] > 1 - 1e-9, lambda x: x - [[1], [0], [0]], []
    )
    constraint.finalize()
    load, counts = ufl.sin(5 * ufl.SpatialCoordinate(domain)[0]) * ufl.TestFunction(space) * dx, []
    for choice in (options, CG | {"pc_type": "jacobi"}):
        problem = dolfinx_mpc.LinearProblem(mass_form(space), load, constraint, bcs=[], petsc_options=choice)
        petsc_bras.attach(problem.A, petsc_bras.elements_from_form(problem.a))
        problem.solve()
        assert close(whole(problem.x), np.linalg.solve(dense(problem.A), whole(problem.b)), 1e-9)
        counts.append(problem.solver.its)
    assert counts[0] < counts[1]
