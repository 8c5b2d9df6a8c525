"""The flags by which the benchmark commands choose cases, list them and profile them."""

import argparse
from collections.abc import Sequence

from ..bench import campaign, repeats
from ..bench.campaign import Case
from . import arguments


def add_flags(parser: arguments.Parser) -> None:
    """Add --case, --list, --repeats and --profile."""
    parser.add_argument(
        "--case", nargs="+", metavar="TEXT", help="only the cases whose result files have one of these in their names"
    )
    parser.add_argument("--list", action="store_true", help="measure nothing; print the names of the cases")
    parser.add_argument(
        "--repeats", type=arguments.count, default=repeats.REPEATS, help="repeat each timing at most so many times"
    )
    profile = "print a profile of what is timed, and keep no result; PETSc options may follow, and win over the case's"
    parser.add_argument("--profile", action="store_true", help=profile)


def parse(parser: arguments.Parser, words: Sequence[str]) -> argparse.Namespace:
    """Return the flags, and put --repeats into effect. Only a profile takes PETSc options, as it keeps no result."""
    if "--profile" in words:
        flags, _ = parser.parse(words)
    else:
        flags = parser.parse_flags_only(words)
    if flags.profile and (flags.ranks or flags.report_only or not flags.case):
        parser.error("--profile needs --case, and no --ranks or --report-only; for several ranks, start it by mpiexec")
    repeats.SETTINGS.repeats = flags.repeats
    return flags


def chosen(parser: arguments.Parser, flags: argparse.Namespace, cases: Sequence[Case]) -> list[Case]:
    """Return those of the cases that --case names, or all of them."""
    if not flags.case:
        return list(cases)
    names = [case.name for case in cases]
    for text in flags.case:
        if not any(text in name for name in names):
            parser.error(f"--case {text} is in none of {', '.join(names)}")
    return [case for case in cases if any(text in case.name for text in flags.case)]


def inspect(flags: argparse.Namespace, cases: Sequence[Case]) -> None:
    """Do what --list or --profile asks for. Collective on the world."""
    if flags.list:
        arguments.say("\n".join(case.name for case in cases))
    else:
        campaign.profile(cases)
