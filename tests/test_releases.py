"""The promises to users: programs and result files of each release, kept in releases/, still work.

frontends/test_dolfinx.py runs the programs with_dolfinx.py.
"""

import json
import runpy
import shlex
import shutil
from importlib.util import find_spec

import pytest
from petsc4py import PETSc

from petsc_bras.bench import results

from helpers import ROOT, command, compiled, parses, run, succeed

RELEASES = ROOT / "tests/releases"
LIBRARY = "firedrake" if find_spec("firedrake") else "dolfinx"


def each(pattern):
    return pytest.mark.parametrize("path", sorted(RELEASES.glob(f"*/{pattern}")), ids=lambda path: path.parent.name)


@pytest.mark.mpi
@pytest.mark.arrays
@pytest.mark.skipif(PETSc.Sys.getVersion() < (3, 26), reason="it calls Options.used, which there ignores the prefix")
@each("with_arrays.py")
def test_programs_on_arrays(path):
    assert runpy.run_path(str(path))["found"].lambda_min == pytest.approx(1, abs=1e-3)


@pytest.mark.mpi
@each("with_firedrake.py")
def test_programs_in_firedrake(path):
    assert runpy.run_path(str(path))["found"].lambda_min == pytest.approx(1, abs=1e-3)


@pytest.mark.mpi
@each("with_firedrake_overrides.py")
def test_programs_that_override_the_tuned_options(path):
    assert runpy.run_path(str(path))["error"] < 1e-7


@pytest.mark.dolfinx
@pytest.mark.subprocesses
@each(f"advised_{LIBRARY}.py")
def test_options_files_that_advise_wrote(path):
    """The program checks its own answers. The file names one of its solvers by a prefix, and the other by a label."""
    result = run("petsc-bras", "run", "--options", path.with_suffix(".options"), path)
    assert result.returncode == 0, result.stderr
    assert "solved by bras bras" in result.stdout
    assert "matched no solver" not in result.stdout + result.stderr


@pytest.mark.arrays
@each("with_header.c")
def test_programs_in_c(path, tmp_path):
    library = succeed("petsc-bras", "library").strip()
    assert "ERROR" not in succeed(compiled(path, tmp_path), "-dll_append", library, ranks=2)


@each("commands.txt")
def test_flags(path):
    lines = [shlex.split(line, comments=True) for line in path.read_text().splitlines()]
    lines = [words for words in lines if words]
    assert lines
    assert all(parses(script, words) for script, *words in lines)


@each("results")
def test_result_files_open_whole(path):
    files = sorted(path.rglob("*.json"))
    assert len(files) > 10
    assert all(results.read(file) == json.loads(file.read_text()) for file in files)


@pytest.mark.parametrize(
    ("folder", "script", "flags", "expected"),
    [
        ("73fcd80/results/benchmark", "benchmark", "--quick", "2D RT 2 ;2D Lagrange 4 ;| 2D BDM 2 ;| 2D Q 1 "),
        ("73fcd80/results/reproduction", "reproduce", "--quick", "4 of 86 cases are finished"),
        ("73fcd80/results/scaling", "scaling", "", "Cost model;BRAS Chebyshev"),
        ("f082c66/results/benchmark", "benchmark", "", "time loop;small problems;hybridisation;| 3D Q 4 ;Biharmonic"),
        ("cade211/results/benchmark", "benchmark", "", "| square BDM 2 ;| rock NCF 1 ;mixed, 2 rank;NGSolve;3D NCE 4 "),
    ],
)
def test_their_reports_are_made_again(folder, script, flags, expected, tmp_path, capfd):
    command(script, *flags.split(), "--report-only", "--results", shutil.copytree(RELEASES / folder, tmp_path / "kept"))
    output = capfd.readouterr().out
    assert [text for text in expected.split(";") if text not in output] == []
