"""Run the benchmarks, and print their tables.

Each case is kept in the results folder as it finishes, so the same command carries on after an interruption.
Started plainly, this runs each rank count in turn through mpiexec; started under MPI, it uses the ranks that it has.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..bench import campaign
from ..bench.benchmark import plot, report, suites
from ..bench.benchmark.ratios import DOLFINX_SUITES
from ..core.errors import together
from . import arguments, choosing, launching


def _parser(program: str) -> arguments.Parser:
    parser = arguments.Parser(program, __doc__)
    names = f"any of {', '.join(suites.SUITES)} (default: the first {len(suites.PUBLISHED)})"
    parser.add_argument("--suite", nargs="+", type=arguments.choice(suites.SUITES), default=[], help=names)
    choosing.add_flags(parser)
    parser.add_argument("--quick", action="store_true", help="a tenth of the DOFs; and only five spaces")
    parser.add_argument("--dofs", type=arguments.count, help="about this many, in the cases that have a number of DOFs")
    parser.add_argument(
        "--mesh", nargs="+", action="extend", type=Path, default=[], metavar="FILE", help="Gmsh files to include"
    )
    parser.add_argument(
        "--ngsolve", default="", metavar="PYTHON", help="for that suite and poisson: a Python that has NGSolve"
    )
    parser.add_argument("--plot", action="store_true", help="draw the figures into the results folder")
    launching.add_rank_flags(parser, "1 2")
    launching.add_folder_flags(parser, Path("results/benchmark"))
    return parser


def _check(parser: arguments.Parser, flags: argparse.Namespace) -> None:
    """Refuse flags that do not go together."""
    if "mesh" in flags.suite and not flags.mesh:
        parser.error("the mesh suite needs --mesh FILE")
    if "ngsolve" in flags.suite and not flags.ngsolve and not flags.report_only:
        parser.error("the ngsolve suite needs --ngsolve PYTHON")
    if flags.dofs is not None and (flags.quick or not flags.suite):
        parser.error("--dofs needs --suite, and no --quick")


def _chosen_cases(parser: arguments.Parser, flags: argparse.Namespace) -> list[campaign.Case]:
    if flags.suite:
        chosen = flags.suite
    elif flags.report_only:
        chosen = suites.SUITES
    else:
        chosen = suites.PUBLISHED
    # The mesh suite has cases only if there are files.
    cases = suites.cases([*chosen, "mesh"], flags.mesh, quick=flags.quick, ngsolve=flags.ngsolve, dofs=flags.dofs)
    return choosing.chosen(parser, flags, cases)


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    parser = _parser(program)
    flags = choosing.parse(parser, words)
    _check(parser, flags)
    if flags.plot:
        launching.require_matplotlib()

    cases = _chosen_cases(parser, flags)
    if flags.list or flags.profile:
        choosing.inspect(flags, cases)
        return
    ranks = launching.measure("benchmark", words, flags, (1, 2), lambda: campaign.run(cases, flags.results))

    comm = MPI.COMM_WORLD
    with together(comm):
        if comm.rank == 0 and not flags.measure_only:
            records = campaign.load(cases, flags.results, ranks)
            if flags.report_only and not flags.suite and not flags.case:
                records += campaign.find_all(flags.results, DOLFINX_SUITES)
            print(report.report(records), end="")
            if flags.plot:
                plot.draw(records, flags.results)
            campaign.check_converged(records)
