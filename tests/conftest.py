import faulthandler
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
    """A stack must not even import the files whose library it lacks."""
    if not collection_path.name.startswith("test_"):
        return None
    stack, text = os.environ.get("PETSC_BRAS_STACK"), collection_path.read_text()
    if stack in ("complex-int64", "dolfinx"):
        return "pytest.mark.arrays" not in text and not (stack == "dolfinx" and "pytest.mark.dolfinx" in text)
    return collection_path.name == "test_dolfinx.py"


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


@pytest.fixture(autouse=True)
def watchdog(request):
    """pytest-timeout's thread cannot run while a rank waits in C with the interpreter's lock."""
    faulthandler.dump_traceback_later(float(request.config.getini("timeout")) + 30, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def shared_folder(tmp_path):
    """Rank 0's temporary folder."""
    return COMM.bcast(tmp_path)
