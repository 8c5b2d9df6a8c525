"""The memory that all the factors of this process hold. One limit applies to them together."""

import ctypes
import weakref

_held: weakref.WeakKeyDictionary[object, float] = weakref.WeakKeyDictionary()
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def hold(owner: object, size: float) -> None:
    """Record that an object now holds so many bytes. The record ends with the object."""
    _held[owner] = size


def held_by_others(owner: object) -> float:
    """Return the bytes that all other objects hold."""
    return sum(size for other, size in _held.items() if other is not owner)


def return_freed_memory() -> None:
    """Give freed memory back to the system. Otherwise an analysis's work space would add to the factor's peak."""
    if _trim is not None:
        _trim(0)
