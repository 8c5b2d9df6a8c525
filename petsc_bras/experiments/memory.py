"""Peak resident memory, from Linux's own accounting."""

import ctypes
import gc
import math
import re
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc


def _megabytes(field: str) -> float:
    if sys.platform != "linux":
        return math.nan
    found = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else math.nan


def release(comm: MPI.Intracomm) -> None:
    """Give all garbage back to the system. Collective."""
    for _ in range(2):  # destroying a solver frees the Python objects that it held
        gc.collect()
        PETSc.garbage_cleanup(comm)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def resident() -> float:
    return _megabytes("VmRSS")


class Peak:
    """The most megabytes in use since its creation, above those in use then, summed over ranks. NaN if not on Linux."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm, self._base = comm, math.nan
        release(comm)
        try:
            Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        except OSError:
            return
        self._base = resident()

    def megabytes(self) -> float:
        return self._comm.allreduce(self._base if math.isnan(self._base) else _megabytes("VmHWM") - self._base)
