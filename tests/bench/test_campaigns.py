"""The commands that keep a results folder: the reproduction, the benchmark and the scaling studies."""

import csv
import dataclasses
import functools
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from petsc4py import PETSc

from petsc_bras.bench import blocks, campaign, many_solves, paper, repeats, results, tables
from petsc_bras.bench.benchmark import beside_ngsolve, totals
from petsc_bras.bench.benchmark import mass as benchmark_mass
from petsc_bras.bench.benchmark import report as benchmark_report
from petsc_bras.bench.benchmark import suites as benchmark_suites
from petsc_bras.bench.calls import Caller
from petsc_bras.bench.problems import biharmonic, mass, meshes, mixed_poisson
from petsc_bras.bench.reproduction import cases, measure, report
from petsc_bras.bench.scaling import model
from petsc_bras.bench.timing import Bench

import msh
from helpers import COMM, ROOT, command


@pytest.fixture(autouse=True)
def short_repeats(monkeypatch):
    monkeypatch.setattr(repeats, "SHORT_SECONDS", 0)
    with PETSc.Log.Stage("campaigns"):  # in which no error of another test has left an event open
        yield


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("row", paper.table("schur_table"), ids=lambda row: "{dim}d-p{degree}".format(**row))
def test_the_schur_table(row, monkeypatch):
    monkeypatch.setattr(measure, "SPECTRAL_DOFS", 1500 if row["dim"] == 2 else 3000)
    values = measure.schur_case(row["dim"], row["degree"])["values"]
    for name in ("diag", "bras"):
        assert values[f"kappa_schur_{name}"] == pytest.approx(row[f"kappa_schur_{name}"], rel=0.1)
        assert values[f"kappa_schur_{name}"] <= values[f"kappa_mass_{name}"]


def test_a_killed_reproduction_resumes_with_nothing_lost(tmp_path):
    words = "--only", "mixed-poisson", "--quick", "--part", "1/4", "--results", str(tmp_path)
    with subprocess.Popen([sys.executable, "scripts/reproduce.py", *words], cwd=ROOT, env=os.environ) as process:
        while process.poll() is None and not any(tmp_path.glob("*.json")):
            time.sleep(0.01)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.json")}
    command("reproduce", *words)
    assert 0 < len(kept) < len(list(tmp_path.glob("*.json"))) == 2
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_the_report_flags_what_differs_from_the_paper(tmp_path):
    everything = cases.cases(("mass", "stretch", "biharmonic"), quick=True)
    wanted = (
        {"family": "RT", "dim": 2, "degree": 1},
        {"degree": 1, "stretch": 1},
        {"degree": 1, "stretch": 3},
        {"degree": 1, "dofs": 500},
    )
    chosen = [next(case for case in everything if case.arguments.items() >= some.items()) for some in wanted]
    campaign.run(chosen, tmp_path)
    records = campaign.load(chosen, tmp_path, [1])
    records[0]["values"]["kappa_bras"] = 1.5
    report.write(records, len(everything), tmp_path)
    untimed = [row for row in rows_of(tmp_path / "comparison.csv") if "speed_up" not in row["quantity"]]
    assert len(untimed) == 10
    assert [row["quantity"] for row in untimed if row["flagged"] == "True"] == ["kappa_bras"]
    assert "**1.5 (1.3) !**" in (tmp_path / "report.md").read_text()
    assert len(list(tmp_path.glob("*.png"))) == 4
    (row,) = rows_of(tmp_path / "mass.csv")
    assert int(row["cg_its_bras"]) <= int(row["chebyshev_its_bras"]) <= int(row["fixed_point_its_bras"])


def test_the_papers_mixed_poisson_takes_the_better_threshold(monkeypatch):
    def iterations(*thresholds):
        monkeypatch.setattr(blocks, "PAPER_THRESHOLDS", thresholds)
        return blocks.mixed_poisson_case(2, 2, 10_000, ("bras",), as_in_paper=True)["runs"][0]["iterations"]

    assert iterations(0.25, 0.15) == iterations(0.15) < iterations(0.25)


