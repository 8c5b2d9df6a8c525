"""The package as pip installs it, away from the checkout, and `petsc-bras doctor`."""

import json
import os
import re
import shutil
import site
import sys
from pathlib import Path

import pytest

from petsc_bras.native import build, plugin

from helpers import ROOT, run, succeed

OUTSIDE = {"PYTHONPATH": None, "PETSC_BRAS_LIBRARY_DIR": None}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A new environment that sees the stack's packages, with a wheel built from a local git URL installed in it."""
    folder = tmp_path_factory.mktemp("installed")
    source = folder / "source"
    venv = folder / "venv"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".git", "results", "build", "__pycache__", ".*_cache"))
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "Copy"],
    ):
        succeed("git", *command, cwd=source)
    succeed(sys.executable, "-m", "venv", "--without-pip", venv)
    next(venv.glob("lib/*/site-packages")).joinpath("stack.pth").write_text("\n".join(site.getsitepackages()))
    pip = venv / "bin/python", "-m", "pip"
    succeed(*pip, "wheel", "--no-deps", "--no-cache-dir", f"git+{source.as_uri()}", cwd=folder, env=OUTSIDE)
    (wheel,) = folder.glob("petsc_bras-*.whl")
    assert "none-any" not in wheel.name
    succeed(*pip, "install", "--no-index", wheel, cwd=folder, env=OUTSIDE)
    assert not [*venv.glob("lib/*/site-packages/petsc4py*")]
    shutil.rmtree(source)
    return lambda *words, **more: succeed(venv / "bin/petsc-bras", *words, cwd=folder, env=OUTSIDE, **more)


def test_an_installed_command_runs(installed):
    assert installed("mass", "--dofs", "600", ranks=2).splitlines()[-1].startswith("| BRAS fast ")


def test_the_installed_package_is_whole_and_healthy(installed):
    for command, name in (("library", ""), ("include", "/petscbras.h")):
        path = installed(command).strip() + name
        assert "site-packages" in path
        assert os.path.isfile(path)
    assert installed("doctor").count("ok  ") == 6


@pytest.mark.dolfinx
@pytest.mark.parametrize(
    ("version", "message"), [("3.23.1", "PETSc 3.23 is not supported. Use"), ("3.25.1", "without its headers. Install")]
)
def test_the_doctor_names_an_unsupported_version_and_missing_headers(version, message, tmp_path):
    (tmp_path / "petsc4py.py").write_text(
        f"__version__ = {version!r}\ndef get_config(): return {{'PETSC_DIR': '/none'}}"
    )
    result = run("petsc-bras", "doctor", env={"PYTHONPATH": f"{tmp_path}:{ROOT}", "PETSC_DIR": None})
    assert result.returncode == 1
    assert message in result.stdout


def test_the_doctor_names_a_mismatch_of_petsc_and_of_mpi(tmp_path):
    libraries = shutil.copytree(plugin.FOLDER, tmp_path / "lib")
    record = json.loads((libraries / build.RECORD).read_text())
    (libraries / build.RECORD).write_text(json.dumps(record | {"version": "3.1"}))
    launcher = tmp_path / "mpiexec"  # like another MPI's, it starts two jobs of one rank
    launcher.write_text('#!/bin/sh\nshift 2\n"$@" && "$@"\n')
    launcher.chmod(0o755)
    result = run(
        "petsc-bras",
        "doctor",
        env={"PETSC_BRAS_LIBRARY_DIR": str(libraries), "PATH": f"{tmp_path}:{os.environ['PATH']}"},
    )
    assert result.returncode == 1
    for expected in (
        "PETSc mismatch between petsc-bras and petsc4py: version 3.1",
        "MPI mismatch",
        "compiled for another PETSc",
    ):
        assert expected in result.stdout


def stand_in(folder, name, *routines):
    """Compile a library that has only the names of these routines."""
    source = folder / f"{name}.c"
    source.write_text("".join(f"void {routine}(void) {{}}\n" for routine in routines))
    succeed(build.compiler()[0][0], "-shared", "-fPIC", source, "-o", folder / name)
    return str(folder / name)


@pytest.mark.dolfinx
def test_the_doctor_names_the_blas_that_is_loaded():
    program = f"import runpy; print(runpy.run_path('{ROOT}/petsc_bras/cli/doctor.py')['check_blas']())"
    named = re.findall(r"\((/.*?)\)", succeed(sys.executable, "-c", program))
    assert named
    for path in named:
        assert path in Path("/proc/self/maps").read_text()


@pytest.mark.parametrize(
    ("blas", "lapack", "expected"),
    [
        (["libblas.so.3.12", "dgemm_"], ["liblapack.so.3.12", "dgeqrf_"], "slow  BLAS: the reference BLAS"),
        (["libblas.so.3", "dgemm_", "bli_thread_set_num_threads"], ["liblapack.so.3", "dgeqrf_"], "slow  BLAS: BLIS"),
        (["libblis.so.4", "dgemm_"], ["libflame.so.1", "dgeqrf_"], "ok    BLAS: BLIS"),
    ],
    ids=["reference", "blis", "flame"],
)
def test_a_slow_blas_gets_a_remedy_and_is_no_failure(blas, lapack, expected, tmp_path):
    libraries = [stand_in(tmp_path, *blas), stand_in(tmp_path, *lapack)]
    program = f"""
import runpy, sys
doctor = runpy.run_path("{ROOT}/petsc_bras/cli/doctor.py")
sys.exit(doctor["main"](["BLAS"]))
"""
    output = succeed(sys.executable, "-c", program, env={"LD_PRELOAD": ":".join(libraries)})
    assert output.startswith(expected)
    for path in libraries:
        assert path in output
    assert ("libopenblas-dev" in output) == expected.startswith("slow")


def test_the_doctor_accepts_a_launcher_that_runs_lines_together(tmp_path):
    launcher = tmp_path / "mpiexec"
    launcher.write_text(f'#!/bin/sh\nprintf "[host] notice"\n"{shutil.which("mpiexec")}" "$@" | tr -d "\\n"\n')
    launcher.chmod(0o755)
    output = succeed("petsc-bras", "doctor", env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert f"ok    launcher: {launcher}" in output
