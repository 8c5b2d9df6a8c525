"""Resident and free memory, from Linux's own accounting."""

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


def _left_in_group(group: Path) -> float:
    """Return the megabytes that one control group still allows, or infinity if it has no limit."""
    try:
        limit = int((group / "memory.max").read_text())
        used = re.search(r"^anon (\d+)", (group / "memory.stat").read_text(), re.MULTILINE)
    except (OSError, ValueError):
        return math.inf
    if used is None:
        return limit / 1e6
    return (limit - int(used[1])) / 1e6


def _left_in_groups() -> float:
    """Return the megabytes that a batch system or a container still allows, by version 2 of Linux's control groups."""
    try:
        _, _, name = Path("/proc/self/cgroup").read_text().strip().rpartition("::/")
    except OSError:
        return math.inf
    own = Path(name)
    return min(_left_in_group("/sys/fs/cgroup" / group) for group in (own, *own.parents))


def can_double(comm: MPI.Intracomm) -> bool:
    """Return whether every rank could take as much again as it has, if all on its node did. True if not on Linux."""
    free = min(_megabytes("MemAvailable", "/proc/meminfo"), _left_in_groups())
    ranks_on_node = min(comm.size, os.cpu_count() or 1)
    return not comm.allreduce(resident() * ranks_on_node > free)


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

    def megabytes(self) -> float:
        """Return the peak so far. Collective."""
        return self._comm.allreduce(_megabytes("VmHWM") - self._base)
