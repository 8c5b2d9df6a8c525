"""What the commands that keep a results folder share: their flags, and running on several rank counts."""

import argparse
import importlib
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
    """Add --results, whose default is this folder, and --report-only."""
    parser.add_argument("--results", type=Path, default=folder, metavar="FOLDER", help="default %(default)s")
    parser.add_argument("--report-only", action="store_true", help="measure nothing; report what the folder holds")


def add_rank_flags(parser: arguments.Parser, default: str) -> None:
    """Add --ranks, whose help names this default, and --measure-only."""
    parser.add_argument("--ranks", nargs="+", type=arguments.count, help=f"rank counts to start (default {default})")
    parser.add_argument(
        "--measure-only", action="store_true", help="measure on the ranks of this run, and report nothing"
    )


def require_matplotlib() -> None:
    """Import Matplotlib, so that if it is missing the command says so before the work."""
    importlib.import_module("matplotlib")


def _rank_counts(flags: argparse.Namespace, default: Sequence[int]) -> list[int]:
    if MPI.COMM_WORLD.size > 1 or flags.measure_only:
        return [MPI.COMM_WORLD.size]
    if flags.ranks:
        return list(dict.fromkeys(flags.ranks))
    return list(default)


def _start_again(command: str, words: Sequence[str], ranks: int, environment: dict[str, str]) -> None:
    again = [sys.executable, "-c", _AGAIN, command, *words, "--measure-only"]
    # os.environ is from before MPI_Init, whose additions would make mpiexec refuse to start.
    finished = subprocess.run(["mpiexec", "-n", str(ranks), *again], env=environment | dict(os.environ), check=False)
    if finished.returncode != 0:
        raise BrasError(f"The run on {ranks} ranks failed; its message is above.")


def measure(
    command: str,
    words: Sequence[str],
    flags: argparse.Namespace,
    default: Sequence[int],
    action: Callable[[], None],
    environment: dict[str, str] | None = None,
) -> Sequence[int]:
    """Measure on each rank count that the flags ask for, and return those counts.

    Parameters
    ----------
    command
        The module of this package that is running. It is started again under mpiexec for other rank counts.
    words
        Its command line.
    flags
        The same, parsed.
    default
        The rank counts without --ranks.
    action
        Measures on the ranks of this run.
    environment
        Further variables for the runs under mpiexec, unless they are set already.
    """
    counts = _rank_counts(flags, default)
    if flags.report_only:
        return counts
    for count in counts:
        if count == MPI.COMM_WORLD.size:
            action()
        else:
            _start_again(command, words, count, environment or {})
    return counts
