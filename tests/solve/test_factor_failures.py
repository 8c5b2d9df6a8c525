"""A factor that fails, at any stage and on any one rank, must leave all ranks iterating."""

import gc
import re

import numpy as np
import pytest
from reduced_systems import FAST, HYBRID, both, check

from petsc_bras.native.fronts import Fronts
from petsc_bras.precond.factor.multifrontal import MultifrontalFactor

from darcy import Darcy
from helpers import COMM, make_ksp, view_of

pytestmark = [
    pytest.mark.mpi,
    pytest.mark.three_ranks,
    pytest.mark.arrays,
    pytest.mark.filterwarnings("error:petsc-bras"),
]

#: Every function of a switch that allocates much, in the order of their calls.
STAGES = [
    "factor.supervariables._cell_keys",
    "factor.supervariables.reserve",
    "factor.supervariables._adjacency",
    "factor.supervariables.Supervariables.estimate",
    "factor.supervariables.Supervariables.fronts",
    "factor.supervariables.Graph.fronts",
    "factor.analysis.count_factor",
    "factor.supervariables.Supervariables.dofs",
    "factor.multifrontal.Fronts.vectors",
    "factor.multifrontal.Fronts.factorise",
    "direct.noise",
]
if COMM.size > 1:
    STAGES += ["factor.interface.reserve", "factor.dense.add_blocks", "factor.dense._factorise"]


def out_of_memory(*unused, **more):
    raise MemoryError("no room")


def check_iterates(problem, options, folder, reason):
    ksp = make_ksp(problem.operator(), options, pc_bras_factor="always")
    for _ in range(2):
        assert check(ksp, problem) > 3
    assert re.search(f"step: iteration.*; the factor has failed: .*{reason}", view_of(ksp, folder))


@both
@pytest.mark.parametrize("stage", STAGES)
def test_one_rank_runs_out_of_memory(make, options, stage, shared_folder, monkeypatch):
    problem = make()
    for rank in range(COMM.size):
        with monkeypatch.context() as patch:
            if COMM.rank == rank:
                patch.setattr(f"petsc_bras.precond.{stage}", out_of_memory)
            check_iterates(problem, options, shared_folder, f"MemoryError on rank {rank}: no room")


@both
def test_a_failure_keeps_no_reference_to_the_solver(make, options, monkeypatch):
    """Otherwise one rank alone would destroy it later, and PETSc's next collective call could hang."""
    if COMM.rank == 0:
        monkeypatch.setattr(Fronts, "factorise", out_of_memory)
    problem = make()
    ksp = make_ksp(problem.operator(), options, pc_bras_factor="always")
    gc.disable()
    try:
        before = ksp.pc.getRefCount(), ksp.getRefCount()
        check(ksp, problem)
        assert (ksp.pc.getRefCount(), ksp.getRefCount()) == before
    finally:
        gc.enable()


@both
def test_one_rank_meets_a_bad_pivot(make, options, shared_folder, monkeypatch):
    if COMM.rank == COMM.size - 1:
        monkeypatch.setattr(Fronts, "factorise", lambda *unused: None)
    check_iterates(make(), options, shared_folder, "pivot")


@both
def test_the_chosen_package_cannot_take_the_matrix(make, options, shared_folder):
    prefix = "bras_factor_" if options is FAST else "trace_factor_"
    package = "petsc" if COMM.size > 1 else "no_such_package"
    chosen = {prefix + "pc_type": "lu", prefix + "pc_factor_mat_solver_type": package}
    check_iterates(make(), options | chosen, shared_folder, package)


@both
def test_an_inaccurate_factor_is_given_up(make, options, shared_folder, monkeypatch):
    def inaccurate(self, r, y, adjoint=False):
        y += r * np.resize([1, 1e-4], len(r))

    monkeypatch.setattr(MultifrontalFactor, "add", inaccurate)
    check_iterates(make(), options, shared_folder, "too inaccurate")


@pytest.mark.parametrize("factor", ["auto", "always", "never"])
@pytest.mark.parametrize("resistance", [1e-9, 1, 1e9])
@pytest.mark.parametrize("net_source", [1e-3, 1])
def test_a_closed_box_with_a_net_source_is_never_a_success(factor, resistance, net_source):
    rng = np.random.default_rng(0)
    problem = Darcy.grid(9, 7, closed="wesn").fill(resistance * rng.uniform(1, 30, 63))
    sources = rng.standard_normal(63)
    load = np.zeros(problem.size)
    load[problem.field == 1] = sources - sources.mean() + net_source

    operator = problem.operator()
    ksp = make_ksp(operator, HYBRID, pc_bras_factor=factor, trace_ksp_rtol=1e-8, trace_ksp_max_it=300)
    x, b = operator.createVecs()
    b.array[:] = load[slice(*b.getOwnershipRange())]
    for _ in range(2):
        ksp.solve(b, x)
        assert ksp.getConvergedReason() < 0
