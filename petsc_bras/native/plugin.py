"""Load the plugin library into PETSc, starting PETSc with the command line if nobody has yet."""

import ctypes
import json
import sys
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import petsc4py.lib

from . import build

if TYPE_CHECKING:
    from petsc4py import PETSc
else:
    PETSc = petsc4py.lib.ImportPETSc()

if not PETSc.Sys.isInitialized():
    petsc4py.init(sys.argv)
    # A later `import firedrake` would warn that the command line is lost, which it is not.
    warnings.filterwarnings("ignore", message="Calling petsctools.init but PETSc has already been initialised")

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
FOLDER = build.library_folder()


def _load() -> ctypes.PyDLL:
    if not (FOLDER / build.RECORD).is_file():
        raise ImportError(f"petsc-bras has no compiled libraries in {FOLDER}. Use `scripts/run`, or `pip install .`")
    built = json.loads((FOLDER / build.RECORD).read_text())
    running = {
        "version": "{}.{}".format(*PETSc.Sys.getVersion()),
        "scalars": ("complex " if SCALAR.kind == "c" else "") + ("double" if np.finfo(SCALAR).bits == 64 else "single"),
        "indices": f"{8 * INDEX.itemsize}-bit",
    }
    if any(built[key] != value for key, value in running.items()):
        raise ImportError(
            f"petsc-bras was compiled for another PETSc ({built}) than petsc4py's ({running}). "
            "Reinstall it with `pip install --force-reinstall --no-deps --no-cache-dir .`"
        )
    # PyDLL keeps the interpreter lock, and passes on an exception that a user's monitor raises.
    return ctypes.PyDLL(str(FOLDER / build.PLUGIN))


_library = _load()


def call(name: str, *arguments: Any) -> None:
    """Call a function of the plugin that returns a PETSc error code."""
    converted = [
        ctypes.c_void_p(a.handle) if isinstance(a, PETSc.Object)
        else ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray)
        else ctypes.c_int64(a) if isinstance(a, int)
        else a.encode() if isinstance(a, str)
        else a
        for a in arguments
    ]  # fmt: skip
    if code := getattr(_library, name)(*converted):
        raise PETSc.Error(code)


def function(name: str, *arguments: type, result: type = ctypes.c_int) -> Any:
    """A function of the plugin with its types declared, which is quicker to call than `call`."""
    found = getattr(_library, name)
    found.argtypes, found.restype = arguments, result
    return found


def register() -> None:
    call("PetscDLLibraryRegister_petscbras")


def supports(instruction_set: str) -> bool:
    return bool(_library.PetscBrasSupports(instruction_set.encode()))


def read_option(name: str, description: str, current: str) -> str:
    """Inside setFromOptions(): list an option for -help, and return its text, or `current` if it is not set."""
    value = ctypes.create_string_buffer(current.encode(), 256)
    call("PetscBrasOption", name, description, value, len(value))
    return value.value.decode(errors="replace")


def matrix_state(matrix: PETSc.Mat) -> tuple[int, ...]:
    """(identity, state of the pattern, state of the values)"""
    state = np.zeros(3, np.int64)
    call("PetscBrasState", matrix, state)
    return tuple(state.tolist())


def has_transpose(matrix: PETSc.Mat) -> bool:
    call("PetscBrasHasTranspose", matrix, ctypes.byref(answer := ctypes.c_int()))
    return bool(answer.value)


def reuses(pc: PETSc.PC) -> bool:
    """Whether -ksp_reuse_preconditioner is in force."""
    return bool(_library.PetscBrasReuses(ctypes.c_void_p(pc.handle)))


def any_bits(on: PETSc.Object, bits: int) -> int:
    """The bitwise or over an object's ranks."""
    if on.comm.size == 1:
        return bits
    call("PetscBrasAnyBits", on, ctypes.byref(result := ctypes.c_int(bits)))
    return result.value
