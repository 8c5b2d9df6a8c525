"""Load the plugin library into PETSc, starting PETSc with the command line if nobody has yet."""

import ctypes
import json
import sys
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import petsc4py.lib

from . import build
from .library import data_of

if TYPE_CHECKING:
    from petsc4py import PETSc
else:
    try:
        PETSc = petsc4py.lib.ImportPETSc()
    except ImportError:  # the PETSc of a binary wheel finds its MPI only once mpi4py has loaded that
        import mpi4py.MPI  # noqa: F401

        PETSc = petsc4py.lib.ImportPETSc()

if not PETSc.Sys.isInitialized():
    petsc4py.init(sys.argv)
    # A later `import firedrake` would warn that the command line is lost, which it is not.
    warnings.filterwarnings("ignore", message="Calling petsctools.init but PETSc has already been initialised")

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
EPSILON = float(np.finfo(SCALAR).eps)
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


class _Pointer:
    """A PETSc object, a contiguous array, a string, or what ctypes takes for an address."""

    @staticmethod
    def from_param(value: Any) -> Any:
        if isinstance(value, PETSc.Object):
            return ctypes.c_void_p(value.handle)
        if isinstance(value, np.ndarray):
            return data_of(value)
        return ctypes.c_void_p.from_param(value.encode() if isinstance(value, str) else value)


def _raise(code: int, *unused: object) -> None:
    if code:
        raise PETSc.Error(code)


def _declare(function: Any, *arguments: Any, result: type | None = None) -> Any:
    """Without a `result`, the function returns PETSc's error code, and that is raised."""
    function.argtypes, function.restype = arguments, result or ctypes.c_int
    if result is None:
        function.errcheck = _raise
    return function


_P, _N = _Pointer, ctypes.c_int64
# plugin.c, access.c, plex.c, derived.c, capture.c and versions.c describe these,
register = _declare(_library.PetscBrasRegister)
report = _declare(_library.PetscBrasReport, _P, _P)
outdate = _declare(_library.PetscBrasOutdate, _P)
reuses = _declare(_library.PetscBrasReuses, _P, result=ctypes.c_int)
inherit_errors = _declare(_library.PetscBrasInheritErrors, _P, _P)
compose_first_split = _declare(_library.PetscBrasComposeFirstSplit, _P, _P)
compose_original = _declare(_library.PetscBrasComposeOriginal, _P, _P)
compose_reduction = _declare(_library.PetscBrasComposeReduction, _P, _P)
use_galerkin = _declare(_library.PetscBrasGalerkin, _P)
insert = _declare(_library.PetscBrasInsert, _P, _N, _N, _N, _P, _P)
allow_eisenstat = _declare(_library.PetscBrasAllowEisenstat, _P)
record_plex = _declare(_library.PetscBrasRecordPlex, _P, _P, _N, _P)
link_derived = _declare(_library.PetscBrasLinkDerived, _P)
link_virtual = _declare(_library.PetscBrasLinkVirtual, _P, ctypes.c_int)
capture = _declare(_library.PetscBrasCapture, _P, _P)
supports = _declare(_library.PetscBrasSupports, _P, result=ctypes.c_int)
_option = _declare(_library.PetscBrasOption, _P, _P, _P, ctypes.c_size_t)
_state = _declare(_library.PetscBrasState, _P, _P)
_has_transpose = _declare(_library.PetscBrasHasTranspose, _P, _P)
checksum_values = _declare(_library.PetscBrasChecksum, _P, _P, _P)
_any_bits = _declare(_library.PetscBrasAnyBits, _P, _P)
# watch.c these,
watch = _declare(_library.PetscBrasWatch, _P, ctypes.py_object, _P, _P)
create_watched = _declare(_library.PetscBrasCreateWatched, _P, _P, result=ctypes.c_int)
is_transposed = _declare(_library.PetscBrasIsTransposed, _P, result=ctypes.c_int)
# and iterate.c these.
apply = _declare(_library.PetscBrasApply, *[ctypes.c_void_p] * 4, result=ctypes.c_int)
iterate = _declare(_library.PetscBrasIterate, _P, _P, result=ctypes.c_int)
record = _declare(_library.PetscBrasRecord, _P, _N, ctypes.c_double)
tolerance = _declare(_library.PetscBrasTolerance, _P, result=ctypes.c_double)
set_tolerance = _declare(_library.PetscBrasSetTolerance, _P, ctypes.c_double)
sum_over_ranks = _declare(_library.PetscBrasSum, _P, _N, _P)


def read_option(name: str, description: str, current: str) -> str:
    """Inside setFromOptions(): list an option for -help, and return its text, or `current` if it is not set."""
    value = ctypes.create_string_buffer(current.encode(), 256)
    _option(name, description, value, len(value))
    return value.value.decode(errors="replace")


def matrix_state(matrix: PETSc.Mat) -> tuple[int, ...]:
    """(identity, state of the pattern, state of the values)"""
    _state(matrix, state := (_N * 3)())
    return tuple(state)


def has_transpose(matrix: PETSc.Mat) -> bool:
    _has_transpose(matrix, ctypes.byref(answer := ctypes.c_int()))
    return bool(answer.value)


def any_bits(on: PETSc.Object, bits: int) -> int:
    """The bitwise or over an object's ranks."""
    if on.comm.size == 1:
        return bits
    _any_bits(on, ctypes.byref(result := ctypes.c_int(bits)))
    return result.value
