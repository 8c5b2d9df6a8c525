"""Keep the memory of substitutes in bounds, by Linux's own accounting."""

import contextlib
import ctypes
import gc
import math
import os
import re
from pathlib import Path

from mpi4py import MPI

_GROUPS = Path("/sys/fs/cgroup")
#: Garbage is collected whenever the resident memory has grown by this factor.
GROWTH = 1.1


def _number_after(label: str, path: Path) -> int:
    """Return the number that follows a label at the start of a line. Raises OSError or ValueError."""
    match = re.search(rf"^{label}\s+(\d+)", path.read_text(), re.MULTILINE)
    if match is None:
        raise ValueError(label)
    return int(match[1])


def _resident_bytes() -> int:
    """Return this process's resident memory, or 0 if not on Linux."""
    try:
        return 1024 * _number_after("VmRSS:", Path("/proc/self/status"))
    except (OSError, ValueError):
        return 0


def _bytes_left_in_groups() -> float:
    """Return what a batch system or a container still allows, through version 2 of Linux's control groups."""
    left = math.inf
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2])
        for name in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # a group need not have a limit
                limit = int((_GROUPS / name / "memory.max").read_text())
                left = min(left, limit - _number_after("anon", _GROUPS / name / "memory.stat"))
    return left


def can_double(comm: MPI.Intracomm) -> bool:
    """Return whether all ranks of a node could take as much again as they have. True if not on Linux. Collective."""
    is_short = False
    with contextlib.suppress(OSError, ValueError):
        free = min(1024 * _number_after("MemAvailable:", Path("/proc/meminfo")), _bytes_left_in_groups())
        is_short = _resident_bytes() * min(comm.size, os.cpu_count() or 1) > free
    return not comm.allreduce(is_short)


def _collect() -> None:
    """Collect garbage, and return the memory to the system so that the resident size shows what is in use."""
    gc.collect()
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)


class GarbageLimit:
    """Collects Python's garbage when the process has grown.

    A Firedrake form and its matrix refer to each other. Those that live through the set-up of a substitute reach
    Python's oldest generation, which is seldom collected. A loop that makes a solver in each step would pile them up.
    """

    def __init__(self) -> None:
        self._limit: float | None = None

    def enforce(self, comm: MPI.Intracomm) -> None:
        """Collect if any rank has passed its limit. The first call only sets that. Collective."""
        has_grown = self._limit is not None and _resident_bytes() > self._limit
        must_collect = comm.allreduce(has_grown)
        if must_collect:
            _collect()
        if must_collect or self._limit is None:
            self._limit = GROWTH * _resident_bytes()
