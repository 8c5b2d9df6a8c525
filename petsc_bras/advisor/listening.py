"""What `run` and `advise` have in common: they hear of every solver, and they speak once, however the program ends."""

import sys

from mpi4py import MPI
from petsc4py import PETSc

from ..core.errors import all_arrive
from ..native.watch import Event, watch
from .origins import Identity, note_site

#: How long a rank that has failed, or has been interrupted, waits for the others. A launcher soon kills the latter.
PATIENCE_SECONDS, HURRY_SECONDS = 10, 0.3


def interruption(error: BaseException | None) -> KeyboardInterrupt | None:
    """The one that caused this error. petsc4py wraps what is raised inside a solver."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error


def printable(text: str) -> str:
    """On one line, and with nothing that a terminal would obey."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


class Listener:
    """Collective to create."""

    def __init__(self) -> None:
        self.comm = PETSc.COMM_WORLD.tompi4py().Dup()
        self._rank, self._size = self.comm.rank, self.comm.size
        watch(lambda event, ksp: note_site(ksp) if event == Event.CREATED else self.hear(event, ksp))

    def hear(self, event: int, ksp: PETSc.KSP) -> None:
        raise NotImplementedError

    def take(self, identity: Identity, starts: tuple[str, ...]) -> dict[str, str | None]:
        """The options for a solver whose names start so. Its library is to read them while it is made."""
        return {}

    def report(self, error: BaseException | None) -> BaseException | None:
        """Speak, without communicating. Returns what the program is to end with."""
        raise NotImplementedError

    def finish(self, error: BaseException | None) -> BaseException | None:
        """Given what the program has raised, the one to end with. If only some ranks have failed, all are stopped."""
        sys.stdout.flush()
        error = interruption(error) or error
        error = self.report(error) if self._rank == 0 else error
        if self._size == 1 or MPI.Is_finalized():
            return error
        seconds = (HURRY_SECONDS if interruption(error) else PATIENCE_SECONDS) * (1 + self._rank / self._size)
        if error is None or (isinstance(error, SystemExit) and not error.code):
            self.comm.Ibarrier().Wait()
        elif not all_arrive(self.comm, seconds):
            if self._rank:
                self.report(error)
            sys.__excepthook__(type(error), error, error.__traceback__)
            self.comm.Abort(1)
        return error