def test_no_solver_of_the_reproduction_starts_from_earlier_solutions():
    """Those that do would need pc_bras_history 0 to give the paper's counts."""
    named = {"mixed-poisson": mixed_poisson.solvers(2, 2).get, "biharmonic": biharmonic.named}
    types = set()
    for case in cases.cases(named, quick=True):
        for label in case.arguments["solvers"]:
            options = named[case.suite](label)
            types |= {value for name, value in options.items() if name.endswith("ksp_type")}
            types.add(options["pc_type"])
    assert "minres" in types
    assert types.isdisjoint({"bras", "bras_hybridization"})


def test_the_benchmark_on_a_mesh_file(tmp_path, capfd):
    mesh = tmp_path / "a | b.msh"
    mesh.write_bytes(msh.contents(*msh.SQUARE))
    words = "--suite", "mesh", "--mesh", mesh, "--results", tmp_path, "--ranks", 1
    with pytest.raises(ValueError, match="holds no results"):
        command("benchmark", *words, "--report-only")
    command("benchmark", *words)
    assert capfd.readouterr().out.count("\n| a \\| b.msh RT 2 ") == 2


def test_the_manuals_figures_come_from_the_published_results(tmp_path):
    published = ROOT / "docs/results/figures"
    shutil.copytree(ROOT / "docs/results/data", tmp_path, dirs_exist_ok=True)
    command("benchmark", "--report-only", "--plot", "--results", tmp_path)
    assert {path.name for path in tmp_path.glob("*.png")} == {path.name for path in published.glob("*.png")} != set()


def test_the_benchmarks_speed_up_is_over_the_fastest_peer_that_converged():
    record = benchmark_mass.mass_case("RT", 1, ("ICC", "SSOR", "Jacobi"), dofs=300)
    for run, seconds in zip(record["runs"], (2.0, 9.0, 1.0, 7.0), strict=True):
        run |= {"samples": {"iteration": [seconds, seconds, 9.0]}, "converged": run["solver"] != "SSOR"}
    text = benchmark_report.report(
        [record | {"problem": {"suite": "paper", "family": "RT", "dim": 2, "degree": 1}, "environment": {"ranks": 1}}]
    )
    assert "3.5 (1 to 3.5)" in text


@pytest.mark.mpi
def test_whole_calls_are_timed_five_times_in_turn_at_equal_residuals():
    record = benchmark_mass.loop_case("Lagrange", 2, 2, 400, ("ICC", "Cholesky", "MUMPS"))
    assert len(record["runs"]) == (4 if COMM.size == 1 else 3)
    for run in record["runs"]:
        counts = {kind: len(times) for kind, times in run["samples"].items()}
        assert counts == {"first": 1 if run["solver"] in mass.FACTORS else 5, "repeated": 5, "iteration": 5}
        assert run["converged"]
        assert run["true_residual"] <= 1e-10


def test_each_timed_solve_has_an_unrelated_load():
    loads = []

    def keep_load(ksp, step, norm):
        if step == 0:
            loads.append(ksp.getRhs().array_r.copy())

    mesh = meshes.unit_mesh(2, 8)
    caller = Caller(lambda: mass.projection(mesh, "Lagrange", 2), mass.SOLVERS["ICC"])
    caller.first()
    caller.ksp.setMonitor(keep_load)
    bench = Bench(mass.mass_system(mesh, "Lagrange", 2))
    with bench.solver(mass.SOLVERS["ICC"]) as ksp:
        ksp.setMonitor(keep_load)
        for _ in range(20):
            bench.solve(ksp)
    for _ in range(20):
        caller.again()
        caller.iteration()
    assert np.linalg.matrix_rank(loads) == 60


