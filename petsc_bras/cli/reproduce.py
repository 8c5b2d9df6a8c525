"""Repeat the experiments of the BRAS paper, and write CSV files, figures and report.md.

Each case is kept in the results folder as it finishes, so the same command carries on after an interruption.
It runs on one rank, as the paper did. To use more cores, start one command for each --part, then --report-only.
"""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..bench import campaign
from ..bench.reproduction import cases, report
from ..core.errors import BrasError
from . import arguments, launching


def _part(text: str) -> slice:
    """Return the slice of the cases that --part K/N names."""
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not K/N with K from 1 to N")
    return slice(int(found[1]) - 1, None, int(found[2]))


def _parser(program: str) -> arguments.Parser:
    parser = arguments.Parser(program, __doc__)
    names = f"any of {', '.join(cases.EXPERIMENTS)} (default: all)"
    parser.add_argument(
        "--only", nargs="+", type=arguments.choice(cases.EXPERIMENTS), default=cases.EXPERIMENTS, help=names
    )
    parser.add_argument("--quick", action="store_true", help="every experiment, with small solves")
    size = f"DOFs of the mass solves (default {cases.FULL_SIZES.mass}; the paper has 1e6)"
    parser.add_argument("--dofs", type=arguments.count, help=size)
    parser.add_argument("--part", type=_part, metavar="K/N", help="measure only every Nth case, from the Kth")
    launching.add_folder_flags(parser, Path("results/reproduction"))
    return parser


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    flags = _parser(program).parse_flags_only(words)
    if MPI.COMM_WORLD.size > 1:
        raise BrasError("The reproduction runs on one rank, as PyAMG does. Share it out with --part K/N instead.")
    launching.require_matplotlib()

    chosen = cases.cases(list(dict.fromkeys(flags.only)), quick=flags.quick, mass_dofs=flags.dofs)
    to_measure = chosen
    if flags.part is not None:
        to_measure = chosen[flags.part]
    if not flags.report_only:
        campaign.run(to_measure, flags.results)

    records = campaign.load(chosen, flags.results, [1])
    if flags.part is None or len(records) == len(chosen):  # the last part to finish writes the report
        summary = report.write(records, len(chosen), flags.results)
        print(f"{summary}\nThe report is {flags.results / 'report.md'}")
    campaign.check_converged(records)
