"""The package's exception, and the means to raise it on all ranks at once."""

import enum
import io
import re
import sys
import warnings
from contextlib import redirect_stderr

import numpy as np
from mpi4py import MPI


class Refusal(enum.Enum):
    """The types of system that a solver refuses. Each value is a short reason, for a table."""

    NO_ELEMENTS = "its form is not known"
    REAL_BLOCK = "a Real block"
    SEVERAL_MESHES = "fields on several meshes"
    SLATE_EXPRESSION = "a Slate expression"
    EQUATION_BC = "an EquationBC"
    NOT_SYMMETRIC = "not symmetric"
    NOT_DEFINITE = "not definite on a cell"
    SINGULAR_CELL = "singular on a cell"
    CONTINUOUS_FIELD = "a continuous field"
    INDEFINITE_TRACES = "an indefinite trace system"


class BrasError(ValueError):
    """Input that petsc-bras cannot work with.

    It is raised on every rank. From inside a solver it arrives as the ``__cause__`` of a ``PETSc.Error``.

    Parameters
    ----------
    *args
        The message, which names the cause and a remedy.
    refusal
        For the package's own use: the type of system that was refused, if the error is of that sort.

    Examples
    --------
    >>> try:
    ...     ksp.solve(b, x)
    ... except PETSc.Error as error:
    ...     print(isinstance(error.__cause__, petsc_bras.BrasError))
    """

    def __init__(self, *args: object, refusal: Refusal | None = None) -> None:
        super().__init__(*args)
        self.refusal = refusal


def underlying(error: BaseException | None) -> BrasError | None:
    """Return the BrasError that caused an error, if any. petsc4py wraps it once for each solver that it leaves."""
    while error is not None and not isinstance(error, BrasError):
        error = error.__cause__
    return error


def warn(comm: MPI.Intracomm, message: str) -> None:
    """Issue a RuntimeWarning. Only rank 0 prints it, but all ranks issue it, as a filter may turn it into an error."""
    stream = sys.stderr if comm.rank == 0 else io.StringIO()
    with redirect_stderr(stream):
        warnings.warn(f"petsc-bras: {message}", RuntimeWarning, stacklevel=2)


def _text_of(error: BaseException | None) -> str:
    """Return an error's message on one line, without the traceback that PETSc puts into its own."""
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
    return ": ".join(line for line in lines if "() at " not in line and "petsc.org" not in line)


class together:
    """Context manager that raises a BrasError on every rank if its body raises on any. Collective.

    The body must not communicate.
    """

    # A generator here would put the exception into a reference cycle. That would keep the callers' PETSc objects alive
    # on some ranks longer than on others, and PETSc's next collective call could hang.

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, fault: BaseException | None, traceback: object) -> None:
        if fault is not None and not isinstance(fault, Exception):  # such as an interrupt
            return
        comm = self._comm
        first_rank = comm.allreduce(comm.size if fault is None else comm.rank, op=MPI.MIN)
        if first_rank == comm.size:
            return

        if isinstance(fault, BrasError):
            report = str(fault), fault.refusal
            cause = None
        else:
            report = f"{type(fault).__name__} on rank {first_rank}: {_text_of(fault)}", None
            cause = fault
        message, refusal = comm.bcast(report, root=first_rank)
        raise BrasError(message, refusal=refusal) from cause


def reserve(size: int) -> None:
    """Raise MemoryError unless so many bytes can be allocated now.

    Inside `together`, it guards a collective call that follows, in which a rank that ran out of memory would leave the
    others waiting. The memory is never touched, so this costs next to nothing.
    """
    np.empty(size, np.uint8)


def all_arrive(comm: MPI.Intracomm, seconds: float) -> bool:
    """Return whether all ranks call this in time. It is a barrier for ranks that may have failed alone."""
    request = comm.Ibarrier()
    deadline = MPI.Wtime() + seconds
    while not request.Test():
        if MPI.Wtime() > deadline:
            return False
    return True
