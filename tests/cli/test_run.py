"""scripts/run."""

import os
import shutil
import sys

from petsc_bras.native import plugin

from helpers import ROOT, refuse, run, succeed

WHERE = "import petsc_bras; print(petsc_bras.__file__)"


def test_a_second_clone_runs_its_own_package_and_notices_stale_c(tmp_path):
    clone = tmp_path / "my clone"
    for folder in ("scripts", "petsc_bras"):
        shutil.copytree(ROOT / folder, clone / folder)
    assert succeed(clone / "scripts/run", "python", "-c", WHERE, cwd=tmp_path).startswith(str(clone))
    with (clone / "petsc_bras/native/src/rows.c").open("a") as source:
        source.write("#error edited\n")
    refuse("C is not compiled", clone / "scripts/run", "true", env={"PETSC_BRAS_NO_BUILD": "1"})


def test_arguments_and_status_pass_through_in_silence():
    result = run("scripts/run", "sh", "-c", 'printf %s "$1"; exit 7', "sh", "a $b `c` *")
    assert (result.returncode, result.stdout, result.stderr) == (7, "a $b `c` *", "")


def test_a_nested_call_finds_the_same_stack(tmp_path):
    settings = {"XDG_CACHE_HOME": str(tmp_path), "PETSC_BRAS_NO_BUILD": "1"}
    assert succeed("scripts/run", "printenv", "PETSC_BRAS_LIBRARY_DIR", env=settings).strip() == str(plugin.FOLDER)


def test_an_active_firedrake_is_used_in_place_of_the_stack(tmp_path):
    """With an empty cache, the Firedrake on PATH counts as the user's own: only our C is missing."""
    settings = {"PETSC_BRAS_CACHE": str(tmp_path), "PETSC_BRAS_NO_BUILD": "1"}
    refuse("C is not compiled", "scripts/run", "true", env=settings | {"PETSC_BRAS_STACK": None})
    refuse("is not built", "scripts/run", "true", env=settings | {"PETSC_BRAS_STACK": "default"})
    assert not os.listdir(tmp_path)


def test_an_active_dolfinx_is_used_as_it_is(tmp_path):
    (tmp_path / "dolfinx.py").touch()
    (tmp_path / "petsc4py.py").write_text("__version__ = '3.25.0'\ndef get_config(): return {}")
    python = tmp_path / "python3"
    python.write_text(f'#!/bin/sh\nPYTHONPATH="{tmp_path}" exec "{sys.executable}" -S "$@"\n')
    python.chmod(0o755)
    settings = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "PETSC_BRAS_NO_BUILD": "1", "PETSC_BRAS_STACK": None}
    refuse("C is not compiled", "scripts/run", "true", env=settings | {"PETSC_BRAS_CACHE": str(tmp_path / "cache")})


def test_the_dolfinx_stack_says_how_to_get_a_package_manager(tmp_path):
    for name in ("bash", "dirname", "readlink", "sed", "cmp"):
        (tmp_path / name).symlink_to(shutil.which(name))
    settings = {"PATH": str(tmp_path), "PETSC_BRAS_STACK": "dolfinx", "PETSC_BRAS_CACHE": str(tmp_path / "cache")}
    refuse("needs micromamba, mamba or conda on the PATH. Install", "scripts/run", "true", env=settings)
