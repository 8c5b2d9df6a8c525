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


def _message(error: BaseException) -> str | None:
    """One line for a fault in the input, or None for a fault in the program."""
    if (ours := underlying(error)) is not None:
        return str(ours)
    if isinstance(error, ModuleNotFoundError):
        return f"This command needs {error.name}, which is not installed. See docs/installing.md."
    if isinstance(error, PETSc.Error) and error.__cause__ is None:
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:]]
        return "PETSc: " + ": ".join(
            line for line in lines if "() at " not in line and "petsc.org" not in line and "Unknown type." not in line
        )
    return None


def fail(message: str, comm: MPI.Intracomm = MPI.COMM_WORLD) -> NoReturn:
    """Print it once if all ranks have come here, and else stop those that have not."""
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
    comm = MPI.COMM_WORLD.Dup()
    program = program or Path(sys.argv[0]).name
    try:
        importlib.import_module(f"{__package__}.{command}").main(program, sys.argv[1:] if words is None else words)
    except Exception as error:
        fail(traceback.format_exc() if (message := _message(error)) is None else f"{program}: error: {message}", comm)
