"""Changes, null spaces, failures and inner solvers: a positive reason is for the system as it is now. Plain arrays."""

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras

from darcy import Darcy, field_errors
from helpers import (
    COMM,
    NEWEST_PETSC,
    SOLVERS,
    Problem,
    allocated,
    close,
    distributed,
    make_ksp,
    random,
    shell,
    solve,
    vector_of,
    whole,
)
from saddle import Saddle

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("error:petsc-bras"),
]
HYBRID = {"ksp_type": "preonly", "pc_type": "bras_hybridization"}
SHALE = 1e17


def flux_in_shale(problem, storage, load):
    """By a dense solve in units of 1."""
    unit = Darcy.grid(5, 4).fill(storage=SHALE * storage)
    return np.linalg.solve(unit.reference()[0], load)[problem.field == 0]


@pytest.mark.parametrize("kind", ["aij", "baij", "dense", "shell"])
def test_a_change_far_below_the_rounding_of_its_row_is_seen(kind):
    problem = Darcy.grid(5, 4).fill(SHALE)
    entries = distributed(problem.reference()[0] - np.diag(problem.field), problem.rows)
    entries = entries if kind == "shell" else entries.convert(kind)
    petsc_bras.attach(operator := shell(entries) if kind == "shell" else entries, problem.elements())
    ksp, load = make_ksp(operator, HYBRID), problem.field * 1.0
    for storage in (1e-19, 1e-18, 3e-18):
        problem.fill(SHALE, storage)
        entries.setDiagonal(vector_of(entries, problem.reference()[0].diagonal()))
        assert close(solve(ksp, load)[problem.field == 0], flux_in_shale(problem, storage, load), 1e-7)


def test_a_tiny_term_that_is_added_to_the_matrix_is_solved_for():
    problem = Darcy.grid(5, 4).fill(SHALE)
    (operator := problem.operator()).axpy(-1e-17, distributed(np.diag(problem.field), problem.rows))
    with pytest.warns(RuntimeWarning, match="disagree"):
        found = solve(make_ksp(operator, HYBRID), load := problem.field * 1.0)
    assert close(found[problem.field == 0], flux_in_shale(problem, 1e-17, load), 1e-7)


@pytest.mark.parametrize("factor", ["never", "always"])
@pytest.mark.parametrize("rotation", [0, 0.5])
@pytest.mark.parametrize("outer", ["preonly", "fgmres"])
def test_a_consistent_singular_system_is_solved_for_its_own_residuals_too(outer, rotation, factor):
    problem = Darcy.grid(5, 4, closed="wesn").fill(np.linspace(1, 4, 20), rotation=rotation)
    (operator := problem.operator()).setNullSpace(problem.null_space(operator))
    matrix, x = problem.reference()[0], np.zeros(problem.size)
    ksp, load = (
        make_ksp(operator, HYBRID, ksp_type=outer, ksp_rtol=1e-13, pc_bras_factor=factor),
        matrix @ random(np.random.default_rng(0), len(x)),
    )
    for _ in range(4 if outer == "preonly" else 1):
        x = x + solve(ksp, load - matrix @ x)
    assert close(x, np.linalg.pinv(matrix, 1e-12) @ load, 1e-11)


def test_an_inconsistent_load_is_no_success():
    problem = Darcy.grid(5, 4, closed="wesn")
    (operator := problem.operator()).setNullSpace(problem.null_space(operator))
    ksp, load = make_ksp(operator, HYBRID), problem.reference()[0] @ random(np.random.default_rng(0), problem.size)
    for excess in (1e-5, 0, 1):
        ksp.solve(vector_of(operator, load + excess * problem.field), operator.createVecRight())
        assert ksp.is_converged == (excess == 0)


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize(
    ("problem", "options"),
    [(Darcy.grid(5, 4), HYBRID | {"trace_ksp_rtol": 1e-11}), (Problem.chain(0), SOLVERS["fast"])],
    ids=["hybrid", "mass"],
)
def test_a_failure_in_any_column_on_any_rank_reaches_the_reason(problem, options, batch):
    if not NEWEST_PETSC and options["ksp_type"] == "preonly":
        pytest.skip("this PETSc raises an error of its own when any PC fails under preonly in KSPMatSolve")
    loads = random(np.random.default_rng(0), problem.size, 3)
    ksp = make_ksp(problem.operator(), options, ksp_matsolve_batch_size=batch)
    b, x = (PETSc.Mat().createDense(((problem.rows, None), (None, 3))).setUp() for _ in range(2))
    for spoilt in (0, None, 1):
        b.getDenseArray()[:] = loads[problem.share(problem.size)]
        if spoilt is not None and COMM.rank == COMM.size - 1:
            b.getDenseArray()[-1, spoilt] = np.nan
        b.assemble()
        ksp.matSolve(b, x)
        assert ksp.is_converged == (spoilt is None)
        if spoilt is None:
            assert close(
                np.vstack(COMM.allgather(x.getDenseArray())), np.linalg.solve(problem.reference()[0], loads), 1e-8
            )


