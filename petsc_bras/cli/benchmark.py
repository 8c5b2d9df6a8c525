"""Run the benchmarks, and print their tables.

Each case is kept in the results folder as it finishes, so the same command carries on after an interruption.
Started plainly, this runs each rank count in turn through mpiexec; started under MPI, it uses the ranks that it has.
"""

import importlib
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..bench import campaign
from ..bench.benchmark import plot, report, suites
from ..core.errors import together
from . import arguments, launching


def main(program: str, words: Sequence[str]) -> None:
    parser = arguments.Parser(program, __doc__)
    names = f"any of {', '.join(suites.SUITES)} (default: the first {len(suites.PUBLISHED)})"
    parser.add_argument("--suite", nargs="+", type=arguments.choice(suites.SUITES), help=names)
    parser.add_argument(
        "--case", nargs="+", metavar="TEXT", help="only the cases whose result files have one of these in their names"
    )
    parser.add_argument("--quick", action="store_true", help="a tenth of the DOFs; and only five spaces")
    parser.add_argument(
        "--mesh", nargs="+", action="extend", type=Path, default=[], metavar="FILE", help="Gmsh files to include"
    )
    parser.add_argument("--ngsolve", default="", metavar="PYTHON", help="for that suite: a Python that has NGSolve")
    parser.add_argument("--plot", action="store_true", help="draw the figures into the results folder")
    launching.add_rank_flags(parser, "1 2")
    launching.add_folder_flags(parser, Path("results/benchmark"))
    flags, comm = parser.parse_flags_only(words), MPI.COMM_WORLD
    if flags.suite and "mesh" in flags.suite and not flags.mesh:
        parser.error("the mesh suite needs --mesh FILE")
    if flags.suite and "ngsolve" in flags.suite and not (flags.ngsolve or flags.report_only):
        parser.error("the ngsolve suite needs --ngsolve PYTHON")
    if flags.plot:
        importlib.import_module("matplotlib")  # if it is missing, say so before the work
    chosen = flags.suite or (suites.SUITES if flags.report_only else suites.PUBLISHED)
    cases = suites.cases([*dict.fromkeys([*chosen, "mesh"])], flags.mesh, quick=flags.quick, ngsolve=flags.ngsolve)
    if flags.case:
        names = [case.name for case in cases]
        for text in flags.case:
            if not any(text in name for name in names):
                parser.error(f"--case {text} is in none of {', '.join(names)}")
        cases = [case for case in cases if any(text in case.name for text in flags.case)]
    ranks = launching.measure("benchmark", words, flags, (1, 2), lambda: campaign.run(cases, flags.results))
    with together(comm):
        if comm.rank == 0 and not flags.measure_only:
            records = campaign.load(cases, flags.results, ranks)
            print(report.report(records), end="")
            if flags.plot:
                plot.draw(records, flags.results)
            campaign.check_converged(records)
