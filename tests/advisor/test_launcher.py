"""`petsc-bras run` and `advise` on programs that use petsc4py alone, or nothing."""

import codecs
import os
import signal
import subprocess
import sys

import pytest

import petsc_bras
from petsc_bras.advisor.launcher import options_file

from helpers import ROOT, refuse, run, succeed

PLAIN = """
import os, pickle, sys
import sibling
class Own: pass
print(__name__, sys.argv, __file__, sys.path[0], sibling.VALUE, type(pickle.loads(pickle.dumps(Own()))).__name__)
print("petsc4py" in sys.modules, file=sys.stderr)
exec(sys.argv[1])
"""
SOLVING = """
import sys
from petsc4py import PETSc
matrix = PETSc.Mat().createAIJ(8)
matrix.setDiagonal(matrix.createVecLeft() + 2)
matrix.assemble()
ksp, (x, b) = PETSc.KSP().create(), matrix.createVecs()
ksp.setOptionsPrefix(sys.argv[1])
ksp.setOperators(matrix)
b.set(1)
for step in range(2):
    ksp.setType("gmres"), ksp.pc.setType("sor"), ksp.setTolerances(rtol=1e-3)
    ksp.solve(b, x)
    PETSc.Sys.Print(ksp.type, ksp.pc.type, ksp.rtol, x.sum().real)
exec(sys.argv[2])
"""


@pytest.fixture
def program(tmp_path):
    def write(text):
        folder = tmp_path / "my $HOME; folder"
        folder.mkdir()
        (folder / "sibling.py").write_text("VALUE = 7")
        path = folder / "a `model`.py"
        path.write_text(text)
        return path

    return write


@pytest.mark.parametrize("ending", ["pass", "sys.exit(7)", "sys.exit('words')", "1 / 0"])
def test_a_program_runs_as_under_python(ending, program, tmp_path):
    words = program(PLAIN).relative_to(tmp_path), ending, "--help", "--", "--options", "a b"
    ours = run("petsc-bras", "run", *words, cwd=tmp_path)
    own = run(sys.executable, *words, cwd=tmp_path)
    assert (ours.returncode, ours.stdout, ours.stderr) == (own.returncode, own.stdout, own.stderr)


@pytest.mark.dolfinx
def test_the_file_wins_over_the_code_and_idle_lines_are_reported(program, tmp_path):
    text = "-a_ksp_type cg\r\n# note\r\n\r\n-a_pc_type jacobi\r\n-a_ksp_rtol 1e-9\r\n-b_ksp_type cg\r\n-a_pc_tpye x\r\n"
    file = tmp_path / "fast.options"
    file.write_bytes(codecs.BOM_UTF8 + text.encode())
    result = run("petsc-bras", "run", "--options", file, program(SOLVING), "a_", "sys.exit(3)", ranks=2)
    assert (result.returncode, result.stdout) == (3, "cg jacobi 1e-09 4.0\n" * 2)
    said = [line.split(", ", 1)[1] for line in result.stderr.splitlines() if "matched no solver" in line]
    assert said == ["line 6, matched no solver: -b_ksp_type cg", "line 7, matched no solver: -a_pc_tpye x"]


def test_bad_input_is_refused_before_any_work(program, tmp_path):
    path = program("open('worked', 'w')")
    (tmp_path / "bad").write_text("-a 1\nksp_type cg\n")
    refuse("Cannot read the program none.py", "petsc-bras", "run", "none.py", ranks=2)
    for message, words in (
        ("Cannot read the options file none", ("run", "--options", "none", path)),
        ("line 2 is not of the form", ("run", "--options", "bad", path)),
        ("Cannot write no/such", ("advise", "--output", "no/such", path)),
        ("it is the program", ("advise", "--output", path, path)),
    ):
        refuse(message, "petsc-bras", *words, cwd=tmp_path)
    assert not (tmp_path / "worked").exists()


def test_the_table_comes_after_an_error_on_one_rank_and_odd_names_stay_text(program, tmp_path):
    ending = "PETSc.COMM_WORLD.rank and 1 / 0; PETSc.COMM_WORLD.barrier()"
    hurried = "import petsc_bras.advisor.listener as it; it.WAIT_AFTER_ERROR_SECONDS = 0.5\n" + SOLVING
    result = run("petsc-bras", "advise", "--output", tmp_path / "out", program(hurried), "a|\x1b[2J_", ending, ranks=2)
    assert result.returncode
    assert "ZeroDivisionError" in result.stderr
    assert result.stdout.count(r"| a\|\x1b[2J_ |") == 1
    assert "bras: its form is not known; bras_hybridization: its form is not known" in result.stdout
    assert "no advice" in result.stdout
    assert options_file.read(tmp_path / "out") == []


def test_the_table_comes_after_an_interrupt(program):
    ending = "print('ready', flush=True)\nwhile True: ksp.solve(b, x)"
    words = "petsc-bras", "advise", program(SOLVING), "a_", ending
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=os.environ
    ) as process:
        assert "ready\n" in iter(process.stdout.readline, "")
        process.send_signal(signal.SIGTERM)
        assert "| a_ " in process.communicate(timeout=60)[0]
        assert process.returncode == 130


def test_the_program_may_have_modules_with_the_names_of_standard_ones(program):
    path = program("import tempfile\n" + SOLVING)
    for name in ("tempfile", "json"):
        (path.parent / f"{name}.py").write_text("OWN = True")
    output = succeed("petsc-bras", "advise", path, "a_", "import json; print(json.OWN, tempfile.OWN)")
    assert "True True" in output
    assert "| a_ " in output


def test_a_forked_child_dies_of_sigterm_and_prints_no_table(program):
    forking = """
import os, signal, sys
for ending in ("os.kill(os.getpid(), signal.SIGTERM)", "sys.exit(5)"):
    if os.fork() == 0:
        exec(ending)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""
    result = run("petsc-bras", "advise", program(forking))
    assert result.stdout.split()[:2] == [str(-signal.SIGTERM), "5"]
    assert result.stdout.count("no advice") == 1
    assert result.stderr == ""


def test_the_version_is_the_same_everywhere():
    assert succeed("petsc-bras", "--version") == f"petsc-bras {petsc_bras.__version__}\n"
    assert f"version: {petsc_bras.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f'version: "{petsc_bras.__version__}"\n' in (ROOT / "conda/recipe.yaml").read_text()


def test_the_paper_is_cited_once_one_of_our_types_has_run(program, tmp_path):
    file = tmp_path / "options"
    file.write_text("-citations\n-b_pc_type pyamg")
    path = program(SOLVING)
    outputs = [succeed("petsc-bras", "run", "--options", file, path, prefix, "") for prefix in ("a_", "b_")]
    assert [output.count("2607.12138") for output in outputs] == [0, 1]


def test_dll_append_shows_no_library_of_petscs_to_other_packages():
    program = "import ctypes; from petsc4py import PETSc; PETSc.PC().create().setType('bras'); "
    program += "print([name for name in ('H5Fopen', 'KSPSolve', 'dgemm_') if hasattr(ctypes.CDLL(None), name)])"
    options = {"PETSC_OPTIONS": f"-dll_append {succeed('petsc-bras', 'library').strip()}"}
    assert succeed(sys.executable, "-c", program, env=options) == "[]\n"
