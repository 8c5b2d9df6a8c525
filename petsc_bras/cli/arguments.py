"""Flags start with two dashes and are ours; everything else on the command line is PETSc's."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from typing import NoReturn

from mpi4py import MPI
from petsc4py import PETSc

from ..core.errors import BrasError

#: PETSc reads these only as it finishes.
_READ_AT_EXIT = (
    "options_",
    "log_",
    "malloc_",
    "memory_view",
    "citations",
    "objects_dump",
    "get_total_flops",
    "mpidump",
)


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


class Parser(argparse.ArgumentParser):
    def __init__(self, program: str, description: str | None) -> None:
        super().__init__(
            program, description=description, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter
        )

    def error(self, message: str) -> NoReturn:
        raise BrasError(f"{message}. See --help.")

    def print_help(self, file: object = None) -> None:
        say(self.format_help())

    def parse(self, words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        """Our flags, and the names of the PETSc options among `words`."""
        ours, names, value_of_petsc = [], [], False
        for word in words:
            if re.fullmatch(r"-[A-Za-z_]\S*", word) and word != "-h":
                names.append(word[1:])
                value_of_petsc = True
                continue
            if not value_of_petsc or word.startswith("--") or word == "-h":
                ours.append(word)
            value_of_petsc = False
        for word in ours:  # PETSc has read the whole command line too, and would list these as unused
            if word.startswith("--") and len(word) > 2:
                PETSc.Options().delValue(word)
                PETSc.Options().delValue(word[1:])
        return self.parse_args(ours), names

    def parse_flags_only(self, words: Sequence[str]) -> argparse.Namespace:
        """For commands whose results are kept by name, which a solver option would falsify."""
        flags, names = self.parse(words)
        if names:
            self.error(f"this command takes no PETSc options, such as -{names[0]}")
        return flags


def choice(names: Sequence[str], aliases: dict[str, str] | None = None) -> Callable[[str], str]:
    """An argparse type that takes a name in any letter case."""
    known = {alias.lower(): name for alias, name in ({name: name for name in names} | (aliases or {})).items()}

    def parse(text: str) -> str:
        if text.lower() not in known:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(names)}")
        return known[text.lower()]

    return parse


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def positive(text: str) -> float:
    if number(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not positive")
    return float(text)


def count(text: str) -> int:
    """A positive whole number, which may be written like 1e6."""
    if not positive(text).is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(float(text))


def reject_unused(names: Sequence[str]) -> None:
    """Refuse PETSc options that nothing has read, as a misspelt one would otherwise change nothing in silence."""
    database, comm = PETSc.Options(), MPI.COMM_WORLD
    candidates = [name for name in names if not name.startswith(_READ_AT_EXIT) and name not in ("help", "version")]
    if unused := [f"-{name}" for name in candidates if not comm.allreduce(database.used(name), op=MPI.LOR)]:
        raise BrasError(
            f"No solver read the PETSc option {', '.join(unused)}: it is misspelt, or does not apply here. "
            "-help lists the options."
        )
