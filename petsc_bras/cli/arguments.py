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
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def _is_petsc_option(word: str) -> bool:
    return word != "-h" and re.fullmatch(r"-[A-Za-z_]\S*", word) is not None


def _is_flag(word: str) -> bool:
    return word == "-h" or word.startswith("--")


class Parser(argparse.ArgumentParser):
    """An argument parser that leaves PETSc's options to PETSc, prints on one rank, and raises BrasError."""

    def __init__(self, program: str, description: str | None) -> None:
        super().__init__(
            program, description=description, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter
        )

    def error(self, message: str) -> NoReturn:
        raise BrasError(f"{message}. See --help.")

    def print_help(self, file: object = None) -> None:
        say(self.format_help())

    def parse(self, words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        """Return our flags, and the names of the PETSc options among `words`."""
        ours = []
        names = []
        previous = ""
        for word in words:
            if _is_petsc_option(word):
                names.append(word[1:])
            elif _is_flag(word) or not _is_petsc_option(previous):  # otherwise it is the value of that option
                ours.append(word)
            previous = word

        for word in ours:  # PETSc has read the whole command line too, and would list these as unused
            if word.startswith("--") and len(word) > 2:
                PETSc.Options().delValue(word)
                PETSc.Options().delValue(word[1:])
        return self.parse_args(ours), names

    def parse_flags_only(self, words: Sequence[str]) -> argparse.Namespace:
        """Return our flags, and refuse PETSc options. They would falsify results that are kept by name."""
        flags, names = self.parse(words)
        if names:
            self.error(f"this command takes no PETSc options, such as -{names[0]}")
        return flags


def choice(names: Sequence[str], aliases: dict[str, str] | None = None) -> Callable[[str], str]:
    """Return an argparse type that takes one of the names, or an alias of one, in any letter case."""
    known = {name.lower(): name for name in names}
    if aliases is not None:
        known |= {alias.lower(): name for alias, name in aliases.items()}

    def parse(text: str) -> str:
        if text.lower() not in known:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(names)}")
        return known[text.lower()]

    return parse


def number(text: str) -> float:
    """Return a flag's value as a finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def positive(text: str) -> float:
    """Return a flag's value as a positive number."""
    if number(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not positive")
    return float(text)


def count(text: str) -> int:
    """Return a flag's value as a positive whole number, which may be written like 1e6."""
    if not positive(text).is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(float(text))


def reject_unused(names: Sequence[str]) -> None:
    """Refuse PETSc options that nothing has read, as a misspelt one would otherwise change nothing in silence."""
    unused = []
    for name in names:
        if name.startswith(_READ_AT_EXIT) or name in ("help", "version"):
            continue
        if not MPI.COMM_WORLD.allreduce(PETSc.Options().used(name), op=MPI.LOR):
            unused.append(f"-{name}")
    if unused:
        raise BrasError(
            f"No solver read the PETSc option {', '.join(unused)}: it is misspelt, or does not apply here. "
            "-help lists the options."
        )