def test_the_trace_solver_starts_from_zero_and_keeps_what_is_set_in_code():
    problem = Darcy.grid(5, 4)
    ksp = make_ksp(problem.operator(), HYBRID, trace_ksp_initial_guess_nonzero=True, trace_ksp_rtol=1e-4)
    solve(ksp, 1e9 * problem.field)
    (traces := ksp.pc.getPythonContext().trace_ksp).setTolerances(rtol=1e-13)
    for rotation, kind in ((0, "cg"), (0.5, "gmres"), (0, "cg")):
        problem.fill(2 + rotation, rotation=rotation)
        ksp.setOperators(problem.operator())
        expected = np.linalg.solve(problem.reference()[0], load := 1e-9 * problem.field)
        assert (field_errors(solve(ksp, load), expected, problem.field) < 1e-11).all()
        assert (traces.rtol, traces.getType()) == (1e-13, kind)
        assert ksp.pc.getPythonContext().trace_ksp == traces
    traces.pc.setType("redundant")
    assert close(solve(ksp, load), expected, 1e-11)
    assert traces.its <= 3


def test_the_inner_solver_of_bras_schur_outlasts_new_blocks():
    system = Saddle("definite")
    system.check_solves(ksp := system.ksp())
    context = ksp.pc.getFieldSplitSubKSP()[1].pc.getPythonContext()
    context.inner().setType("jacobi")
    petsc_bras.attach(system.blocks[0], system.problem.elements())
    system.check_solves(ksp)
    assert context.inner().getType() == "jacobi"


DERIVED = {
    "copy": lambda matrix: (matrix.copy(), False),
    "transpose": lambda matrix: (matrix.transpose(PETSc.Mat()), True),
    "virtual": lambda matrix: (PETSc.Mat().createTranspose(matrix), True),
    "twice": lambda matrix: (PETSc.Mat().createTranspose(matrix.transpose(PETSc.Mat())), False),
}


@pytest.mark.parametrize("kind", DERIVED)
def test_the_elements_are_found_behind_derived_operators(kind):
    for problem, options in ((Darcy.grid(4, 3).fill(rotation=0.5), HYBRID), (Problem.chain(0), SOLVERS["element"])):
        (operator, transposed), matrix = DERIVED[kind](problem.operator()), problem.reference()[0]
        load = random(np.random.default_rng(0), problem.size)
        assert close(
            solve(make_ksp(operator, options), load), np.linalg.solve(matrix.T if transposed else matrix, load), 1e-6
        )


@pytest.mark.parametrize("name", SOLVERS)
def test_an_explicit_transpose(name):
    problem = Problem.chain(0)
    ksp = make_ksp(operator := problem.operator(), SOLVERS[name], ksp_use_explicittranspose=True)
    for _ in range(1 + NEWEST_PETSC):  # an older one cannot solve so twice, with any PC
        ksp.solveTranspose(vector_of(operator, load := np.ones(92)), x := operator.createVecRight())
        assert close(whole(x), np.linalg.solve(problem.reference()[0].T, load), 1e-9)


@pytest.mark.parametrize("kind", ["transpose", "baij", "dense", "nest"])
def test_memory_stays_flat_over_set_ups_that_convert_a_block(kind):
    """On several ranks, petsc4py puts off the end of an object that was not destroyed."""
    problem, columns = Problem.chain(0, cells=100), 150
    coupling = random(np.random.default_rng(0), problem.size, columns)
    mine = len(range(columns)[problem.share(columns)])
    mass, a01, a10 = (
        problem.operator(),
        distributed(coupling, problem.rows, mine),
        distributed(coupling.T, mine, problem.rows),
    )
    made = {"transpose": lambda: PETSc.Mat().createTranspose(a01), "nest": lambda: PETSc.Mat().createNest([[a10]])}
    nest = PETSc.Mat().createNest([[mass, a01], [made.get(kind, lambda: a10.convert(kind))(), None]])
    options = {"ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    options |= {"fieldsplit_ksp_type": "preonly", "fieldsplit_0_pc_type": "bras", "fieldsplit_1_pc_type": "bras_schur"}
    ksp, used = make_ksp(nest, options, fieldsplit_1_schur_pc_type="jacobi"), []
    ksp.pc.setFieldSplitIS(*zip("01", nest.getNestISs()[0], strict=True))
    for _ in range(16):
        mass.scale(1.1)
        nest.assemble()
        solve(ksp, np.ones(problem.size + columns))
        used.append(COMM.allreduce(allocated()))
    assert min(used[-3:]) - max(used[2:5]) < 2.5  # megabytes, of which a copy takes half a one
