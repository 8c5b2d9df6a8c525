"""When data are renewed, and when not, in every type. Plain arrays; test_stateful.py mixes all this at random."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import petsc_bras

from helpers import (
    COMM,
    SCALAR,
    SOLVERS,
    Problem,
    applied,
    close,
    dense,
    distributed,
    events,
    make_ksp,
    random,
    shell,
    solve,
    spectrum,
    view_of,
)
from saddle import Saddle

pytestmark = [pytest.mark.mpi, pytest.mark.arrays, pytest.mark.filterwarnings("error::RuntimeWarning")]
FAST, RHS = SOLVERS["fast"], random(np.random.default_rng(0), 92)


def assert_solves(ksp, array):
    assert close(solve(ksp, RHS), np.linalg.solve(array, RHS), 1e-8)


def renew(problem, matrix):
    distributed(problem.reference()[0], problem.rows).copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)


@pytest.mark.parametrize("entry", [(9, 9), (11, 11), (9, 50), (5, 6)], ids=["shared", "interior", "new", "constrained"])
def test_an_operator_that_is_not_the_cells_is_solved_with_one_warning(entry, shared_folder):
    problem = Problem.chain(0, constrained=(5,))
    problem.matrices[-1] = np.eye(5) - (1 - 1e-9) * np.outer(*[[0, 0, 0.6, 0.8, 0]] * 2)  # must not excuse the others
    mass = problem.reference()[0]
    mass[entry] += 1e-4
    ksp, rhs = make_ksp(operator := problem.operator(mass), FAST), mass @ RHS
    with pytest.warns(RuntimeWarning, match="disagree with the operator.*assemble the matrix again") as caught:
        for factor in (1, 2, 4):
            assert np.linalg.norm(factor * mass @ solve(ksp, rhs) - rhs) <= 1.1e-11 * np.linalg.norm(rhs)
            operator.scale(2)
    assert len(caught) == 1
    assert "by its own product" in view_of(ksp, shared_folder)


@pytest.mark.parametrize("remedy", ["assemble", "attach"])
def test_the_warnings_remedies_bring_back_the_cells(remedy):
    problem = Problem.chain(0)
    ksp = make_ksp(operator := problem.operator(2 * problem.reference()[0]), FAST)
    with pytest.raises(PETSc.Error):  # the filter makes it an error, on every rank
        solve(ksp, RHS)
    problem.matrices *= 2
    operator.assemble() if remedy == "assemble" else petsc_bras.attach(operator, problem.elements())
    assert_solves(ksp, problem.reference()[0])
    assert ksp.getPythonContext().solver.cells_match_operator


@pytest.mark.parametrize("storage", ["auto", "element", "aij"])
@pytest.mark.parametrize("kind", ["shell", "nest", "nest of a shell"])
@pytest.mark.parametrize("separate", [False, True])
def test_x_and_the_bounds_follow_a_change_that_petsc_is_not_told_of(kind, storage, separate):
    problem = Problem.chain(0)
    entries = distributed(problem.reference()[0], problem.rows)
    amat = shell(entries) if "shell" in kind else entries
    amat = PETSc.Mat().createNest([[amat]]) if "nest" in kind else amat
    pmat = problem.operator() if separate else amat
    petsc_bras.attach(pmat, problem.elements())
    options = {"ksp_bras_method": "chebyshev", "ksp_bras_condense": False, "pc_bras_storage": storage}
    assert_solves(ksp := make_ksp(amat, FAST | options, pmat), problem.reference()[0])
    for attach in (False, True):
        problem.matrices[attach::2] *= np.linspace(1, 30, 15)[:, None, None]
        renew(problem, entries)
        if attach:
            petsc_bras.attach(pmat, problem.elements())
        mass, inverse = problem.reference()
        assert_solves(ksp, mass)
        solver = ksp.getPythonContext().solver
        assert solver.cells_match_operator
        assert 0.999 < solver.bounds[1] / spectrum(mass, inverse)[-1] < 1.03
        assert close(applied(ksp.pc.apply, entries), inverse, 1e-6)


def test_fixed_steps_follow_a_shell_without_any_residual():
    problem = Problem.chain(0)
    petsc_bras.attach(amat := shell(entries := problem.operator()), problem.elements())
    ksp = make_ksp(amat, FAST, ksp_bras_method="chebyshev", ksp_norm_type="none", ksp_max_it=4)
    first = solve(ksp, RHS)
    entries.scale(4)
    problem.matrices *= 4
    assert close(4 * solve(ksp, RHS), first, 1e-6)


@pytest.mark.parametrize("name", ["aij", "element"])
def test_the_pc_follows_a_new_record(name):
    pc = make_ksp(operator := Problem.chain(0).operator(), SOLVERS[name]).pc
    pc.setUp()
    petsc_bras.attach(operator, (other := Problem.chain(1)).elements())
    assert close(applied(pc.apply, operator), other.reference()[1], 1e-6)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_kept_matrix_is_neither_set_up_nor_probed_while_its_arrays_move_on(name):
    problem = Problem.chain(0, constrained=(5,))
    mass = problem.reference()[0]
    assert_solves(ksp := make_ksp(operator := problem.operator(), SOLVERS[name]), mass)
    problem.matrices[:] = np.nan
    before = events("BRASSetUp"), events("MatMult")
    ksp.setOperators(operator)
    assert_solves(ksp, mass)
    assert name != "fast" or events("MatMult") == before[1]
    operator.assemble()
    assert_solves(ksp, mass)
    assert events("BRASSetUp") == before[0]


def test_an_unchanged_shell_costs_one_product_a_solve():
    problem = Problem.chain(0)
    petsc_bras.attach(amat := shell(problem.operator()), problem.elements())
    solve(ksp := make_ksp(amat, FAST), RHS)
    before = amat.getPythonContext().products
    assert_solves(ksp, problem.reference()[0])
    assert amat.getPythonContext().products == before + 1


@pytest.mark.parametrize("name", SOLVERS)
def test_a_reused_preconditioner_stays_until_it_is_released(name):
    problem = Problem.chain(0)
    solve(ksp := make_ksp(operator := problem.operator(), SOLVERS[name], ksp_reuse_preconditioner=True), RHS)
    before = events("BRASSetUp")
    problem.matrices[::2] *= 3
    renew(problem, operator)
    assert_solves(ksp, problem.reference()[0])
    assert events("BRASSetUp") == before
    ksp.pc.setReusePreconditioner(False)
    assert_solves(ksp, problem.reference()[0])
    assert events("BRASSetUp") == before + 1


def test_bras_schur_is_set_up_for_new_entries_only_and_not_when_reused():
    system = Saddle("definite")
    system.check_solves(ksp := system.ksp())
    second = ksp.pc.getFieldSplitSubKSP()[1].pc

    def set_ups():
        before = events("BRASSchurSetUp"), events("BRASSetUp")
        system.matrix.assemble()
        system.check_solves(ksp)
        return events("BRASSchurSetUp") - before[0], events("BRASSetUp") - before[1]

    assert set_ups() == (0, 0)
    second.setReusePreconditioner(True)
    system.blocks[3].scale(2)
    system.a11 *= 2
    assert set_ups() == (0, 0)
    second.setReusePreconditioner(False)
    assert set_ups() == (1, 0)
    system.check_schur(ksp, system.inverse)
    petsc_bras.attach(system.blocks[0], (other := Problem.chain(1, cells=12, constrained=(4,))).elements())
    system.check_schur(ksp, other.reference()[1])


@pytest.mark.skipif(COMM.size > 1 or np.dtype(SCALAR).kind == "c", reason="pyamg is serial and real")
def test_pyamg_follows_a_block_of_a_nest_unless_reused():
    block = Problem.chain(0).operator()
    pc = make_ksp(PETSc.Mat().createNest([[block]]), {"pc_type": "pyamg"}).pc
    first = applied(pc.apply, block)
    for reuse, factor in ((True, 1), (False, 4)):
        pc.setReusePreconditioner(reuse)
        block.scale(2)
        assert close(factor * applied(pc.apply, block), first, 1e-12)


def test_lsamgdd_works_again_with_the_factor_that_its_error_asks_for():
    problem = Problem.chain(0)
    petsc_bras.attach_factor(operator := problem.operator(), petsc_bras.mass_factor(problem.elements()))
    assert_solves(ksp := make_ksp(operator, {"ksp_type": "cg", "pc_type": "lsamgdd"}), problem.reference()[0])
    before = events("LSAMGDDSetUp")
    operator.assemble()
    solve(ksp, RHS)
    assert events("LSAMGDDSetUp") == before
    operator.scale(2)
    problem.matrices *= 2
    for _ in range(3):
        with pytest.raises(PETSc.Error, match="Attach a new factor"):
            solve(ksp, RHS)
    petsc_bras.attach_factor(operator, petsc_bras.mass_factor(problem.elements()))
    assert_solves(ksp, problem.reference()[0])


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("fault", ["no elements", "wrong size", "bad cell", "bad option"])
def test_after_an_error_its_remedy_works(name, fault):
    problem = Problem.chain(0)
    mass, good = problem.reference()[0], problem.matrices.copy()
    ksp = make_ksp(operator := distributed(mass, problem.rows), SOLVERS[name])
    options = PETSc.Options(ksp.getOptionsPrefix())
    if fault != "no elements":
        petsc_bras.attach(operator, (Problem.chain(0, cells=5) if fault == "wrong size" else problem).elements())
    problem.matrices[-1, 0, 0] *= -1 if fault == "bad cell" else 1
    options["pc_bras_weights"] = "heavy" if fault == "bad option" else "diagonal"
    for _ in range(3):
        with pytest.raises(PETSc.Error) as caught:
            ksp.setFromOptions()
            solve(ksp, RHS)
        assert isinstance(caught.value.__cause__, petsc_bras.BrasError)
    problem.matrices[:], options["pc_bras_weights"] = good, "diagonal"
    if fault in ("no elements", "wrong size"):
        petsc_bras.attach(operator, problem.elements())
    ksp.setFromOptions()
    assert_solves(ksp, mass)


def test_after_an_error_under_fieldsplit_its_remedy_works():
    system = Saddle()
    system.blocks[0].compose("petsc_bras_elements", None)
    ksp = system.ksp(fieldsplit_0_pc_type="jacobi")
    for _ in range(3):
        with pytest.raises(PETSc.Error, match="no usable element matrices"):
            system.check_solves(ksp)
    petsc_bras.attach(system.blocks[0], system.problem.elements())
    system.check_solves(ksp)


@pytest.mark.parametrize("owner", ["matrix", "user"])
def test_a_record_outlives_its_communicator_and_its_indices(owner):
    problem, comm = Problem.chain(0, constrained=(5,)), MPI.COMM_WORLD.Dup()
    matrix, mine = PETSc.Mat().createAIJ(3, comm=comm), problem.share(30)
    lgmap, fixed = np.arange(92, dtype=PETSc.IntType), np.array([5], PETSc.IntType)
    given = {"lgmap": lgmap, "constrained": fixed, "comm": matrix.comm if owner == "matrix" else comm}
    elements = petsc_bras.elements_from_arrays(problem.matrices[mine], problem.dofs[mine], problem.rows, **given)
    matrix.destroy()
    comm.Free()
    lgmap[:] = fixed[:] = 0
    assert close(dense(petsc_bras.inverse_matrix(elements)), problem.reference()[1], 1e-12)
