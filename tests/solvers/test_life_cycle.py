"""Many solvers in one run."""

import gc
import weakref

import firedrake as fd
import pytest

from petsc_bras.bench import memory
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.core.numbering import Numbering

from cases import mass
from helpers import COMM, SOLVERS, allocated

pytestmark = pytest.mark.mpi


def one_round(space, options, explicit):
    load = fd.Cofunction(space.dual()).assign(1)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(mass(space), load, fd.Function(space)), solver_parameters=options
    )
    solver.solve()
    if explicit:
        solver.snes.destroy()


def numberings():
    return sum(type(item).__base__ is Numbering for item in gc.get_objects())


def test_ninety_rounds_leave_memory_flat_whenever_each_rank_collects():
    space, sets, used = fd.FunctionSpace(unit_mesh(2, 24), "CG", 2), list(SOLVERS.values()), []
    memory.release(COMM)
    alive = numberings()
    gc.disable()
    try:
        for number in range(90):
            one_round(space, sets[number % 3] | {"mat_type": "matfree"}, explicit=number % 2)
            if number % (7 + 4 * COMM.rank) == 0:
                gc.collect(1)
            if number in (29, 89):
                memory.release(COMM)
                used.append(allocated())
    finally:
        gc.enable()
    assert numberings() == alive
    assert used[1] - used[0] < 4  # megabytes; 60 leaked solvers would hold over 8 on each of 3 ranks


@pytest.mark.parametrize("options", SOLVERS.values(), ids=list(SOLVERS))
def test_no_mesh_stays_alive(options):
    mesh = unit_mesh(2, 4)
    topology = weakref.ref(mesh.topology)
    one_round(fd.FunctionSpace(mesh, "CG", 2), options, explicit=False)
    del mesh
    for _ in range(2):
        memory.release(COMM)
    assert topology() is None
