"""Bindings of the plugin library, the C that calls PETSc.

Importing this module loads the library, and starts PETSc with the command line if nobody has started it yet.
"""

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

# PETSc has started MPI by now.
from mpi4py import MPI

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
EPSILON = float(np.finfo(SCALAR).eps)
#: Whether the program has several ranks. On one, sums over ranks are skipped, as a small solve would notice their cost.
IS_PARALLEL = MPI.COMM_WORLD.size > 1
FOLDER = build.library_folder()


def _load() -> ctypes.PyDLL:
    """Load the plugin library, after checking that it was compiled for the PETSc that is running."""
    if not (FOLDER / build.RECORD).is_file():
        raise ImportError(f"petsc-bras has no compiled libraries in {FOLDER}. Use `scripts/run`, or `pip install .`")

    built = json.loads((FOLDER / build.RECORD).read_text())
    precision = "double" if np.finfo(SCALAR).bits == 64 else "single"
    running = {
        "version": "{}.{}".format(*PETSc.Sys.getVersion()),
        "scalars": f"complex {precision}" if SCALAR.kind == "c" else precision,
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
    """Argument type for ctypes that accepts a PETSc object, a contiguous array, a string, or an address."""

    @staticmethod
    def from_param(value: Any) -> Any:
        if isinstance(value, PETSc.Object):
            return ctypes.c_void_p(value.handle)
        if isinstance(value, np.ndarray):
            return data_of(value)
        if isinstance(value, str):
            value = value.encode()
        return ctypes.c_void_p.from_param(value)


def _raise_on_error(code: int, *unused: object) -> None:
    if code:
        raise PETSc.Error(code)


def _declare(function: Any, *arguments: Any, result: type | None = None) -> Any:
    """Set the types of a C function's arguments and result, and return the function.

    Without a `result`, the C function returns PETSc's error code, and a call raises that unless it is zero.
    """
    function.argtypes = arguments
    if result is None:
        function.restype = ctypes.c_int
        function.errcheck = _raise_on_error
    else:
        function.restype = result
    return function


_P = _Pointer
_N = ctypes.c_int64

# Each function is described where it is defined, in the file of src/ that is named above it.

# plugin.c
register = _declare(_library.PetscBrasRegister)
report = _declare(_library.PetscBrasReport, _P, _P)
outdate = _declare(_library.PetscBrasOutdate, _P)
_option = _declare(_library.PetscBrasOption, _P, _P, _P, ctypes.c_size_t)

# access.c
reuses = _declare(_library.PetscBrasReuses, _P, result=ctypes.c_int)
has_guess = _declare(_library.PetscBrasHasGuess, _P, result=ctypes.c_int)
inherit_errors = _declare(_library.PetscBrasInheritErrors, _P, _P)
compose_first_split = _declare(_library.PetscBrasComposeFirstSplit, _P, _P)
compose_reduction = _declare(_library.PetscBrasComposeReduction, _P, _P)
use_galerkin = _declare(_library.PetscBrasGalerkin, _P)
insert = _declare(_library.PetscBrasInsert, _P, _N, _N, _N, _P, _P)
allow_eisenstat = _declare(_library.PetscBrasAllowEisenstat, _P)
checksum_values = _declare(_library.PetscBrasChecksum, _P, _P, _P)
_state = _declare(_library.PetscBrasState, _P, _P)
_has_transpose = _declare(_library.PetscBrasHasTranspose, _P, _P)
_any_bits = _declare(_library.PetscBrasAnyBits, _P, _P)

# iterate.c. The callers of the first two check the error code themselves, as a callback may have raised an exception.
apply = _declare(_library.PetscBrasApply, *[ctypes.c_void_p] * 4, result=ctypes.c_int)
iterate = _declare(_library.PetscBrasIterate, _P, _P, result=ctypes.c_int)
record = _declare(_library.PetscBrasRecord, _P, _N, ctypes.c_double)
tolerance = _declare(_library.PetscBrasTolerance, _P, result=ctypes.c_double)
set_tolerance = _declare(_library.PetscBrasSetTolerance, _P, ctypes.c_double)
sum_over_ranks = _declare(_library.PetscBrasSum, _P, _N, _P)

# capture.c
capture = _declare(_library.PetscBrasCapture, _P, _P)

# cpu.c
supports = _declare(_library.PetscBrasSupports, _P, result=ctypes.c_int)

# derived.c
link_derived = _declare(_library.PetscBrasLinkDerived, _P)
link_virtual = _declare(_library.PetscBrasLinkVirtual, _P, ctypes.c_int)

# plex.c
record_plex = _declare(_library.PetscBrasRecordPlex, _P, _P, _N, _P)

# versions.c
compose_original = _declare(_library.PetscBrasComposeOriginal, _P, _P)

# watch.c
watch = _declare(_library.PetscBrasWatch, _P, ctypes.py_object, _P, _P)
create_watched = _declare(_library.PetscBrasCreateWatched, _P, _P, result=ctypes.c_int)
is_transposed = _declare(_library.PetscBrasIsTransposed, _P, result=ctypes.c_int)


def read_option(name: str, description: str, current: str) -> str:
    """Return the text of an option, or `current` if it is not set, and list the option for -help.

    Valid only inside setFromOptions().
    """
    value = ctypes.create_string_buffer(current.encode(), 256)
    _option(name, description, value, len(value))
    return value.value.decode(errors="replace")


def matrix_state(matrix: PETSc.Mat) -> tuple[int, ...]:
    """Return a matrix's identity, the state of its pattern, and the state of its values."""
    state = (_N * 3)()
    _state(matrix, state)
    return tuple(state)


def has_transpose(matrix: PETSc.Mat) -> bool:
    """Return whether a matrix supports MatMultTranspose()."""
    answer = ctypes.c_int()
    _has_transpose(matrix, ctypes.byref(answer))
    return bool(answer.value)


def any_bits(on: PETSc.Object, bits: int) -> int:
    """Return the bitwise or of `bits` over an object's ranks. Collective."""
    if not IS_PARALLEL:
        return bits
    result = ctypes.c_int(bits)
    _any_bits(on, ctypes.byref(result))
    return result.value
