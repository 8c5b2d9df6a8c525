"""The three problem scripts as users run them. The flags and failures tested on one are shared by all."""

import json
import shutil
import sys

import pytest
from petsc4py import PETSc

from petsc_bras.bench import results
from petsc_bras.core.errors import BrasError, underlying

import msh
from helpers import COMM, ROOT, command, refuse, run, succeed

SCRIPT = sys.executable, "scripts/mass_solve.py"


def test_the_comparison_prints_once_and_writes_its_file(tmp_path):
    path = tmp_path / "résultats, 1.json"
    output = succeed(*SCRIPT, "--family", "rT", "--degree=2", "--dofs", "2e3", "--output", path, ranks=2)
    record = results.read(path)
    assert [run["solver"] for run in record["runs"]] == ["Jacobi", "ICC", "BRAS assembled", "BRAS fast"]
    for row in record["runs"]:
        assert output.count(f"| {row['solver']} ") == 1
        assert 0 < row["true_residual"] <= 1e-10
    assert "WARNING" not in output
    assert list(tmp_path.iterdir()) == [path]
    assert record["problem"]["family"] == "RT"
    assert 1800 < record["problem"]["dofs"] < 2200
    assert record["environment"]["ranks"] == 2
    assert record["format_version"] == 1


def test_petsc_options_choose_one_solver_and_help_lists_ours():
    chosen = "-ksp_type", "bras", "-ksp_bras_method", "chebyshev", "-mat_type", "matfree"
    output = succeed(*SCRIPT, "--dofs", 600, *chosen, "-ksp_view", "-log_view")
    assert output.count("method: chebyshev") == 1
    assert "| Jacobi" not in output
    assert "BRASMassMult" in output
    output = succeed(*SCRIPT, "--dofs", 600, "-help")
    assert all(f"-{name}" in output for name in ("pc_bras_weights", "pc_bras_storage", "ksp_bras_method"))
    assert "python_type" not in output
    assert succeed(*SCRIPT, "--help", ranks=2).count("usage:") == 1


