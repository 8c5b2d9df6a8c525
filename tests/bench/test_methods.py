"""The counts of each method on several ranks, and the comparison of the factors."""

from types import SimpleNamespace

import pytest

from petsc_bras.bench.benchmark import factors, interface
from petsc_bras.bench.campaign import runs_of
from petsc_bras.bench.scaling import methods, model, report
from petsc_bras.precond.costs import INTERFACE_ITERATIONS
from petsc_bras.precond.factor.forecast import InterfaceCounts

from helpers import COMM


@pytest.mark.mpi
def test_the_counts_are_those_that_the_model_assumes(shared_folder):
    record = methods.methods_case("N1curl", 2, 1, 4000)
    record |= {"environment": {"ranks": COMM.size}}
    record["problem"] = {"suite": "methods", "dim": 2, "degree": 1, "dofs": 4000}
    runs = runs_of(record)
    assert [runs[label]["iterations"] for label in methods.FACTORS] == [1, 1, 1]
    if COMM.size == 1:
        assert runs["factor, CG"]["extra"]["solve messages"] == 0
        return

    size = InterfaceCounts(**record["interface"])
    for counted in methods.counted_rows(record):
        modelled = methods.modelled_traffic(counted["method"], size, counted["iterations"])
        assert counted["solve messages"] <= 1.5 * modelled["solve messages"]
        if counted["method"] == methods.ITERATION:
            assert counted["solve kB"] == pytest.approx(modelled["solve kB"], rel=0.2)
            assert counted["solve reductions"] == pytest.approx(modelled["solve reductions"], rel=0.2)
    extra_reductions = (
        runs["factor, CG"]["extra"]["solve reductions"] - runs["factor, dense"]["extra"]["solve reductions"]
    )
    assert extra_reductions <= 2 * INTERFACE_ITERATIONS + 2

    rows = [row for row in methods.modelled_rows(record) if row["chosen"]]
    assert [row["ranks"] for row in rows] == list(methods.MODELLED_RANKS)
    assert all(row.get("peak (MB)", 0) <= 512 for row in rows)
    if COMM.rank == 0:
        assert "not a measurement" in report.write([record], model.Machine(), shared_folder)


@pytest.mark.mpi
def test_a_factor_over_the_limit_is_left_out_and_the_counts_go_on(monkeypatch):
    monkeypatch.setattr(methods, "MEMORY", SimpleNamespace(default=0))
    (run,) = methods.methods_case("N1curl", 2, 1, 300)["runs"]
    assert run["solver"] == methods.ITERATION
    assert (run["extra"]["solve messages"] > 0) == (COMM.size > 1)


@pytest.mark.mpi
def test_each_solver_of_the_interface_is_timed(monkeypatch):
    monkeypatch.setattr("petsc_bras.bench.repeats.REPEATS", 1)
    record = interface.interface_case("N1curl", 2, 1, 2000)
    runs = runs_of(record)
    assert all(run["converged"] for run in runs.values())
    assert runs["never"]["iterations"] > runs["factor, CG"]["iterations"]
    record |= {"environment": {"ranks": COMM.size}}
    record["problem"] = {"suite": "interface", "family": "N1curl", "dim": 2, "degree": 1}
    assert "auto over never" in "".join(interface.sections([record]))


def test_all_four_factors_are_compared(monkeypatch):
    monkeypatch.setattr(factors, "REPEATS", 1)
    record = factors.factors_case("N1curl", 2, 1, 2000)
    assert set(runs_of(record)) == {"ours, minimum degree", "ours, dissection", "Cholesky", "MUMPS", "CHOLMOD"}
    record["problem"] = {"suite": "factors", "family": "N1curl", "dim": 2, "degree": 1}
    assert "1000 solves" in "".join(factors.sections([record]))
