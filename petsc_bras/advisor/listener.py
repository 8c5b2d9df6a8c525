"""What `run` and `advise` have in common: they are told of every solver, and report once however the program ends."""

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..core.errors import all_arrive
from ..native.watch import Event, watch
from .deferred_assembly import DeferredAssembly
from .identity import Identity
from .records import note_site

#: How long a rank that has failed waits for the others.
WAIT_AFTER_ERROR_SECONDS = 10
#: The same after an interrupt. A launcher soon kills such a rank.
WAIT_AFTER_INTERRUPT_SECONDS = 0.3


def interruption(error: BaseException | None) -> KeyboardInterrupt | None:
    """Return the interrupt that caused an error, if any. petsc4py wraps what is raised inside a solver."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error


def is_failure(error: BaseException | None) -> bool:
    """Return whether a program that has raised this ends with a status other than 0."""
    if isinstance(error, SystemExit):
        return bool(error.code)
    return error is not None


def printable(text: str) -> str:
    """Return text on one line, with nothing that a terminal would obey."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


class Listener:
    """Base class of the two commands. Collective to create."""

    def __init__(self) -> None:
        self.comm = PETSc.COMM_WORLD.tompi4py().Dup()
        self._rank = self.comm.rank
        self._size = self.comm.size
        watch(self._dispatch)

    def _dispatch(self, event: int, solver: Any) -> None:
        if event == Event.CREATED:
            note_site(solver)
        else:
            self.notify(event, solver)

    def notify(self, event: int, solver: Any) -> None:
        """Handle an event of an outermost KSP or SNES. Collective on that solver."""
        raise NotImplementedError

    def deferred_assembly(self, identity: Identity) -> DeferredAssembly | None:
        """Return what decides on the assembly of a library's new solver, or None if it is always assembled."""
        raise NotImplementedError

    def options_for(self, identity: Identity) -> dict[str, str | None]:
        """Return the options, without their prefix, that replace the program's while a library makes a solver."""
        return {}

    def constructing(self, identity: Identity, prefix: str) -> AbstractContextManager[object]:
        """Return a context manager within which those options are in PETSc's database, under `prefix`."""
        return nullcontext()

    def note_used(self, identity: Identity, name: str) -> None:
        """Note that one of those options has been obeyed, although PETSc has not read it."""

    def report(self, error: BaseException | None) -> BaseException | None:
        """Print the report, without communicating. Return the error that the program is to end with."""
        raise NotImplementedError

    def finish(self, error: BaseException | None) -> BaseException | None:
        """Report, given what the program has raised, and return the error to end with.

        If only some ranks have failed, all are stopped.
        """
        sys.stdout.flush()
        interrupt = interruption(error)
        if interrupt is not None:
            error = interrupt
        if self._rank == 0:
            error = self.report(error)
        if self._size == 1 or MPI.Is_finalized():
            return error

        if error is None or not is_failure(error):
            self.comm.Ibarrier().Wait()
            return error

        # Higher ranks wait longer, so that only one of them reports.
        seconds = WAIT_AFTER_ERROR_SECONDS if interrupt is None else WAIT_AFTER_INTERRUPT_SECONDS
        if not all_arrive(self.comm, seconds * (1 + self._rank / self._size)):
            if self._rank != 0:
                self.report(error)
            sys.__excepthook__(type(error), error, error.__traceback__)
            self.comm.Abort(1)
        return error
