"""Be told of the program's own KSPs: see src/watch.c."""

import ctypes
import enum
from collections.abc import Callable

from petsc4py import PETSc

from . import plugin
from .library import address_of

_CREATE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_WRAP = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
#: What C holds the addresses of.
_lasting: list[object] = []


class Event(enum.IntEnum):
    #: It has been given a type.
    CREATED = 0
    BEFORE_SET_UP = 1
    AFTER_SET_UP = 2
    BEFORE_SOLVE = 3
    AFTER_SOLVE = 4


def watch(listener: Callable[[int, PETSc.KSP], None]) -> None:
    """For every KSP that gets a type from now on. An event that ends in an error has no AFTER."""
    holder = PETSc.Vec().create(PETSc.COMM_SELF)

    def tell(event: int) -> None:
        listener(event, holder.query("ksp"))

    def wrap(create: int) -> int:
        _lasting.append(wrapper := _CREATE(lambda ksp: plugin.create_watched(ksp, create)))
        return address_of(wrapper)

    _lasting.append(tell)
    plugin.watch(address_of(ctypes.pythonapi.PyObject_CallFunction), tell, holder, _WRAP(wrap))
