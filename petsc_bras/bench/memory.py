"""Resident and free memory, from Linux's own accounting."""

import ctypes
import gc
import math
import re
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc


def _megabytes(field: str, file: str = "/proc/self/status") -> float:
    """Return a field of one of Linux's memory reports, or NaN if there is none."""
    if sys.platform != "linux":
        return math.nan
    found = re.search(rf"{field}:\s+(\d+) kB", Path(file).read_text())
    if found is None:
        return math.nan
    return int(found[1]) * 1024 / 1e6


def release(comm: MPI.Intracomm) -> None:
    """Give all garbage back to the system. Collective."""
    for _ in range(2):  # destroying a solver frees the Python objects that it held
        gc.collect()
        PETSc.garbage_cleanup(comm)
    libc = ctypes.CDLL(None)
    if hasattr(libc, "malloc_trim"):
        libc.malloc_trim(0)


def resident() -> float:
    """Return the megabytes that this process has in memory."""
    return _megabytes("VmRSS")


class Peak:
    """The most megabytes in use since its creation, above those in use then, summed over ranks. NaN if not on Linux."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._base = math.nan
        release(comm)
        try:
            Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        except OSError:
            return
        self._base = resident()

    def of_worst_rank(self) -> float:
        """Return the largest of the ranks' own peaks so far. Collective."""
        return max(self._comm.allgather(_megabytes("VmHWM") - self._base))

    def megabytes(self) -> float:
        """Return the peak so far. Collective."""
        return self._comm.allreduce(_megabytes("VmHWM") - self._base)
