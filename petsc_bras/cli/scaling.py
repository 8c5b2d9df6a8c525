"""Measure parallel scaling, and turn all such results in a folder into tables and plots.

strong and weak time the solvers of one problem. communication counts the mass solvers' iterations, messages and
reductions, which ranks that share cores do not disturb, and gives a cost model from them.
methods counts the memory and the traffic of the iteration and of each kind of factor, and forecasts them on many ranks.
Started plainly, this runs each rank count in turn through mpiexec; started under MPI, it uses the ranks that it has.
"""

import functools
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..bench import campaign
from ..bench.scaling import measure, model, report, traffic
from ..core.errors import together
from . import arguments, launching

_DEFAULT_RANKS = {"strong": (1, 2), "weak": (1, 2), "communication": (1, 2, 4, 8, 16), "methods": (1, 2, 4, 8, 16)}


def _parser(program: str) -> arguments.Parser:
    parser = arguments.Parser(program, __doc__)
    usual = model.Machine()
    studies = arguments.choice(measure.STUDIES)
    problems = arguments.choice(measure.PROBLEMS)
    parser.add_argument(
        "--study", type=studies, default="strong", help="strong (default), weak, communication or methods"
    )
    parser.add_argument(
        "--problem", type=problems, default="mass", help="mass (default), time-loop, mixed-poisson or biharmonic"
    )
    parser.add_argument("--dim", type=int, choices=(2, 3), help="default 3, and 2 for biharmonic")
    parser.add_argument(
        "--degree", type=arguments.count, default=2, help="of N1curl, Lagrange, BDM or Q, by problem (default 2)"
    )
    parser.add_argument(
        "--dofs",
        type=arguments.count,
        default=100_000,
        help="in all, or for weak and methods on each rank (default 1e5)",
    )
    launching.add_rank_flags(parser, "1 2, or for the counts 1 2 4 8 16")
    launching.add_folder_flags(parser, Path("results/scaling"))
    parser.add_argument(
        "--latency", type=arguments.positive, default=usual.latency, help="the model's, in s (%(default)g)"
    )
    parser.add_argument(
        "--bandwidth", type=arguments.positive, default=usual.bandwidth, help="the model's, in B/s (%(default)g)"
    )
    return parser


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    flags = _parser(program).parse_flags_only(words)
    if not flags.measure_only:
        launching.require_matplotlib()

    case = measure.case(flags.study, flags.problem, flags.dim, flags.degree, flags.dofs)
    environment = traffic.MONITORING if flags.study == "methods" else {}
    measure_here = functools.partial(campaign.run, [case], flags.results)
    launching.measure("scaling", words, flags, _DEFAULT_RANKS[flags.study], measure_here, environment)

    comm = MPI.COMM_WORLD
    with together(comm):
        if comm.rank == 0 and flags.measure_only:
            campaign.check_converged(campaign.load([case], flags.results, [comm.size]))
        elif comm.rank == 0:
            records = campaign.load_all(flags.results, measure.STUDIES)
            print(report.write(records, model.Machine(flags.latency, flags.bandwidth), flags.results), end="")
            campaign.check_converged(records)
