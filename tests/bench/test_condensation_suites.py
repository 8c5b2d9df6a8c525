"""The benchmarks of static condensation and of growth, at tiny sizes."""

import firedrake as fd
import numpy as np
import pytest

from petsc_bras.bench import campaign, many_solves, repeats
from petsc_bras.bench.benchmark import growth, newton, report, suites
from petsc_bras.bench.problems import condensable, meshes
from petsc_bras.bench.runs import FAST, Run

from helpers import COMM


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    for name in ("OUR_SECONDS", "PEER_SECONDS"):
        monkeypatch.setattr(many_solves, name, 0)
    monkeypatch.setattr(repeats.SETTINGS, "repeats", 1)


def measured(suite, text, dofs, folder):
    case = next(case for case in suites.cases([suite], (), quick=False, dofs=dofs) if text in case.name)
    campaign.run([case], folder)
    return campaign.load([case], folder, [COMM.size])[0]


class Scripted:
    """A solver whose first and later solves take the given seconds."""

    def __init__(self, label, first, later, converges=True):
        self.label = label
        self.seconds = (first, later)
        self.converges = converges
        self.limits = []

    def first(self, limit):
        self.limits.append(limit)
        return self.seconds[0]

    def again(self):
        return self.seconds[1]

    def has_converged(self):
        return self.converges

    def finish(self):
        return Run(self.label, 1, converged=self.converges)


def test_only_peers_that_might_win_are_repeated(monkeypatch):
    monkeypatch.setattr(repeats.SETTINGS, "repeats", 2)
    timings = [(FAST, 1, 0.01), ("factor", 3, 0.02), ("failed", 0.1, 0, False), ("quick", 2, 0.5), ("slow", 9, 2)]
    solvers = {timing[0]: Scripted(*timing) for timing in timings}
    runs = {run.solver: run for run in many_solves.compare(solvers, (1, 1000))}
    assert [len(solver.limits) for solver in solvers.values()] == [2, 2, 1, 2, 1]
    assert solvers["slow"].limits == [2]
    assert runs["slow"].extra["solves_done"] == 2
    assert runs["slow"].samples["total 1000"] == [9 + 999 * 2]


def test_the_hdg_system_is_poissons_equation():
    mesh = meshes.unit_mesh(2, 8, perturb=meshes.PERTURBATION)
    system = condensable.hdg(mesh, 1)
    x, y = fd.SpatialCoordinate(mesh)
    exact = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
    solution = fd.Function(system.space)
    load = fd.inner(2 * fd.pi**2 * exact, fd.TestFunctions(system.space)[1]) * fd.dx
    fd.solve(system.form == load, solution, solver_parameters=newton.WHOLE_FACTORS["MUMPS (AMF)"])
    assert fd.errornorm(exact, solution.subfunctions[1]) < 0.02


@pytest.mark.mpi
def test_every_solver_of_a_nonsymmetric_step_reaches_the_true_residual(shared_folder):
    record = measured("condensation", "transport-Lagrange-2-2", 400, shared_folder)
    assert len(record["runs"]) == 4
    assert max(run["true_residual"] for run in record["runs"]) <= 2e-8
    assert "Static condensation, over the best stock solver: transport" in report.report([record])


def test_the_newton_loops_end_in_the_same_state(tmp_path, monkeypatch):
    monkeypatch.setattr(newton, "TIME_STEPS", 3)
    record = measured("newton", "Burgers", 400, tmp_path)
    runs = campaign.runs_of(record)
    norms = [run["extra"]["final_norm"] for run in runs.values()]
    assert np.ptp(norms) < 1e-6 * norms[0]
    assert runs["MUMPS, lag 30"]["extra"]["linear_iterations"] > runs["MUMPS"]["extra"]["linear_iterations"]
    assert "| Burgers, 2D Lagrange 2 " in report.report([record])


def test_a_factor_is_measured_under_each_limit(monkeypatch):
    monkeypatch.setattr(growth, "MOST_SOLVES", 2)
    problem = {"system": "mass", "family": "Lagrange", "dim": 2, "degree": 2, "dofs": 400}
    record = growth.factor_memory_case(**problem)
    runs = campaign.runs_of(record)
    assert runs["always"]["extra"]["factorised"]
    assert not runs["never"]["extra"]["factorised"]
    record |= {"problem": {"suite": "factor-memory"} | problem, "environment": {"ranks": 1}}
    assert report.report([record]).count("| mass, 2D Lagrange 2 ") == 1 + len(growth.LIMITS)
