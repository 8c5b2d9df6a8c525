"""The package's exception, and the means to raise it on all ranks at once."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr

from mpi4py import MPI


class BrasError(ValueError):
    """Input that BRAS cannot work with. It is raised on every rank, and names the cause and the remedy."""


def underlying(error: BaseException | None) -> BrasError | None:
    """The BrasError that caused this one. petsc4py wraps it once for each solver that it passes through."""
    while error is not None and not isinstance(error, BrasError):
        error = error.__cause__
    return error


def warn(comm: MPI.Intracomm, message: str) -> None:
    """Only the first rank prints it, but all issue it, as a filter may turn it into an error."""
    with redirect_stderr(io.StringIO() if comm.rank else sys.stderr):
        warnings.warn(f"petsc-bras: {message}", RuntimeWarning, stacklevel=2)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank if the body, which must not communicate, raises on any. Collective."""
    fault = None
    try:
        yield
    except Exception as error:
        fault = error
    first = comm.allreduce(comm.size if fault is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    ours = isinstance(fault, BrasError)
    message = comm.bcast(str(fault) if ours else f"{type(fault).__name__} on rank {first}: {fault}", root=first)
    raise BrasError(message) from (None if ours else fault)


def all_arrive(comm: MPI.Intracomm, seconds: float) -> bool:
    """A barrier for ranks that have failed, and cannot know whether the others have."""
    request, deadline = comm.Ibarrier(), MPI.Wtime() + seconds
    while not request.Test():
        if MPI.Wtime() > deadline:
            return False
    return True
