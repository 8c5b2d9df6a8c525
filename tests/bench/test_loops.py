"""The benchmark of real time loops, at tiny sizes."""

import functools

import numpy as np
import pytest
import scipy.linalg

from petsc_bras.bench import campaign, replays, results
from petsc_bras.bench.benchmark import loops
from petsc_bras.bench.benchmark.ratios import FAST

from helpers import COMM, command, dense

SOLVES = 40


@functools.cache
def recording_of(scheme, family="Lagrange"):
    return loops.record_case(scheme, "smooth", family, 2, 2, 500, SOLVES)


def solutions_of(recording):
    """Return the dense matrix, and a column with the solution for each load."""
    matrix = dense(recording.matrix)
    loads = np.hstack(COMM.allgather(np.array(recording.loads)))
    return matrix, scipy.linalg.solve(matrix, loads.T)


@pytest.mark.mpi
def test_the_mixed_loop_conserves_energy_as_it_moves():
    recording = recording_of("mixed", "RT")
    matrix, states = solutions_of(recording)
    assert np.allclose(matrix, matrix.T)

    # The flux's block is positive and the pressure's negative, so these signs leave the two mass matrices.
    signs = np.sign(matrix.diagonal())
    energies = np.einsum("ik,ij,jk->k", states, signs[:, None] * matrix, states, optimize=True)
    assert energies == pytest.approx(energies[0], rel=1e-8)
    assert np.linalg.norm(states[:, -1] - states[:, 0]) > 0.1 * np.linalg.norm(states[:, 0])


@pytest.mark.parametrize(("scheme", "family"), [("transport", "Lagrange"), ("heat", "Lagrange"), ("waves", "RT")])
def test_the_loops_are_stable_and_a_guess_helps(scheme, family):
    recording = recording_of(scheme, family)
    norms = np.linalg.norm(recording.loads, axis=1)
    assert norms[-1] < 3 * norms[:10].max()

    solvers = loops.solvers_for(recording)
    plain, guessing = (replays.replay(recording, solvers[label]) for label in ("ICC", "Fischer 3"))
    assert guessing.converged
    assert guessing.residual <= replays.RTOL
    assert sum(guessing.iterations) < sum(plain.iterations)


@pytest.mark.mpi
@pytest.mark.parametrize(("scheme", "family"), [("transport", "Lagrange"), ("mixed", "RT")])
@pytest.mark.parametrize("factor", ["always", "never"])
def test_a_replay_tells_whether_we_factorised(scheme, family, factor):
    recording = recording_of(scheme, family)
    done = replays.replay(recording, loops.solvers_for(recording)[FAST] | {"pc_bras_factor": factor}, limit=0)
    assert done.converged
    assert done.factorised == (factor == "always")
    assert len(done.times) == SOLVES


def test_a_slow_peer_stops_and_an_inaccurate_one_fails():
    recording = recording_of("transport", "Lagrange")
    icc = loops.solvers_for(recording)["ICC"]
    assert len(replays.replay(recording, icc, limit=0).times) == 2
    assert len(replays.replay(recording, loops.solvers_for(recording)["MUMPS"]).times) == replays.FEWEST_SOLVES
    assert replays.replay(recording, icc | {"ksp_rtol": 1e-4}).reason == "TRUE_RESIDUAL_TOO_LARGE"


def test_the_command_runs_one_case_and_reports_it(tmp_path, capfd):
    words = "--suite", "loops", "--dofs", 500, "--ranks", 1, "--results", tmp_path
    with pytest.raises(ValueError, match="--dofs needs --suite, and no --quick"):
        command("benchmark", *words, "--quick")
    with pytest.raises(ValueError, match="is in none of loops-transport"):
        command("benchmark", *words, "--case", "advection")
    words += ("--case", "transport-smooth-Lagrange-2-3-500")
    command("benchmark", *words, "--plot")
    assert (tmp_path / "loops.png").exists()

    (path,) = tmp_path.glob("*.json")
    record = results.read(path)
    for label, run in campaign.runs_of(record).items():
        run["samples"] |= {"total 300": [{FAST: 2.0, "Fischer 1": 5.0}.get(label, 9.0)]}
    results.write(path, record, COMM)
    capfd.readouterr()
    command("benchmark", *words, "--report-only")
    (row,) = (line for line in capfd.readouterr().out.splitlines() if line.startswith("| transport, 2D Lagrange 3"))
    cells = [cell.strip() for cell in row.split("|")]
    assert cells[3:5] == ["2", "~9"]
    assert cells[8:10] == ["Fischer 1", "2.5"]
