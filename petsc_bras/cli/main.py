"""Run a command, and turn its failure into one message and a non-zero status."""

import importlib
import re
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI
from petsc4py import PETSc

from ..core.errors import all_arrive, underlying

#: A fault that only some ranks have met aborts the run, once the others have had this long to meet it too.
AGREEMENT_SECONDS = 10


def _petsc_message(error: PETSc.Error) -> str:
    """Return PETSc's message on one line, without its call stack and its links."""
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:]]
    noise = ("() at ", "petsc.org", "Unknown type.")
    return ": ".join(line for line in lines if not any(text in line for text in noise))


def _message(error: BaseException) -> str | None:
    """Return one line for a fault in the input, or None for a fault in the program."""
    ours = underlying(error)
    if ours is not None:
        return str(ours)
    if isinstance(error, ModuleNotFoundError):
        return f"This command needs {error.name}, which is not installed. See docs/installing.md."
    if isinstance(error, PETSc.Error) and error.__cause__ is None:
        return f"PETSc: {_petsc_message(error)}"
    return None


def fail(message: str, comm: MPI.Intracomm = MPI.COMM_WORLD) -> NoReturn:
    """Print a message and exit: once if all ranks have come here, and otherwise by aborting those that have not."""
    everyone = all_arrive(comm, AGREEMENT_SECONDS)
    if comm.rank == 0 or not everyone:
        print(message, file=sys.stderr, flush=True)
    if not everyone:
        comm.Abort(1)
    PETSc.Options().setValue("options_left", False)  # a list of unused options would bury the message
    comm.barrier()  # or mpiexec may stop rank 0 before it has spoken
    sys.exit(1)


def run(command: str, words: Sequence[str] | None = None, program: str | None = None) -> None:
    """Run the module of this package that is named `command`, on the command line unless given other `words`."""
    if words is None:
        words = sys.argv[1:]
    if program is None:
        program = Path(sys.argv[0]).name

    comm = MPI.COMM_WORLD.Dup()
    try:
        importlib.import_module(f"{__package__}.{command}").main(program, words)
    except Exception as error:
        message = _message(error)
        if message is None:
            fail(traceback.format_exc(), comm)
        fail(f"{program}: error: {message}", comm)
