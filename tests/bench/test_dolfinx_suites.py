"""The benchmarks of stiff systems and of heat loops in DOLFINx, at tiny sizes."""

import math

import numpy as np
import pytest

from petsc_bras.bench import campaign, many_solves, repeats, replays, results
from petsc_bras.bench.benchmark import dolfinx_solvers, loops_report, totals_report
from petsc_bras.bench.problems import dolfinx as problems
from petsc_bras.bench.runs import FAST

from helpers import COMM, command, dense

pytestmark = pytest.mark.dolfinx


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    for name, value in (("OUR_SECONDS", 0), ("PEER_SECONDS", 0), ("REPEATS", 1)):
        monkeypatch.setattr(many_solves, name, value)
    monkeypatch.setattr(repeats.SETTINGS, "repeats", 1)
    monkeypatch.setattr(dolfinx_solvers, "HEAT_STEPS", 10)


def measured(name, folder):
    (case,) = (case.with_dofs(400) for case in dolfinx_solvers.cases() if case.name.startswith(name))
    campaign.run([case], folder)
    return campaign.load([case], folder, [COMM.size])[0]


@pytest.mark.mpi
def test_every_solver_of_a_stiff_step_reaches_the_true_residual(shared_folder, monkeypatch):
    monkeypatch.setattr(dolfinx_solvers, "limit_iterations", lambda *_: None)
    record = measured("stiff-step-Lagrange-2-2", shared_folder)
    runs = campaign.runs_of(record)
    assert {FAST, "BoomerAMG", "GAMG", "ICC"} < set(runs)
    assert max(run["true_residual"] for run in runs.values()) <= 2e-8
    assert "| 2D Lagrange 2, step " in "".join(totals_report.sections([record]))


@pytest.mark.mpi
def test_the_heat_loop_is_backward_euler_and_does_not_settle():
    space = problems.stiff_space("Lagrange", 2, problems.unit_mesh(2, 6, COMM))
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    loop = problems.heat_loop(space, 1e3, 20, direct)
    states = np.linalg.solve(dense(loop.matrix), np.hstack(COMM.allgather(np.array(loop.loads))).T).T
    assert np.linalg.norm(states[-1] - states[-2]) > 1e-3 * np.linalg.norm(states[-1])

    # After long steps, the far side is as hot as if all of the source lay at its centre in a rod.
    heat = problems.SOURCE_HEIGHT * math.pi / problems.BUMP_DECAY
    x = np.concatenate(COMM.allgather(space.tabulate_dof_coordinates()[: len(loop.loads[0]), 0]))
    assert states[0, x > 0.999].mean() == pytest.approx(heat / 2, rel=0.05)
    assert replays.replay(loop, dolfinx_solvers.OURS).residual <= 2e-8


def test_a_heat_loop_is_reported(tmp_path):
    record = measured("heat-Lagrange-2-2-100-", tmp_path)
    assert all(run["converged"] for run in record["runs"])
    assert "| 2D Lagrange 2, dt = 100 h^2 " in "".join(loops_report.sections([record]))


def test_a_profile_takes_petsc_options_and_keeps_no_result(tmp_path, capfd):
    words = "--suite", "stiff", "--case", "step-Lagrange-2-2", "--dofs", 400, "--results", tmp_path
    command("benchmark_dolfinx", *words, "--repeats", 1)
    (path,) = tmp_path.glob("*.json")
    assert campaign.runs_of(results.read(path))[FAST]["converged"]
    path.unlink()

    with pytest.raises(ValueError, match="takes no PETSc options"):
        command("benchmark_dolfinx", *words, "-pc_bras_factor", "always")
    command("benchmark_dolfinx", *words, "--profile", "-pc_bras_factor", "always")
    output = capfd.readouterr().out
    assert f"{FAST}: 1 iterations" in output
    assert "ksp_bras.py" in output
    assert list(tmp_path.iterdir()) == []
