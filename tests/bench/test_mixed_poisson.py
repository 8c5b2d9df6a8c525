"""Mixed Poisson in Firedrake, by options alone."""

import firedrake as fd
import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.bench.problems.mixed_poisson import mixed_form, mixed_space, mixed_system
from petsc_bras.bench.timing import Bench

from helpers import close, dense

pytestmark = pytest.mark.mpi
#: The whole of what the manual says to type.
PLAIN = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0_pc_type": "bras",
    "fieldsplit_1_pc_type": "bras_schur",
    "fieldsplit_1_schur_pc_type": "gamg",
}
MINRES = PLAIN | {
    "ksp_type": "minres",
    "pc_fieldsplit_schur_fact_type": "diag",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_1_ksp_type": "preonly",
}
TIGHT = {"ksp_rtol": 1e-11, "ksp_max_it": 500}


def solved(form, load, options, **more):
    solution = fd.Function(form.arguments()[0].function_space())
    if options is not None:
        options = options | TIGHT
    fd.solve(form == load, solution, solver_parameters=options, **more)
    return solution


def source(space, field=1):
    x = fd.SpatialCoordinate(space.mesh()[0] if hasattr(space.mesh(), "meshes") else space.mesh())
    return fd.cos(fd.pi * x[0]) * fd.TestFunctions(space)[field] * fd.dx(degree=6)


@pytest.mark.parametrize(
    ("family", "degree", "dim", "n", "orders"),
    [("BDM", 1, 2, 8, (2, 1)), ("RT", 2, 2, 6, (2, 2)), ("BDM", 1, 3, 3, (2, 1))],
)
def test_a_manufactured_solution_converges_at_the_right_order(family, degree, dim, n, orders):
    errors = []
    for mesh in (unit_mesh(dim, n), unit_mesh(dim, 2 * n)):
        space = mixed_space(mesh, family, degree)
        exact = np.prod([fd.sin(fd.pi * x) for x in fd.SpatialCoordinate(mesh)])
        load = -dim * fd.pi**2 * exact * fd.TestFunctions(space)[1] * fd.dx(degree=6)
        options = petsc_bras.mixed_poisson_options(degree, dim, matfree=True)
        sigma, u = solved(mixed_form(space), load, options).subfunctions
        errors.append(
            [fd.assemble(fd.inner(e, e) * fd.dx(degree=6)) ** 0.5 for e in (sigma - fd.grad(exact), u - exact)]
        )
    assert np.log2(np.divide(*errors)) == pytest.approx(orders, abs=0.2)


@pytest.mark.parametrize(("degree", "variant"), [(1, "triangular"), (2, "triangular"), (1, "hybrid"), (2, "bras")])
def test_iterations_grow_by_under_a_quarter_over_sixteen_times_the_dofs(degree, variant):
    options = petsc_bras.mixed_poisson_options(degree, 2, variant=variant) | {"ksp_rtol": 1e-8}
    benches = (
        Bench(mixed_system(unit_mesh(2, n * (5 - degree), perturb=0.15), "BDM", degree), prefix="growth_")
        for n in (8, 32)
    )
    small, large = (bench.run(variant, options, once=True) for bench in benches)
    assert large.converged
    assert large.iterations < 1.25 * small.iterations


@pytest.mark.parametrize(
    ("options", "mat_type"), [(PLAIN | {"ksp_type": "fgmres"}, "aij"), (MINRES, "matfree")], ids=["plain", "minres"]
)
def test_flux_conditions_and_a_changing_permeability(options, mat_type):
    mesh = unit_mesh(2, 6, perturb=0.15)
    space = mixed_space(mesh, "BDM", 1)
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    form = mixed_form(space, permeability)
    bc = fd.DirichletBC(space.sub(0), fd.Constant((1.0, 0.5)), (1, 3))
    found = fd.Function(space)
    problem = fd.LinearVariationalProblem(form, source(space), found, bcs=bc)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options | TIGHT | {"mat_type": mat_type})
    counts = []
    for value in (1, 1e3):
        permeability.assign(value)
        found.zero()
        solver.solve()
        counts.append(solver.snes.ksp.its)
        expected = solved(form, source(space), None, bcs=bc)
        assert fd.errornorm(expected, found) < 1e-7 * fd.norm(expected)
    assert counts[1] <= counts[0] + 5  # a stale Schur complement would be out by a factor of 1000


@pytest.mark.parametrize("mat_type", ["aij", "nest", "matfree"])
@pytest.mark.parametrize("name", ["minres", "tuned"])
def test_pure_neumann(name, mat_type):
    space = mixed_space(unit_mesh(2, 8, perturb=0.15), "RT", 2)
    null = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=space.comm)])
    options = (MINRES if name == "minres" else petsc_bras.mixed_poisson_options(2, 2)) | {"mat_type": mat_type}
    bc = fd.DirichletBC(space.sub(0), fd.Constant((0.0, 0.0)), "on_boundary")
    sigma, _ = solved(
        mixed_form(space), source(space), options, bcs=bc, nullspace=null, transpose_nullspace=null
    ).subfunctions
    x = fd.SpatialCoordinate(sigma.function_space().mesh())[0]
    assert fd.errornorm(fd.as_vector([fd.sin(fd.pi * x) / fd.pi, 0]), sigma) < 2e-3


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
def test_the_fields_in_the_other_order(mat_type):
    mesh = unit_mesh(2, 6, perturb=0.15)
    space = fd.FunctionSpace(mesh, "DG", 0) * fd.FunctionSpace(mesh, "BDM", 1)
    u, sigma = fd.TrialFunctions(space)
    v, tau = fd.TestFunctions(space)
    form = (fd.inner(sigma, tau) + u * fd.div(tau) + fd.div(sigma) * v) * fd.dx
    options = MINRES | {"mat_type": mat_type}
    found = solved(form, source(space, 0), options | {"pc_fieldsplit_0_fields": 1, "pc_fieldsplit_1_fields": 0})
    assert fd.errornorm(solved(form, source(space, 0), None), found) < 1e-8
    with pytest.raises(PETSc.Error, match="BRAS belongs on the mass block"):
        solved(form, source(space, 0), options)


@pytest.mark.parametrize("inverse", ["bras", "diagonal"])
def test_matrix_free_blocks_give_the_same_schur_complement_and_the_mass_block_is_never_assembled(inverse, monkeypatch):
    space = mixed_space(unit_mesh(2, 6, perturb=0.15), "BDM", 1)
    bc = fd.DirichletBC(space.sub(0), fd.Constant((1.0, 0.5)), (1, 3))
    matrices = []
    assembled = []
    assemble = fd.assemble

    def recording_assemble(form, **more):
        assembled.append(form)
        return assemble(form, **more)

    monkeypatch.setattr(fd, "assemble", recording_assemble)
    for mat_type in ("nest", "matfree"):
        problem = fd.LinearVariationalProblem(mixed_form(space), source(space), fd.Function(space), bcs=bc)
        options = MINRES | {"mat_type": mat_type, "fieldsplit_1_pc_bras_schur_inverse": inverse}
        solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
        for _ in range(2):
            problem.u.zero()
            solver.solve()
        inner = solver.snes.ksp.pc.getFieldSplitSubKSP()[1].pc.getPythonContext().inner()
        matrices.append(dense(inner.getOperators()[1]))
    shapes = [tuple(argument.function_space().dim() for argument in form.arguments()) for form in assembled]
    assert close(*matrices, 1e-13)
    assert shapes == [(240, 72), (72, 240)]