def test_a_rank_that_hangs_in_c_ends_the_tests_with_its_stack(tmp_path):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_it.py").write_text("import ctypes\ndef test_waiting():\n    ctypes.PyDLL(None).pause()\n")
    result = run(
        sys.executable, "-m", "pytest", "-o", "timeout=1", "-o", "timeout_method=thread", cwd=tmp_path, timeout=60
    )
    assert result.returncode == 1
    assert "line 3 in test_waiting" in result.stderr


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--famly", "RT"], "unrecognized arguments: --famly"),
        (["--family", "Nedelec"], "is not one of Lagrange"),
        (["--degree", "0"], "is not positive"),
        (["--family", "Q", "--dim", "3"], "needs --dim 2"),
        (["-pc_bras_wieghts", "block", "-pc_type", "bras"], "-pc_bras_wieghts"),
        (["-pc_bras_weights", "heavy"], "must be one of auto, multiplicity"),
        (["-ksp_max_it", "2"], "No convergence"),
        (["--time-loop", "2", "-pc_type", "jacobi"], "Leave out --time-loop"),
        (["--output", "no/such/folder/x.json"], "Cannot write"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_bad_input_is_named_on_every_rank(words, message):
    with pytest.raises((BrasError, PETSc.Error)) as caught:
        command("mass", "--dofs", 600, *words)
    assert message in str(underlying(caught.value))


@pytest.mark.parametrize(
    ("option", "value", "message"), [("-pc_type", "brass", "brass"), ("-pc_bras_weights", "x", "must be")]
)
def test_an_error_of_petscs_or_of_ours_inside_it_is_one_message(option, value, message):
    refuse(message, *SCRIPT, "--dofs", 600, option, value, ranks=2)


def test_an_unreadable_mesh_fails_on_every_rank():
    refuse("Cannot read the mesh nowhere.msh", *SCRIPT, "--mesh", "nowhere.msh", ranks=2)


def test_result_files_of_another_kind_or_version_are_refused(tmp_path):
    record = {"format": results.FORMAT, "format_version": 99, "problem": {}, "environment": {}}
    for text, message in (
        ("{", "Cannot read"),
        ("[]", "not a petsc-bras result"),
        (json.dumps(record), "format version 99"),
    ):
        (tmp_path / "x.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            results.read(tmp_path / "x.json")


@pytest.mark.parametrize("modules", ["petsc_bras, firedrake", "firedrake, petsc_bras"])
def test_either_order_of_imports_keeps_the_command_line(modules):
    program = f"import {modules}; pc = firedrake.PETSc.PC().create(); pc.setFromOptions(); print(pc.getType())"
    assert succeed(sys.executable, "-W", "error::UserWarning", "-c", program, "-pc_type", "bras").split()[0] == "bras"


@pytest.mark.mpi
def test_the_spectrum_of_a_users_mesh(shared_folder):
    if COMM.rank == 0:
        (shared_folder / "carré 1.msh").write_bytes(msh.contents(*msh.SQUARE))
    command(
        "mass",
        "--degree",
        1,
        "--mesh",
        shared_folder / "carré 1.msh",
        "--spectrum",
        "--output",
        shared_folder / "x.json",
    )
    record = results.read(shared_folder / "x.json")
    jacobi, _, assembled, fast = (run["extra"] for run in record["runs"])
    # Wathen's bounds for P1 triangles are attained on this mesh, and the cells' areas run from 0.8 to 1.2.
    assert (jacobi["lambda_min"], jacobi["lambda_max"], record["metric_contrast"]) == pytest.approx((0.5, 2, 1.5))
    assert assembled["lambda_min"] == pytest.approx(1)
    assert fast == pytest.approx(assembled, rel=1e-5)


@pytest.mark.parametrize(
    ("script", "words", "solvers"),
    [
        (
            "mixed_poisson",
            ["--family", "bdm", "--degree", 1, "--permeability", 100, "--amg", "PyAMG"],
            ["diag", "hybrid", "bras", "triangular"],
        ),
        (
            "mixed_poisson",
            ["--degree", 1, "--variant", "selfp", "hybridization", "bras_hybridization"],
            ["selfp", "hybridization", "bras_hybridization"],
        ),
        (
            "biharmonic",
            ["--degree", 1, "--theta", -10, "--dt", 1e-3, "--variant", "tuned", "mumps"],
            ["tuned", "mumps"],
        ),
    ],
)
def test_the_block_scripts(script, words, solvers, tmp_path):
    command(script, "--dofs", 600, *words, "--output", tmp_path / "x.json")
    runs = results.read(tmp_path / "x.json")["runs"]
    assert [run["solver"] for run in runs] == solvers
    assert all(run["true_residual"] <= 1e-8 for run in runs)


@pytest.mark.mpi
@pytest.mark.parametrize(("family", "solves"), [("Lagrange", 12), ("RT", 4)])
def test_a_time_loop_on_a_users_mesh(family, solves, shared_folder, capfd):
    if COMM.rank == 0:
        (shared_folder / "a.msh").write_bytes(msh.contents(*msh.SQUARE))
    words = "--family", family, "--degree", 2, "--mesh", shared_folder / "a.msh", "--output", shared_folder / "x.json"
    command("mass", *words, "--time-loop", 4)
    assert "| Fischer 3 " in COMM.bcast(capfd.readouterr().out)
    runs = results.read(shared_folder / "x.json")["runs"]
    assert max(run["true_residual"] for run in runs) <= 1e-8
    # A peer that has lost stops early.
    assert [run["extra"]["solves_done"] for run in runs if run["options"]["pc_type"] == "bras"] == [solves]


def test_help_lists_our_options_in_a_block_script():
    output = succeed(sys.executable, "scripts/mixed_poisson.py", "--dofs", "200", "--degree", "1", "-help")
    assert "-fieldsplit_1_pc_bras_schur_inverse" in output
    assert "-fieldsplit_0_pc_bras_weights" in output
