"""The DOLFINx front end, against the matrices that DOLFINx assembles and dense solves."""

import runpy
import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from ufl import div, ds, dx, inner

import petsc_bras
from petsc_bras.bench import campaign
from petsc_bras.bench.benchmark import dolfinx as benchmark
from petsc_bras.bench.benchmark import whole_calls

from dolfinx_cases import (
    FAST,
    HYBRID,
    check,
    check_solves,
    condition,
    domain_of,
    mass_form,
    problem_of,
    random_function,
    side_of,
)
from helpers import COMM, ROOT, applied, close, snippets, succeed, summed, view_of

pytestmark = [pytest.mark.dolfinx, pytest.mark.filterwarnings("error:petsc-bras")]
mpi = pytest.mark.mpi
SCHUR = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-12,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0_pc_type": "bras",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "bras_schur",
}


@mpi
@pytest.mark.parametrize(
    ("cell", "element", "more"),
    [
        ("triangle", ("Lagrange", 4), {"order": 2}),
        ("triangle", ("Lagrange", 2, (2,)), {"ghosts": False}),
        ("triangle", ("BDM", 3), {}),
        ("tetrahedron", ("N1curl", 2), {"order": 2}),
        ("tetrahedron", ("RT", 2), {"ghosts": False}),
        ("quadrilateral", ("RTCF", 2), {}),
        ("hexahedron", ("NCE", 2), {}),
    ],
    ids=str,
)
def test_spaces(cell, element, more):
    space = fem.functionspace(domain_of(cell, **more), element)
    assert check(mass_form(space), [condition(space)]).solver.its < 80


@mpi
def test_a_discontinuous_space_takes_one_step():
    assert check(mass_form(fem.functionspace(domain_of("triangle"), ("DG", 2))), options=FAST).solver.its == 1


@mpi
def test_a_mixed_element_with_conditions_on_subspaces():
    parts = [("Lagrange", 2, {"shape": (2,)}), ("N1curl", 3, {}), ("DG", 1, {})]
    element = basix.ufl.mixed_element([basix.ufl.element(name, "triangle", p, **more) for name, p, more in parts])
    space = fem.functionspace(domain_of("triangle"), element)
    check(mass_form(space), [condition(space, 0), condition(space, 1)])


@mpi
@pytest.mark.parametrize("ghosts", [True, False])
def test_marked_cells_and_facets_with_coefficients_that_change(ghosts):
    space = fem.functionspace(domain := domain_of("triangle", ghosts=ghosts), ("RT", 2))
    weight, constant = random_function(fem.functionspace(domain, ("Lagrange", 1))), fem.Constant(domain, 2.0)
    cells = mesh.meshtags(domain, 2, mesh.locate_entities(domain, 2, lambda x: x[1] < 0.6), 7)
    facets = mesh.meshtags(domain, 1, side_of(domain), 3)
    terms = (1, dx), (weight, dx(7, subdomain_data=cells)), (constant * weight, ds(3, subdomain_data=facets))
    problem = check(sum(mass_form(space, *term) for term in terms))
    weight.x.array[:] **= 6
    check_solves(problem)
    constant.value = 30
    check_solves(problem)
    domain.geometry.x[:, 0] *= 2
    check_solves(problem)


@mpi
@pytest.mark.parametrize(("cell", "element"), [("triangle", ("RT", 2)), ("tetrahedron", ("Lagrange", 2))], ids=str)
def test_interior_facet_terms_are_folded(cell, element, shared_folder):
    space = fem.functionspace(domain := domain_of(cell), element)
    weight, n = random_function(fem.functionspace(domain, ("DG", 0))), ufl.FacetNormal(domain)("+")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    across = inner(u("+"), n) * inner(v("-"), n) if u.ufl_shape else u("+") * v("-")
    form = mass_form(space) + 0.01 * (ufl.avg(weight) * across + ufl.avg(weight * inner(u, v))) * ufl.dS
    assert "folded in exactly" in view_of((problem := check(form, [condition(space)])).solver, shared_folder)
    weight.x.array[:] **= 3
    assert close(check_solves(problem), summed(petsc_bras.elements_from_form(form, problem.bcs)), 1e-13)


