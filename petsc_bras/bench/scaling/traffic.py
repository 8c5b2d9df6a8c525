"""Counts of the messages, bytes and reductions of a stretch of a program, on the worst rank."""

import ctypes
import functools

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...precond import costs

COMM = MPI.COMM_WORLD
#: If a program starts with this environment, Open MPI counts every message that a rank sends.
MONITORING = {"OMPI_MCA_pml_monitoring_enable": "1"}
#: The value of MPI_T_PVAR_CLASS_SIZE in Open MPI.
_CLASS_SIZE = 2


class _Monitor:
    """Open MPI's counters, read through MPI's tool interface. Raises LookupError if they are not switched on."""

    def __init__(self) -> None:
        if MPI.get_vendor()[0] != "Open MPI":
            raise LookupError
        self._library = ctypes.CDLL(MPI.__file__)  # Its symbols include those of the MPI that it is linked to.
        self._session = ctypes.c_void_p()
        self._call("init_thread", 0, ctypes.byref(ctypes.c_int()))
        self._call("pvar_session_create", ctypes.byref(self._session))
        self._handles = [self._start(b"pml_monitoring_messages_" + name) for name in (b"count", b"size")]

    def _call(self, name: str, *arguments: object) -> None:
        if getattr(self._library, f"MPI_T_{name}")(*arguments):
            raise LookupError(name)

    def _start(self, name: bytes) -> ctypes.c_void_p:
        index = ctypes.c_int()
        handle = ctypes.c_void_p()
        world = ctypes.c_void_p(MPI._addressof(COMM))
        self._call("pvar_get_index", name, _CLASS_SIZE, ctypes.byref(index))
        self._call("pvar_handle_alloc", self._session, index, world, ctypes.byref(handle), ctypes.byref(ctypes.c_int()))
        self._call("pvar_start", self._session, handle)
        return handle

    def sent(self) -> np.ndarray:
        """Return the messages and the bytes that this rank has sent to others so far."""
        counts = np.zeros((2, COMM.size), np.uintp)
        for handle, to_each_rank in zip(self._handles, counts, strict=True):
            self._call("pvar_read", self._session, handle, ctypes.c_void_p(to_each_rank.ctypes.data))
        counts[:, COMM.rank] = 0
        return counts.sum(axis=1).astype(float)


@functools.cache
def _monitor() -> _Monitor | None:
    """Return Open MPI's counters if they see a barrier. Collective."""
    try:
        monitor = _Monitor()
    except LookupError:
        return None
    COMM.barrier()
    if not COMM.allreduce(monitor.sent().any(), op=MPI.LAND):
        return None
    return monitor


def sees_everything() -> bool:
    """Return whether the counts of messages and bytes include collectives, and the messages inside MUMPS.

    Otherwise they are those of PETSc's log. The reductions always are, and leave out those of Python and of MUMPS.
    """
    return COMM.size == 1 or _monitor() is not None


class Traffic:
    """Counts from its creation on. Collective."""

    def __init__(self) -> None:
        self._event = PETSc.Log.Event("BRASCounted")
        self._before = self._counts()
        self._event.begin()

    def _counts(self) -> np.ndarray:
        logged = self._event.getPerfInfo()
        # The log counts each message twice: as it is sent, and as it is received.
        counts = np.array([logged["numMessages"] / 2, logged["messageLength"] / 2, logged["numReductions"]])
        monitor = _monitor()
        if monitor is not None:
            counts[:2] = monitor.sent()
        return counts

    def finish(self, stage: str) -> dict[str, float]:
        """Return the largest counts of any rank, under names that start with that of the stage."""
        self._event.end()
        own = self._counts() - self._before
        names = (f"{stage} messages", f"{stage} bytes", f"{stage} reductions")
        return dict(zip(names, costs.on_worst_rank(COMM, *own), strict=True))
