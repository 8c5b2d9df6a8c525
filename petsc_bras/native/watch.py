"""Bindings of src/watch.c, which reports on a program's own solvers and lets another KSP solve in their place."""

import ctypes
import enum
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from . import plugin
from .library import address_of
from .plugin import _declare, _library, _Pointer

_watch_nonlinear = _declare(_library.PetscBrasWatchNonlinear, _Pointer)
_create_watched_nonlinear = _declare(_library.PetscBrasCreateWatchedNonlinear, _Pointer, _Pointer, result=ctypes.c_int)
_push_options = _declare(_library.PetscBrasPushOptions)
_pop_options = _declare(_library.PetscBrasPopOptions)
_set_from_options = _declare(_library.PetscBrasSetFromOptions, _Pointer, _Pointer, ctypes.c_int)
_features = _declare(_library.PetscBrasFeatures, _Pointer, result=ctypes.c_int)
_substitute = _declare(_library.PetscBrasSubstitute, _Pointer, _Pointer)

_CREATE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_WRAP = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
#: The objects whose addresses C holds.
_kept_alive: list[object] = []


class Event(enum.IntEnum):
    """What has happened to a solver. An operation that ends in an error has no AFTER event."""

    #: A KSP has been given a type.
    CREATED = 0
    #: These two are for a set-up that is not part of a solve, as in a call of `ksp.setUp()`.
    BEFORE_SET_UP = 1
    AFTER_SET_UP = 2
    #: This comes before the solve's set-up, unless the KSP had no type or takes its operators from a DM.
    BEFORE_SOLVE = 3
    AFTER_SOLVE = 4
    #: The only event of a SNES.
    BEFORE_NONLINEAR_SOLVE = 5


class Feature(enum.IntFlag):
    """Settings of a KSP that petsc4py cannot read."""

    #: Its convergence test is not the default one, relative to the right-hand side.
    OWN_TEST = 1
    #: It counts as converged when it reaches `max_it`, or it computes no norm.
    STEP_LIMIT = 2
    #: Functions run before or after each solve, as in the Eisenstat-Walker method.
    CALLBACKS = 4
    #: It computes eigenvalues or singular values.
    SPECTRUM = 8
    #: It scales or transposes the matrix, or forms its guess with the PC.
    TRANSFORMED = 16
    #: A monitor, a view or a KSPGuess may use the matrix.
    READS_MATRIX = 32
    #: Its DM computes the operators.
    FROM_DM = 64
    #: It reuses its preconditioner, or its SNES lags that.
    LAGGED = 128


def _wrapper_of(create_watched: Callable[[int, int], int]) -> Any:
    """Return a C function that maps a type's own `create` to one that calls `create_watched`."""

    def wrap(create: int) -> int:
        wrapped = _CREATE(lambda solver: create_watched(solver, create))
        _kept_alive.append(wrapped)
        return address_of(wrapped)

    return _WRAP(wrap)


def watch(callback: Callable[[int, Any], None]) -> None:
    """Call `callback(event, solver)` for every outermost KSP and SNES that gets a type from now on."""
    holder = PETSc.Vec().create(PETSc.COMM_SELF)

    def notify(event: int) -> None:
        callback(event, holder.query("solver"))

    _kept_alive.append(notify)
    caller = address_of(ctypes.pythonapi.PyObject_CallFunction)
    plugin.watch(caller, notify, holder, _wrapper_of(plugin.create_watched))
    _watch_nonlinear(_wrapper_of(_create_watched_nonlinear))


def features_of(ksp: PETSc.KSP) -> Feature:
    """Return the features of a watched KSP."""
    return Feature(_features(ksp))


def adopt_result(ksp: PETSc.KSP, substitute: PETSc.KSP) -> None:
    """During BEFORE_SOLVE: make the substitute's last result that of this solve, and skip the KSP's own work."""
    _substitute(ksp, substitute)


@contextmanager
def empty_database() -> Iterator[None]:
    """Replace PETSc's options database with an empty one for the duration of a block. Blocks must not nest."""
    _push_options()
    try:
        yield
    finally:
        _pop_options()


def set_from_options(solver: PETSc.KSP | PETSc.SNES, *, with_pc: bool) -> None:
    """Call `setFromOptions`, but keep the views that the options do not name. Collective."""
    if isinstance(solver, PETSc.SNES):
        _set_from_options(solver.getKSP(), solver, with_pc)
    else:
        _set_from_options(solver, None, with_pc)
