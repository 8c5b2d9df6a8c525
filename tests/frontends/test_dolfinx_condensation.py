"""bras_condensation in DOLFINx: traces on a mesh of facets, and Newton's method."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from ufl import div, dot, grad, inner

import petsc_bras

from dolfinx_cases import HYBRID, check_solves, domain_of, random_function, side_of
from helpers import close, dense, events, summed, view_of, whole

pytestmark = [pytest.mark.mpi, pytest.mark.dolfinx, pytest.mark.filterwarnings("error:petsc-bras")]
CONDENSE = {"ksp_type": "preonly", "pc_type": "bras_condensation", "condensed_ksp_rtol": 1e-12}


class Skeleton:
    """A mesh, the submesh of some of its facets, and the measure of all its cells' boundaries."""

    def __init__(self, cell, *, ghosts=False, inner_only=False):
        self.domain = domain = domain_of(cell, ghosts=ghosts)
        dim = domain.topology.dim
        domain.topology.create_connectivity(dim - 1, dim)
        facet_map = domain.topology.index_map(dim - 1)
        facets = np.arange(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
        if inner_only:
            for axis, end in np.ndindex(dim, 2):
                side = mesh.locate_entities(domain, dim - 1, lambda x, axis=axis, end=end: np.isclose(x[axis], end))
                facets = np.setdiff1d(facets, side)
        self.facets, self.to_parent = mesh.create_submesh(domain, dim - 1, facets)[:2]

        per_cell = len(domain.topology.connectivity(dim, dim - 1).links(0))
        sides = np.indices((domain.topology.index_map(dim).size_local, per_cell)).reshape(2, -1).T
        self.around = ufl.Measure("ds", domain, subdomain_data=[(1, sides.astype(np.int32).ravel())])(1)
        self.dx = ufl.dx(domain)
        self.normal = ufl.FacetNormal(domain)

    def spaces(self, degree, *elements):
        self.traces = fem.functionspace(self.facets, ("DG", degree))
        pair = ufl.MixedFunctionSpace(*(fem.functionspace(self.domain, element) for element in elements), self.traces)
        return ufl.TrialFunctions(pair), ufl.TestFunctions(pair)

    def condition(self):
        dim = self.facets.topology.dim
        self.facets.topology.create_connectivity(dim, dim)
        side = self.to_parent.sub_topology_to_topology(side_of(self.domain), inverse=True)
        return fem.dirichletbc(random_function(self.traces), fem.locate_dofs_topological(self.traces, dim, side))

    def problem(self, kind, form, tests, bcs, options):
        loads = [ufl.ZeroBaseForm((test,)) for test in tests]
        loads[-2] = (1 + ufl.SpatialCoordinate(self.domain)[0]) * tests[-2] * self.dx
        return kind(
            ufl.extract_blocks(form),
            loads,
            bcs=bcs,
            petsc_options_prefix="hdg_",
            petsc_options=options,
            entity_maps=[self.to_parent],
        )

    def check(self, form, tests, bcs, **more):
        """The cells must sum to the assembled matrix, and both kinds of problem must solve it."""
        assembled = self.problem(fem_petsc.LinearProblem, form, tests, bcs, CONDENSE | more)
        elements = petsc_bras.elements_from_form(assembled.a, bcs)
        petsc_bras.attach(assembled.A, elements)
        matrix = check_solves(assembled)
        assert close(summed(elements), matrix, 1e-12)

        ours = self.problem(petsc_bras.LinearProblem, form, tests, bcs, CONDENSE | more)
        ours.solve()
        assert close(whole(ours.x), whole(assembled.x), 1e-8)
        return ours


def primal_hdg(skeleton):
    (u, trace), (v, test) = trials_and_tests = skeleton.spaces(2, ("DG", 2))
    normal = skeleton.normal
    penalty = 64 / ufl.CellDiameter(skeleton.domain)
    jump = u - trace
    boundary = penalty * jump * (v - test) - jump * dot(grad(v), normal) - dot(grad(u), normal) * (v - test)
    return inner(grad(u), grad(v)) * skeleton.dx + boundary * skeleton.around, trials_and_tests[1]


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_two_field_hdg_gets_two_levels_without_assembly(cell, shared_folder):
    skeleton = Skeleton(cell)
    problem = skeleton.check(*primal_hdg(skeleton), [skeleton.condition()], pc_bras_factor="never")
    view = view_of(problem.solver, shared_folder)
    assert problem.A.getType() == "python"
    assert "on one constant a cell" in view
    assert " symmetric condensed system" in view


def test_hybridization_names_condensation_for_hdg():
    skeleton = Skeleton("triangle")
    problem = skeleton.problem(petsc_bras.LinearProblem, *primal_hdg(skeleton), [skeleton.condition()], HYBRID)
    with pytest.raises(PETSc.Error, match="bras_condensation"):
        problem.solve()


def test_a_hybridised_mixed_method_with_traces_on_the_inner_facets_alone(shared_folder):
    skeleton = Skeleton("triangle", ghosts=True, inner_only=True)
    broken = basix.ufl.element("RT", "triangle", 2, discontinuous=True)
    (flux, u, trace), tests = skeleton.spaces(1, broken, ("DG", 1))
    w, v, test = tests
    form = (inner(flux, w) - u * div(w) + div(flux) * v) * skeleton.dx
    jumps = trace("+") * ufl.jump(w, skeleton.normal) + ufl.jump(flux, skeleton.normal) * test("-")
    form += jumps * ufl.dS(skeleton.domain)
    problem = skeleton.check(form, tests, [])
    assert "folded in exactly" in view_of(problem.solver, shared_folder)


def test_a_term_over_the_mesh_of_the_facets():
    skeleton = Skeleton("triangle", ghosts=True)
    (u, trace), (v, test) = trials_and_tests = skeleton.spaces(1, ("DG", 1))
    blocks = [
        [u * v * skeleton.dx, 0.01 * trace * v * skeleton.around],
        [0.02 * u * test * skeleton.around, trace * test * ufl.dx(skeleton.facets)],
    ]
    compiled = fem.form(blocks, entity_maps=[skeleton.to_parent])
    matrix = fem_petsc.assemble_matrix(compiled)
    matrix.assemble()
    assert len(trials_and_tests[0]) == len(compiled)
    assert close(summed(petsc_bras.elements_from_form(compiled)), dense(matrix), 1e-13)


def test_newtons_method_on_cahn_hilliard_steps_reuses_a_factor():
    domain = domain_of("triangle", 12)
    element = basix.ufl.element("Lagrange", "triangle", 3)
    space = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    state = fem.Function(space)
    before = fem.Function(space)
    c, mu = ufl.split(state)
    q, v = ufl.TestFunctions(space)
    residual = ((c - before[0]) * q + 1e-4 * inner(grad(mu), grad(q))) * ufl.dx
    residual += ((mu - c**3 + c) * v - 1e-2 * inner(grad(c), grad(v))) * ufl.dx

    results = []
    factorisations = events("BRASFactorise")
    steps = 0
    for options in ({"ksp_type": "preonly", "pc_type": "redundant"}, CONDENSE):
        problem = fem_petsc.NonlinearProblem(
            residual, state, petsc_options_prefix="newton_", petsc_options=options | {"snes_rtol": 1e-11}
        )
        petsc_bras.attach(problem.A, petsc_bras.elements_from_form(problem.J))
        state.x.array[:] = 0
        state.sub(0).interpolate(lambda x: 0.5 * np.cos(np.pi * x[0]))
        for _ in range(3):
            before.x.array[:] = state.x.array
            problem.solve()
            assert problem.solver.is_converged
            steps += problem.solver.its * (options is CONDENSE)
        results.append(whole(state.x.petsc_vec))

    assert close(*results, 1e-8)
    assert events("BRASFactorise") - factorisations < steps