@pytest.mark.parametrize(("seconds", "count"), [(0.1, 5), (3, 3), (100, 2)])
def test_repeats_are_taken_in_turn_and_slow_ones_end_early(seconds, count):
    order = []

    def timer(label):
        order.append(label)
        return seconds

    samples = repeats.interleaved({label: functools.partial(timer, label) for label in "ab"})
    assert "".join(order) == "ab" * count
    assert samples == dict.fromkeys("ab", [seconds] * count)


def test_whole_calls_of_block_solvers_reach_equal_residuals():
    solvers = "selfp-full", "triangular", "hybridization", "bras_hybridization"
    record = blocks.mixed_calls_case("BDM", 1, 2, 1500, solvers)
    assert tuple(run["solver"] for run in record["runs"] if 1e-10 < run["true_residual"] <= 1e-8) == solvers


def test_total_times_are_compared_with_the_best_peer_for_each_count(monkeypatch):
    for name, value in (("OUR_SECONDS", 0), ("PEER_SECONDS", 0), ("SLOW_SECONDS", np.inf), ("REPEATS", 1)):
        monkeypatch.setattr(many_solves, name, value)
    record = totals.totals_case("mass", "Lagrange", 2, "square", 6)
    assert [run["solver"] for run in record["runs"]] == ["BRAS fast", "ICC", "Cholesky", "MUMPS", "CHOLMOD"]
    for run, (first, rest) in zip(record["runs"], ((1, 1), (2, 9), (60, 3), (999, 9), (999, 9)), strict=True):
        del run["samples"]["repeated"]
        times = [times[0] for times in run["samples"].values()]
        assert run["true_residual"] <= 1e-10
        assert times == sorted(set(times))
        assert run["extra"]["solves_done"] > 5
        run["samples"] = {name: [first + rest * (int(name.split()[1]) - 1)] for name in run["samples"]}
    problem = {"suite": "totals", "system": "mass", "shape": "square", "family": "Lagrange", "degree": 2}
    text = benchmark_report.report([record | {"problem": problem, "environment": {"ranks": 1}}])
    row = next(line for line in text.splitlines() if line.startswith("| square Lagrange 2 ")).split("|")
    assert [cell.strip() for cell in row[4:8]] == ["2", "4.9", "3.06", "ICC, Cholesky, Cholesky"]
    for run in record["runs"][1:]:
        run["converged"] = False
    assert "4.9" not in benchmark_report.report([record | {"problem": problem, "environment": {"ranks": 1}}])


@pytest.mark.mpi
def test_mixed_totals_have_a_kept_factor_of_the_whole_system(monkeypatch):
    for name, value in (("OUR_SECONDS", 0), ("PEER_SECONDS", 0), ("REPEATS", 1)):
        monkeypatch.setattr(many_solves, name, value)
    runs = campaign.runs_of(totals.totals_case("mixed", "BDM", 1, "square", 6))
    assert runs["BRAS fast"]["converged"]
    for label in mixed_poisson.WHOLE_FACTORS:
        assert runs[label]["converged"]
        assert runs[label]["true_residual"] < 1e-10


@pytest.mark.parametrize(
    ("python", "cause"),
    [(sys.executable, "No module named"), ("no such; python", "No such file")],
    ids=["bare", "none"],
)
def test_a_python_without_ngsolve_is_named_as_the_cause(python, cause):
    with pytest.raises(ValueError, match=f"NGSolve did not run .*{cause}.*--ngsolve"):
        beside_ngsolve.ngsolve_case(python, "square", 3, 2)


