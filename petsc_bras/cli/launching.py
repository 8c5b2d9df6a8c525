"""What the commands that keep a results folder share: their flags, and running on several rank counts."""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

from ..core.errors import BrasError
from . import arguments

#: Python's own "-c" or "-m" must be gone from the command line before the import, or PETSc takes it for an option.
_AGAIN = "import sys; del sys.argv[0]; from petsc_bras.cli.main import run; run(sys.argv[0])"


def add_folder_flags(parser: arguments.Parser, folder: Path) -> None:
    parser.add_argument("--results", type=Path, default=folder, metavar="FOLDER", help="default %(default)s")
    parser.add_argument("--report-only", action="store_true", help="measure nothing; report what the folder holds")


def add_rank_flags(parser: arguments.Parser, default: str) -> None:
    parser.add_argument("--ranks", nargs="+", type=arguments.count, help=f"rank counts to start (default {default})")
    parser.add_argument(
        "--measure-only", action="store_true", help="measure on the ranks of this run, and report nothing"
    )


def measure(
    command: str, words: Sequence[str], flags: argparse.Namespace, default: Sequence[int], action: Callable[[], None]
) -> Sequence[int]:
    """Do `action` on each rank count, starting this command again under mpiexec as needed. Returns the counts."""
    size = MPI.COMM_WORLD.size
    counts = [size] if size > 1 or flags.measure_only else list(dict.fromkeys(flags.ranks or default))
    for count in [] if flags.report_only else counts:
        if count == size:
            action()
            continue
        again = [sys.executable, "-c", _AGAIN, command, *words, "--measure-only"]
        # os.environ is from before MPI_Init, whose additions would make mpiexec refuse to start.
        if subprocess.run(["mpiexec", "-n", str(count), *again], env=os.environ, check=False).returncode:
            raise BrasError(f"The run on {count} ranks failed; its message is above.")
    return counts
