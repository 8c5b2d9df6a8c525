"""Check an installation, and name a mismatch of PETSc or MPI, or a slow BLAS.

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
from collections.abc import Callable, Sequence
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
#: Prints the file that serves each of the routines to PETSc, or null. As in the dynamic linker, a library that is
#: loaded globally comes before those that PETSc names.
_ROUTINE_FILES = """
import ctypes, json, os
from petsc4py import PETSc

def home(routine):
    for library in (ctypes.CDLL(None), ctypes.CDLL(PETSc.__file__)):
        if hasattr(library, routine):
            where = (ctypes.c_char_p * 4)()
            ctypes.CDLL(None).dladdr(getattr(library, routine), where)
            return os.path.realpath(os.fsdecode(where[0]))

print(json.dumps({routine: home(routine) for routine in ROUTINES}))
"""
#: Implementations of BLAS and LAPACK, by a word in the name of their file or of its folder.
_VENDOR_WORDS = {
    "openblas": "OpenBLAS",
    "flexiblas": "FlexiBLAS",
    "mkl": "MKL",
    "blis": "BLIS",
    "flame": "libFLAME",
    "atlas": "ATLAS",
    "armpl": "Arm Performance Libraries",
    "nvpl": "NVPL",
    "libsci": "Cray LibSci",
}
#: Implementations by a routine that only they have, for files with a generic name.
_VENDOR_ROUTINES = {"openblas_get_config": "OpenBLAS", "MKL_Get_Version": "MKL", "bli_thread_set_num_threads": "BLIS"}
_REFERENCE = "the reference"
_INSTALL_OPENBLAS = (
    "MUMPS and CHOLMOD are several times faster with OpenBLAS. With conda, install 'libblas=*=*openblas' and "
    "'liblapack=*=*openblas'; on Debian, install libopenblas-dev; or configure PETSc with --download-openblas."
)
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
    """A check has failed. The message names the cause and a remedy."""


class SlowError(Exception):
    """A check has found something that works, but slowly."""


def _python(program: str, *launcher: str) -> list[str]:
    """Run a program and return the lines that it prints. If it fails, its last error on stderr is the cause."""
    command = [*launcher, sys.executable, "-c", f"import sys; sys.argv[:] = ['doctor']\n{program}"]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=TIMEOUT_SECONDS, stdin=subprocess.DEVNULL, check=False
        )
    except subprocess.TimeoutExpired:
        raise ProblemError(f"no answer in {TIMEOUT_SECONDS} s") from None
    if done.returncode:
        causes = [line for line in done.stderr.splitlines() if re.search("Error|error", line)]
        if causes:
            raise ProblemError(causes[-1])
        raise ProblemError(f"the process ended with status {done.returncode}")
    return done.stdout.splitlines()


def check_petsc() -> str:
    """Check that our libraries were compiled for the PETSc that petsc4py loads."""
    record = BUILD["library_folder"]() / BUILD["RECORD"]
    try:
        found = BUILD["describe_petsc"]()
    except SystemExit as error:
        raise ProblemError(str(error).removeprefix("petsc-bras: ")) from None
    if not record.is_file():
        raise ProblemError(f"there are no compiled libraries in {record.parent}. {REINSTALL}")

    built = json.loads(record.read_text())
    differences = [f"{key} {built[key]} against {value}" for key, value in found.items() if built[key] != value]
    if differences:
        raise ProblemError(f"PETSc mismatch between petsc-bras and petsc4py: {'; '.join(differences)}. {REINSTALL}")
    return "{version} in {folder}, {scalars} scalars, {indices} indices".format(**found)


def check_mpi() -> str:
    """Check that PETSc and mpi4py load the same MPI library."""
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


def _vendor(path: str, files: dict[str, str | None]) -> str:
    """Return the implementation in a file of BLAS or LAPACK. `files` gives the file of each of `_VENDOR_ROUTINES`."""
    file = Path(path)
    for name in (file.name, file.parent.name):
        for word, vendor in _VENDOR_WORDS.items():
            if word in name.lower():
                return vendor
    for routine, vendor in _VENDOR_ROUTINES.items():
        if files[routine] == path:
            return vendor
    if "Accelerate.framework" in file.parts:
        return "Accelerate"
    if re.match(r"libf?(blas|lapack)\b", file.name):
        return _REFERENCE
    return "an unknown"


def check_blas() -> str:
    """Name the BLAS and the LAPACK that PETSc loads, and raise SlowError if they are known to be slow."""
    routines = ["dgemm_", "dgeqrf_", *_VENDOR_ROUTINES]
    files = json.loads(_python(f"ROUTINES = {routines}\n{_ROUTINE_FILES}")[-1])
    blas_file = files["dgemm_"]
    lapack_file = files["dgeqrf_"]
    if blas_file is None or lapack_file is None:
        return "its routines do not have their usual names, so this was not checked"

    blas = _vendor(blas_file, files)
    lapack = _vendor(lapack_file, files)
    if blas_file == lapack_file:
        description = f"{blas} library, for LAPACK too ({blas_file})"
    else:
        description = f"{blas} BLAS ({blas_file}) with {lapack} LAPACK ({lapack_file})"
    if _REFERENCE in (blas, lapack):
        raise SlowError(f"{description}. {_INSTALL_OPENBLAS}")
    return description


def check_launcher() -> str:
    """Check that mpiexec belongs to PETSc's MPI."""
    launcher = shutil.which("mpiexec")
    if launcher is None:
        return "there is no mpiexec, so this was not checked"
    if not any("ranks=2" in line for line in _python(_JOB_SIZE, launcher, "-n", "2")):
        raise ProblemError(
            f"MPI mismatch: {launcher} -n 2 starts separate jobs, so it belongs to another MPI than PETSc's. "
            "Put the right one first on PATH."
        )
    return launcher


def check_solve() -> str:
    """Check the answer of a small mass solve."""
    return f"right, with {_python(_SOLVE)[-1]} kernels"


def check_front_ends() -> str:
    """List the front ends that can be used."""
    libraries = [name for name in ("Firedrake", "DOLFINx") if importlib.util.find_spec(name.lower())]
    return ", ".join([*libraries, "arrays", "DMPlex", "C"])


CHECKS: dict[str, Callable[[], str]] = {
    "PETSc": check_petsc,
    "MPI": check_mpi,
    "BLAS": check_blas,
    "launcher": check_launcher,
    "solve": check_solve,
    "front ends": check_front_ends,
}


def main(names: Sequence[str] = tuple(CHECKS)) -> int:
    """Run these checks, print a line for each, and return the exit status."""
    failed = False
    for name in names:
        try:
            print(f"ok    {name}: {CHECKS[name]()}", flush=True)
        except SlowError as error:
            print(f"slow  {name}: {error}", flush=True)
        except ProblemError as error:
            print(f"FAIL  {name}: {error}", flush=True)
            failed = True
    return int(failed)
