"""Check an installation, and name a mismatch of PETSc or MPI.

Importing the package may be the very thing that crashes, so `petsc-bras` loads this file by its path, it needs only the
standard library, and each check that loads anything runs in a process of its own.
"""

import importlib.util
import json
import re
import runpy
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

BUILD = runpy.run_path(str(Path(__file__).resolve().parent.parent / "native" / "build.py"))
REINSTALL = "Reinstall petsc-bras from its source: pip install --force-reinstall --no-deps --no-cache-dir ."
TIMEOUT_SECONDS = 120
_MPI_LIBRARIES = """
import ctypes, json, os
from mpi4py import MPI
from petsc4py import PETSc

def home(module):  # the file from which an extension module takes MPI
    where = (ctypes.c_char_p * 4)()
    ctypes.CDLL(None).dladdr(ctypes.CDLL(module.__file__).MPI_Init, where)
    return os.path.realpath(os.fsdecode(where[0]))

print(json.dumps([MPI.Get_library_version().split(",")[0].splitlines()[0], sorted({home(PETSc), home(MPI)})]))
"""
#: A launcher may interleave the ranks' output anywhere, so only one rank of each job prints.
_JOB_SIZE = """
import mpi4py.MPI
from petsc4py import PETSc
PETSc.Sys.Print(f"ranks={PETSc.COMM_WORLD.size}")
"""
_SOLVE = """
import numpy as np, petsc_bras
from petsc4py import PETSc
A = PETSc.Mat().createAIJ(((2, None), (2, None)))
A.setUp()
rows, block = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType), np.array([[2.0, 1.0], [1.0, 2.0]])
A.setValues(rows, rows, block)
A.assemble()
petsc_bras.attach(A, petsc_bras.elements_from_arrays(block[None], rows[None], 2))
ksp = PETSc.KSP().create()
ksp.setType("bras")
ksp.pc.setType("bras")
ksp.setOperators(A)
x, b = A.createVecs()
b.set(3)
ksp.solve(b, x)
assert np.allclose(x.array, 1), f"the solution is {x.array}, not 1"
from petsc_bras.native.kernels import kernels
print(kernels.instruction_set)
"""


class ProblemError(Exception):
    pass


def _python(program: str, *launcher: str) -> list[str]:
    """The lines that a program prints. Its last line on stderr is the cause if it fails."""
    try:
        command = [*launcher, sys.executable, "-c", f"import sys; sys.argv[:] = ['doctor']\n{program}"]
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=TIMEOUT_SECONDS, stdin=subprocess.DEVNULL, check=False
        )
    except subprocess.TimeoutExpired:
        raise ProblemError(f"no answer in {TIMEOUT_SECONDS} s") from None
    if done.returncode:
        causes = [line for line in done.stderr.splitlines() if re.search("Error|error", line)]
        raise ProblemError(causes[-1] if causes else f"the process ended with status {done.returncode}")
    return done.stdout.splitlines()


def check_petsc() -> str:
    record = BUILD["library_folder"]() / BUILD["RECORD"]
    try:
        found = BUILD["describe_petsc"]()
    except SystemExit as error:
        raise ProblemError(str(error).removeprefix("petsc-bras: ")) from None
    if not record.is_file():
        raise ProblemError(f"there are no compiled libraries in {record.parent}. {REINSTALL}")
    built = json.loads(record.read_text())
    if differences := [f"{key} {built[key]} against {value}" for key, value in found.items() if built[key] != value]:
        raise ProblemError(f"PETSc mismatch between petsc-bras and petsc4py: {'; '.join(differences)}. {REINSTALL}")
    return "{version} in {folder}, {scalars} scalars, {indices} indices".format(**found)


def check_mpi() -> str:
    remedy = "Rebuild mpi4py with PETSc's compiler: MPICC=... pip install --force-reinstall --no-binary mpi4py mpi4py"
    try:
        name, libraries = json.loads(_python(_MPI_LIBRARIES)[-1])
    except ProblemError as error:
        raise ProblemError(
            f"petsc4py and mpi4py do not load together ({error}): probably an MPI mismatch. {remedy}"
        ) from None
    if len(libraries) > 1:
        raise ProblemError(
            f"MPI mismatch: PETSc and mpi4py load different libraries, {' and '.join(libraries)}. {remedy}"
        )
    return name


def check_launcher() -> str:
    if (launcher := shutil.which("mpiexec")) is None:
        return "there is no mpiexec, so this was not checked"
    if not any("ranks=2" in line for line in _python(_JOB_SIZE, launcher, "-n", "2")):
        raise ProblemError(
            f"MPI mismatch: {launcher} -n 2 starts separate jobs, so it belongs to another MPI than PETSc's. "
            "Put the right one first on PATH."
        )
    return launcher


def check_solve() -> str:
    return f"right, with {_python(_SOLVE)[-1]} kernels"


def check_front_ends() -> str:
    libraries = [name for name in ("Firedrake", "DOLFINx") if importlib.util.find_spec(name.lower())]
    return ", ".join([*libraries, "arrays", "DMPlex", "C"])


CHECKS: dict[str, Callable[[], str]] = {
    "PETSc": check_petsc,
    "MPI": check_mpi,
    "launcher": check_launcher,
    "solve": check_solve,
    "front ends": check_front_ends,
}


def main() -> int:
    failed = False
    for name, check in CHECKS.items():
        try:
            print(f"ok    {name}: {check()}", flush=True)
        except ProblemError as error:
            print(f"FAIL  {name}: {error}", flush=True)
            failed = True
    return int(failed)
