import os
import sys

import pytest
from mpi4py import MPI

import petsc_bras  # noqa: F401

from petsc4py import PETSc  # isort: skip

COMM = MPI.COMM_WORLD
PETSc.Options().setValue("options_left", False)  # PETSc has read pytest's flags as options


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if COMM.rank:  # one rank reports for all
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_ignore_collect(collection_path):
    """The complex stack has no Firedrake, so it must not even import the other files."""
    if os.environ.get("PETSC_BRAS_STACK") == "complex-int64" and collection_path.name.startswith("test_"):
        return "pytest.mark.arrays" not in collection_path.read_text()
    return None


def pytest_runtest_logreport(report):
    """After a failure on one rank the others would wait for ever."""
    if report.failed and COMM.size > 1:
        print(f"\nFAILED on rank {COMM.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        COMM.Abort(1)


@pytest.fixture(autouse=True)
def clean_options():
    before = set(PETSc.Options().getAll())
    yield
    for name in set(PETSc.Options().getAll()) - before:
        PETSc.Options().delValue(name)


@pytest.fixture
def shared_folder(tmp_path):
    """Rank 0's temporary folder."""
    return COMM.bcast(tmp_path)
