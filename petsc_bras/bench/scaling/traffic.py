"""Counts of the messages, bytes and reductions of a stretch of a program, on the worst rank."""

import ctypes
import functools

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...precond import costs

COMM = MPI.COMM_WORLD
#: If a program starts with this environment, Open MPI counts the collective operations.
MONITORING = {"OMPI_MCA_pml_monitoring_enable": "1"}
#: The value of MPI_T_PVAR_CLASS_SIZE in Open MPI.
_CLASS_SIZE = 2


class _Monitor:
    """Open MPI's counters of collectives, from MPI's tool interface. Raises LookupError if they are off."""

    def __init__(self) -> None:
        if MPI.get_vendor()[0] != "Open MPI":
            raise LookupError
        self._library = ctypes.CDLL(MPI.__file__)  # Its symbols include those of the MPI that it is linked to.
        self._session = ctypes.c_void_p()
        self._call("init_thread", 0, ctypes.byref(ctypes.c_int()))
        self._call("pvar_session_create", ctypes.byref(self._session))
        self._handles = [self._start(b"coll_monitoring_messages_" + name) for name in (b"count", b"size")]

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
        """Return two rows: the collectives in which this rank has sent to each rank so far, and their bytes."""
        counts = np.zeros((2, COMM.size), np.uintp)
        for handle, to_each_rank in zip(self._handles, counts, strict=True):
            self._call("pvar_read", self._session, handle, ctypes.c_void_p(to_each_rank.ctypes.data))
        return counts.astype(float)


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


def sees_all_collectives() -> bool:
    """Return whether the reductions are all collective operations, rather than only those in PETSc's log."""
    return COMM.size == 1 or _monitor() is not None


class Traffic:
    """Counts from its creation on. Messages and bytes are those of PETSc's log, which lacks MUMPS's. Collective."""

    def __init__(self) -> None:
        self._monitor = _monitor()
        self._event = PETSc.Log.Event("BRASCounted")
        self._logged = self._event.getPerfInfo()
        if self._monitor is not None:
            self._sent = self._monitor.sent()
        self._event.begin()

    def finish(self, stage: str) -> dict[str, float]:
        """Return the largest counts of any rank, under names that start with that of the stage."""
        self._event.end()
        logged = {key: value - self._logged[key] for key, value in self._event.getPerfInfo().items()}
        # The log counts each message twice: as it is sent, and as it is received.
        own = {"messages": logged["numMessages"] / 2, "bytes": logged["messageLength"] / 2}
        if COMM.size == 1:
            own |= {"reductions": 0, "reduced bytes": 0}
        elif self._monitor is None:
            own["reductions"] = logged["numReductions"]
        else:
            own["reductions"], own["reduced bytes"] = (self._monitor.sent() - self._sent).max(axis=1)
        worst = costs.on_worst_rank(COMM, *own.values())
        return {f"{stage} {name}": value for name, value in zip(own, worst, strict=True)}
