import faulthandler
import gc
import itertools
import os
import sys
import weakref
from importlib.util import find_spec

import pytest
from mpi4py import MPI

# Forms are compiled far more often here than they are run.
os.environ.setdefault("PYOP2_CFLAGS", "-O0")
# With threads, PT-Scotch partitions a mesh differently from run to run.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")

import petsc_bras  # noqa: F401

from petsc4py import PETSc  # isort: skip

COMM = MPI.COMM_WORLD
STACK = os.environ.get("PETSC_BRAS_STACK") or (
    "dolfinx" if find_spec("dolfinx") and not find_spec("firedrake") else "default"
)
HAS_FIREDRAKE, HAS_DOLFINX = STACK == "default", STACK.startswith("dolfinx")
PETSc.Options().setValue("options_left", False)  # PETSc has read pytest's flags as options


def pytest_addoption(parser):
    parser.addoption(
        "--share", metavar="FOLDER", help="share the test files with other runs that are given this folder"
    )


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    config.terminal_stderr = os.fdopen(os.dup(2), "w")  # which no capture reaches
    watch(config)
    if COMM.rank:  # one rank reports for all
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_ignore_collect(collection_path):
    """A stack must not even import the files whose library it lacks."""
    if not collection_path.name.startswith("test_"):
        return None
    text = collection_path.read_text()
    if HAS_FIREDRAKE:
        return "dolfinx" in collection_path.name
    return "pytest.mark.arrays" not in text and not (HAS_DOLFINX and "pytest.mark.dolfinx" in text)


def watch(config):
    """End the process with its stack after the time-out. This needs no Python thread, as a rank that waits in C or in
    MPI keeps the interpreter's lock."""
    faulthandler.dump_traceback_later(1.1 * float(config.getini("timeout")), exit=True, file=config.terminal_stderr)


def pytest_runtest_protocol(item):
    watch(item.config)


def pytest_unconfigure(config):
    watch(config)  # over the end of PETSc and of MPI


def pytest_runtestloop(session):
    """The form compiler makes so many objects that collecting them takes a good part of its time."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    if (
        (folder := session.config.getoption("share")) is None
        or session.testsfailed
        or session.config.option.collectonly
    ):
        return None
    files = [[*items] for _, items in itertools.groupby(session.items, lambda item: item.path)]
    for items in sorted(files, key=lambda items: items[0].get_closest_marker("arrays") is not None):  # slow ones first
        try:
            os.mkdir(os.path.join(folder, items[0].path.name))
        except FileExistsError:
            continue
        for item, following in itertools.zip_longest(items, items[1:]):
            item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
            if session.shouldfail:
                raise session.Failed(session.shouldfail)
    return True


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
def own_memory_budget(monkeypatch):
    """An earlier test's solver counts against the limit until it is collected, and that happens at any time."""
    monkeypatch.setattr("petsc_bras.precond.factor.budget._held", weakref.WeakKeyDictionary())


@pytest.fixture
def shared_folder(tmp_path):
    """Rank 0's temporary folder."""
    return COMM.bcast(tmp_path)