@mpi
def test_a_projection_on_a_small_domain_with_large_boundary_values():
    space = fem.functionspace(domain := domain_of("triangle", 8), ("Lagrange", 2))
    domain.geometry.x[:] *= 1e-5
    problem = problem_of(mass_form(space), FAST | {"ksp_rtol": 1e-8}, [condition(space)])
    assert check_solves(problem).diagonal().min() < 1e-10


def darcy(kind, options, facets=lambda sigma, u, tau, v, n: 0):
    domain, elements = domain_of("triangle"), [basix.ufl.element(n, "triangle", p) for n, p in (("BDM", 2), ("DG", 1))]
    if kind == "mixed":
        bcs = [condition(space := fem.functionspace(domain, basix.ufl.mixed_element(elements)), 0)]
    else:
        space = ufl.MixedFunctionSpace(*(fem.functionspace(domain, element) for element in elements))
        bcs = [condition(space.ufl_sub_space(0))]
    (sigma, u), (tau, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    form = (inner(sigma, tau) + inner(u, div(tau)) + inner(div(sigma), v)) * dx
    form += facets(sigma, u, tau, v, ufl.FacetNormal(domain))
    load = (inner(ufl.SpatialCoordinate(domain), tau) + v) * dx
    if kind == "mixed":
        return problem_of(form, options, bcs, load)
    return problem_of(ufl.extract_blocks(form), options, bcs, ufl.extract_blocks(load), kind=kind)


@mpi
@pytest.mark.parametrize("kind", ["mixed", "mpi", "nest"])
def test_hybridization(kind):
    check_solves(problem := darcy(kind, HYBRID))
    assert problem.solver.pc.getPythonContext().trace_ksp.rtol == 1e-12


@mpi
@pytest.mark.parametrize(("kind", "penalty"), [("mixed", 0), ("mpi", 0), ("nest", 1)])
def test_hybridization_with_facet_terms(kind, penalty, shared_folder):
    def facets(sigma, u, tau, v, n):
        return (0.1 * ufl.jump(v * sigma, n) - penalty * ufl.jump(u) * ufl.jump(v)) * ufl.dS

    check_solves(problem := darcy(kind, HYBRID, facets))
    assert ("leave a remainder" if penalty else "folded in exactly") in view_of(problem.solver, shared_folder)


@mpi
@pytest.mark.parametrize(("kind", "inner"), [("mpi", "redundant"), ("nest", "redundant"), ("nest", "hypre")])
def test_bras_schur(kind, inner, shared_folder):
    problem = darcy(kind, {})
    maps = [form.function_spaces[0].dofmap.index_map for form in problem.L]
    first = problem.A.getOwnershipRange()[0] + np.array([0, maps[0].size_local])
    splits = [PETSc.IS().createStride(nodes.size_local, start, 1) for nodes, start in zip(maps, first, strict=True)]
    for name, value in (SCHUR | {"fieldsplit_1_schur_pc_type": inner}).items():
        PETSc.Options("test_")[name] = value
    problem.solver.setFromOptions()
    problem.solver.pc.setFieldSplitIS(*zip("01", splits, strict=True))
    check_solves(problem)
    assert problem.solver.its < 25 + 10 * (inner == "hypre")
    assert "BRAS with weights" in (view := view_of(problem.solver, shared_folder))
    assert f"type: {inner}" in view


@mpi
@pytest.mark.parametrize("option", ["trace_pc_type", "trace_coarse_pc_type"])
def test_boomeramg_on_the_traces(option, shared_folder):
    check_solves(problem := darcy("mixed", HYBRID | {option: "hypre", "pc_bras_factor": "never"}))
    assert "BoomerAMG" in view_of(problem.solver, shared_folder)


@pytest.mark.parametrize("prefix", ["trace_", "trace_coarse_", "trace_factor_", "bras_factor_"])
def test_cholmod_wherever_a_factor_can_be_chosen(prefix, shared_folder):
    options = {f"{prefix}pc_type": "cholesky", f"{prefix}pc_factor_mat_solver_type": "cholmod"}
    options["pc_bras_factor"] = "always" if "factor" in prefix else "never"
    form = mass_form(fem.functionspace(domain_of("triangle"), ("Lagrange", 3)))
    check_solves(problem := darcy("mixed", HYBRID | options) if "trace" in prefix else problem_of(form, FAST | options))
    assert "factorization: cholmod" in view_of(problem.solver, shared_folder)


@mpi
@pytest.mark.parametrize(("cell", "element"), [("hexahedron", ("Q", 3)), ("quadrilateral", ("Q", 3, (2,)))], ids=str)
def test_tensor_storage(cell, element, shared_folder):
    space = fem.functionspace(domain_of(cell), element)
    problem = check(mass_form(space), [condition(space)], FAST | {"pc_bras_storage": "tensor"})
    assert problem.solver.its < 25
    assert "X: tensor" in view_of(problem.solver, shared_folder)
    form, inverses = mass_form(fem.functionspace(domain_of(cell, bend=0), element)), []
    for storage in ("tensor", "aij"):
        check_solves(problem := problem_of(form, FAST | {"ksp_type": "cg", "pc_bras_storage": storage}))
        inverses.append(applied(problem.solver.pc.apply, problem.A))
    assert close(*inverses, 1e-11)


@mpi
def test_auto_keeps_element_storage_at_high_degree(shared_folder):
    space = fem.functionspace(domain_of("quadrilateral", 3), ("Q", 5))
    assert "storage: element (auto" in view_of(check(mass_form(space)).solver, shared_folder)


@mpi
def test_refusals():
    space, other = (fem.functionspace(domain, ("DG", p)) for domain in [domain_of("triangle")] for p in (1, 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    for form, bcs, message in (
        (ufl.TrialFunction(other) * v * dx, (), "needs the same test and trial space"),
        (v * dx, (), "needs a bilinear UFL form"),
        (u * v * dx, [3], "takes DirichletBC conditions only"),
    ):
        with pytest.raises(petsc_bras.BrasError, match=message):
            petsc_bras.elements_from_form(form, bcs)
    with pytest.raises(PETSc.Error, match=r"(?s)near \(.*singular or not finite"):
        problem_of(mass_form(space, fem.Constant(space.mesh, 0.0)), FAST).solve()
    with pytest.raises(PETSc.Error, match="not quadrilaterals or hexahedra"):
        problem_of(u * v * dx, FAST | {"pc_bras_storage": "tensor"}).solve()
    with pytest.raises(PETSc.Error, match=r"petsc_bras.attach\(problem.A"):
        fem_petsc.LinearProblem(u * v * dx, v * dx, petsc_options_prefix="bare_", petsc_options=FAST).solve()


@mpi
def test_the_manuals_snippets_run():
    """They check their own answers."""
    names = {}
    for code in snippets((ROOT / "docs/dolfinx.md").read_text(), "python"):
        exec(code, names)
    assert names["problem"].solver.is_converged


@mpi
@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/releases/*/with_dolfinx.py")), ids=lambda p: p.parent.name)
def test_programs_of_earlier_releases(path):
    assert runpy.run_path(str(path))["found"].lambda_min == pytest.approx(1, abs=1e-3)


@mpi
def test_the_benchmark(shared_folder):
    campaign.run(cases := benchmark.cases(400)[::12], shared_folder)
    campaign.check_converged(records := campaign.load(cases, shared_folder, [COMM.size]))
    assert "| 2D Lagrange 2 " in (text := "".join(whole_calls.sections(records)))
    assert "| 2D RT 2 " in text


def test_the_example():
    assert "iterations, error" in succeed(sys.executable, "examples/dolfinx_mass.py", ranks=2)


def test_importing_the_package_does_not_import_dolfinx():
    program = "import sys; del sys.argv[0]; import petsc_bras; print({'dolfinx', 'ufl'} & {*sys.modules})"
    assert succeed(sys.executable, "-c", program, "program").strip() == "set()"
