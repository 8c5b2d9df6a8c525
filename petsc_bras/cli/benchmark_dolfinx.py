"""Compare our LinearProblem with DOLFINx's own, under CG with ICC or under MUMPS, and print the tables.

Each case is kept in the results folder as it finishes, so the same command carries on after an interruption.
"""

import importlib
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..bench import campaign
from ..bench.benchmark import whole_calls
from ..core.errors import together
from . import arguments, launching


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    parser = arguments.Parser(program, __doc__)
    parser.add_argument("--dofs", type=arguments.count, default=500_000, help="about this many (default 500000)")
    launching.add_rank_flags(parser, "1")
    launching.add_folder_flags(parser, Path("results/benchmark"))
    flags = parser.parse_flags_only(words)

    suite = importlib.import_module("..bench.benchmark.dolfinx", __package__)  # so that --help needs no DOLFINx
    cases = suite.cases(flags.dofs)
    ranks = launching.measure("benchmark_dolfinx", words, flags, (1,), lambda: campaign.run(cases, flags.results))

    comm = MPI.COMM_WORLD
    with together(comm):
        if comm.rank == 0 and not flags.measure_only:
            records = campaign.load(suite.reported_cases(flags.dofs), flags.results, ranks)
            print("".join(whole_calls.sections(records)), end="")
            campaign.check_converged(records)
