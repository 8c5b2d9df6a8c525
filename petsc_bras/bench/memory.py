"""Resident and free memory, from Linux's own accounting."""

import contextlib
import ctypes
import gc
import math
import os
import re
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc


def _megabytes(field: str, file: str = "/proc/self/status") -> float:
    if sys.platform != "linux":
        return math.nan
    found = re.search(rf"{field}:\s+(\d+) kB", Path(file).read_text())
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


def _left_in_groups() -> float:
    """The megabytes that a batch system or a container still allows, through version 2 of Linux's control groups."""
    left, root = math.inf, Path("/sys/fs/cgroup")
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2])
        for group in (root / part for part in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError, TypeError):
                used = re.search(r"^anon (\d+)", (group / "memory.stat").read_text(), re.MULTILINE)
                left = min(left, (int((group / "memory.max").read_text()) - int(used[1] if used else 0)) / 1e6)
    return left


def can_double(comm: MPI.Intracomm) -> bool:
    """Whether every rank could take as much again as it has, if all on its node did. True if not on Linux."""
    free = min(_megabytes("MemAvailable", "/proc/meminfo"), _left_in_groups())
    return not comm.allreduce(resident() * min(comm.size, os.cpu_count() or 1) > free)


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
