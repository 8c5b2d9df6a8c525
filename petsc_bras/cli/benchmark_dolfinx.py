"""Run the benchmarks in DOLFINx, and print their tables.

dolfinx-mass and dolfinx-mixed compare our LinearProblem with DOLFINx's own, under CG with ICC or under MUMPS.
The other suites call the KSP, and keep each peer's set-up: stiff (long steps and steady problems), large-poisson,
heat (time loops), under-cg (-pc_type bras under PETSc's CG) and dolfinx-hdg.

Each case is kept in the results folder as it finishes, so the same command carries on after an interruption.
"""

import argparse
import importlib
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..bench import campaign
from ..bench.benchmark import loops_report, totals_report, whole_calls
from ..bench.benchmark.ratios import DOLFINX_SUITES
from ..core.errors import together
from . import arguments, choosing, launching

_DEFAULT_SUITES = ("dolfinx-mass", "dolfinx-mixed")
_SUITES = (*_DEFAULT_SUITES, *DOLFINX_SUITES)


def _parser(program: str) -> arguments.Parser:
    parser = arguments.Parser(program, __doc__)
    names = f"any of {', '.join(_SUITES)} (default: the first two)"
    parser.add_argument("--suite", nargs="+", type=arguments.choice(_SUITES), default=[], help=names)
    choosing.add_flags(parser)
    sizes = "about this many (default 500000 in the first two suites, and otherwise each case's own)"
    parser.add_argument("--dofs", type=arguments.count, help=sizes)
    launching.add_rank_flags(parser, "1")
    launching.add_folder_flags(parser, Path("results/benchmark"))
    return parser


def _cases(flags: argparse.Namespace) -> list[campaign.Case]:
    # These are imported only now, so that --help needs no DOLFINx.
    problems = importlib.import_module("..bench.benchmark.dolfinx", __package__)
    solvers = importlib.import_module("..bench.benchmark.dolfinx_solvers", __package__)
    cases = problems.reported_cases(flags.dofs or problems.DOFS)
    cases += [case.with_dofs(flags.dofs) for case in solvers.cases()]
    if flags.report_only and not flags.suite:
        return cases
    return [case for case in cases if case.suite in (flags.suite or _DEFAULT_SUITES)]


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    parser = _parser(program)
    flags = choosing.parse(parser, words)
    cases = choosing.chosen(parser, flags, _cases(flags))
    if flags.list or flags.profile:
        choosing.inspect(flags, cases)
        return
    ranks = launching.measure("benchmark_dolfinx", words, flags, (1,), lambda: campaign.run(cases, flags.results))

    comm = MPI.COMM_WORLD
    with together(comm):
        if comm.rank == 0 and not flags.measure_only:
            records = campaign.load(cases, flags.results, ranks)
            for tables in (whole_calls, totals_report, loops_report):
                print("".join(tables.sections(records)), end="")
            campaign.check_converged(records)
