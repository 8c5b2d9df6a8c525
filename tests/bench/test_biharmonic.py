"""The biharmonic system in Firedrake. The reference counts are those of a plain SciPy implementation of the method."""

import firedrake as fd
import numpy as np
import pytest
from petsc4py import PETSc

from petsc_bras.bench.problems import biharmonic
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.bench.timing import Bench

from helpers import COMM, assert_same

pytestmark = pytest.mark.mpi


def bench_for(degree, n, perturb=0.0):
    return Bench(
        biharmonic.biharmonic_system(unit_mesh(2, n, quadrilateral=True, perturb=perturb), degree), prefix="biharmonic_"
    )


@pytest.mark.parametrize(("label", "mat_type"), [("diagonal", "nest"), ("bras", "aij"), ("tuned", "nest")])
def test_the_solution_is_that_of_a_direct_solve(label, mat_type):
    bench = bench_for(2, 12, perturb=0.15)
    bench.run("direct", biharmonic.MUMPS, once=True)
    expected = bench.solution.copy(deepcopy=True)
    run = bench.compare(
        {label: biharmonic.named(label) | {"mat_type": mat_type}}, once=True, inspect=biharmonic.count_cycles
    )[0]
    assert run.converged
    assert (run.extra["v_cycles"] == run.iterations) == (label == "tuned")
    assert fd.errornorm(expected, bench.solution) < 1e-7 * fd.norm(expected)


@pytest.mark.parametrize(("degree", "n", "counts"), [(1, 32, (38, 14)), (2, 16, (31, 12)), (3, 12, (30, 12))])
def test_outer_counts_with_exact_block_solves(degree, n, counts):
    bench = bench_for(degree, n)
    for inverse, expected in zip(("diagonal", "bras"), counts, strict=True):
        exact = {"fieldsplit_0_ksp_type": "preonly", "fieldsplit_0_pc_type": "lu", "fieldsplit_1_schur_pc_type": "lu"}
        run = bench.run(inverse, biharmonic.solver(inverse) | exact, once=True)
        assert run.converged
        assert abs(run.iterations - expected) <= max(1, 0.05 * expected)


@pytest.mark.parametrize(
    ("degree", "n", "inverse", "expected"),
    [(1, 64, "diagonal", 23), (1, 64, "bras", 25), (3, 21, "diagonal", 19), (3, 21, "bras", 12)],
)
def test_cg_counts_on_the_schur_complement(degree, n, inverse, expected):
    with bench_for(degree, n).solver(biharmonic.solver(inverse)) as outer:
        outer.setUp()
        outer.setUpOnBlocks()
        ksp = outer.pc.getFieldSplitSubKSP()[1].pc.getPythonContext().inner().getKSP()
        ksp.setTolerances(rtol=1e-8, max_it=200)
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:] = np.random.default_rng(COMM.rank).standard_normal(b.getLocalSize())
        ksp.solve(b, x)
        assert ksp.is_converged
        assert abs(ksp.its - expected) <= (0.15 if COMM.size == 1 else 0.4) * expected


def test_one_option_is_enough_under_bras_schur_and_the_factor_is_checked():
    mesh = unit_mesh(2, 10, quadrilateral=True)
    space = biharmonic.field_space(mesh, 1) * biharmonic.field_space(mesh, 1)
    scale = fd.Constant(1.0)
    zeta, chi = fd.TrialFunctions(space)
    gamma, eta = fd.TestFunctions(space)
    form = (
        gamma * zeta + fd.dot(fd.grad(chi), fd.grad(gamma)) + scale * fd.dot(fd.grad(zeta), fd.grad(eta)) - eta * chi
    ) * fd.dx
    bcs = [fd.DirichletBC(space.sub(k), 0, 1) for k in (0, 1)]
    load = eta * fd.dx
    options = {name: value for name, value in biharmonic.solver("bras").items() if "_schur_ksp_" not in name}
    options["fieldsplit_1_schur_pc_type"] = "lsamgdd"
    expected = fd.Function(space)
    fd.solve(form == load, expected, bcs=bcs)
    found = fd.Function(space)
    fd.solve(form == load, found, bcs=bcs, solver_parameters=options)
    assert fd.errornorm(expected, found) < 1e-7 * fd.norm(expected)
    scale.assign(2)
    with pytest.raises(PETSc.Error, match=r"A10 must be A01\^T"):
        fd.solve(form == load, found.zero(), bcs=bcs, solver_parameters=options)


def test_lsamgdd_takes_a_zero_block_with_dirichlet_rows():
    mesh = unit_mesh(2, 10, quadrilateral=True)
    space = biharmonic.field_space(mesh, 1) * biharmonic.field_space(mesh, 1)
    zeta, chi = fd.TrialFunctions(space)
    gamma, eta = fd.TestFunctions(space)
    bcs = fd.DirichletBC(space.sub(1), 0, "on_boundary")
    load = eta * fd.dx
    options = {name: value for name, value in biharmonic.solver("bras").items() if "_schur_ksp_" not in name}
    options |= {"fieldsplit_1_schur_pc_type": "lsamgdd", "mat_type": "aij"}
    sign = fd.Constant(1.0)
    form = (sign * gamma * zeta + fd.dot(fd.grad(chi), fd.grad(gamma)) + fd.dot(fd.grad(zeta), fd.grad(eta))) * fd.dx
    for value in (1, -1):
        sign.assign(value)
        expected = fd.Function(space)
        fd.solve(form == load, expected, bcs=bcs)
        found = fd.Function(space)
        fd.solve(form == load, found, bcs=bcs, solver_parameters=options)
        assert_same(found, expected, 1e-7)