def test_automatic_storage_is_compared_with_the_better_one():
    record = benchmark_mass.tensor_case("Q", 4, 2, 300, ("BRAS fast", "element", "tensor"))
    for run, seconds, peak in zip(record["runs"], (2.0, 7.0, 3.0), (10, 40, 20), strict=True):
        assert run["true_residual"] <= 1e-10
        run |= {"samples": {"first": [seconds]}, "extra": {"peak_mb": peak}}
    record |= {"problem": {"suite": "storage", "family": "Q", "degree": 4}, "environment": {"ranks": 1}}
    (row,) = (line for line in benchmark_report.report([record]).splitlines() if line.startswith("| 2D Q 4 "))
    assert [float(cell) for cell in row.split("|")[-4:-1]] == [1.5, 10, 0.5]


def test_the_benchmarks_of_size_vectors_and_explicit_runs(tmp_path):
    small = {"family": "Lagrange", "dim": 2, "degree": 2, "dofs": 400}
    every = benchmark_suites.cases(("size", "vectors", "explicit"), (), quick=True)
    chosen = {case.suite: dataclasses.replace(case, arguments=case.arguments | small) for case in every}.values()
    campaign.run([*chosen], tmp_path)
    records = campaign.load([*chosen], tmp_path, [1])
    assert benchmark_report.report(records).count("\n| 2D Lagrange 2 ") == 3
    assert 0 < campaign.runs_of(records[-1])["BRAS fast"]["difference"] < 1e-8  # from the run with LU


@pytest.mark.mpi
@pytest.mark.parametrize(("family", "degree"), [("Lagrange", 1), ("BDM", 2)], ids=["without inodes", "with inodes"])
def test_every_solver_of_the_benchmark_converges(family, degree):
    bench = Bench(mass.mass_system(meshes.unit_mesh(2, 6), family, degree))
    for label, options in mass.SOLVERS.items():
        assert bench.run(label, options | mass.TOLERANCES).true_residual <= 1.1e-10


def test_each_solver_is_charged_for_the_matrix_that_it_uses():
    bench = Bench(mass.mass_system(meshes.unit_mesh(2, 3), "RT", 1))
    for label, mat_type in (("BRAS fast", "matfree"), ("ICC", "aij")):
        run = bench.run(label, mass.SOLVERS[label], once=True)
        assert run.assembly_seconds == bench.matrix(mat_type)[1] <= run.setup_seconds


def test_counts_from_the_log_and_the_model(tmp_path, capfd):
    command(
        "scaling",
        "--study",
        "communication",
        "--dim",
        2,
        "--degree",
        1,
        "--dofs",
        3000,
        "--ranks",
        1,
        2,
        "--results",
        tmp_path,
    )
    output = capfd.readouterr().out
    assert "Cost model (not a measurement)" in output
    assert "WARNING" not in output
    serial, parallel = sorted(map(results.read, tmp_path.glob("*.json")), key=campaign.ranks_of)
    runs = campaign.runs_of(parallel)
    assert abs(runs["BRAS fast"]["iterations"] - campaign.runs_of(serial)["BRAS fast"]["iterations"]) <= 1
    # Each of two operators sends once to the one neighbour and receives once, or the reverse, or both.
    for label, reductions in (("BRAS fast", 1), ("BRAS Chebyshev", 0)):
        assert runs[label]["extra"]["reductions"] == reductions
        assert runs[label]["extra"]["messages"] in (2, 4)
    predicted = {
        (row["method"], row["ranks"]): row for row in model.predictions(serial, parallel, model.Machine(latency=1e-3))
    }
    assert predicted["CG", 1000]["reductions (ms)"] == pytest.approx(
        runs["BRAS fast"]["iterations"] * 2 * 9.966, rel=1e-3
    )
    assert predicted["Chebyshev", 10_000]["reductions (ms)"] == 0


def test_text_in_a_csv_file_stays_text(tmp_path):
    tables.write_csv(tmp_path / "x.csv", [{"name": '=1+"2",\n3', "value": -1.5}])
    with (tmp_path / "x.csv").open(newline="") as stream:
        assert list(csv.DictReader(stream)) == [{"name": '\'=1+"2",\n3', "value": "-1.5", "format_version": "1"}]
