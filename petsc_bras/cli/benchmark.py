"""Run the benchmarks, and print their tables.

Each case is kept in the results folder as it finishes, so the same command carries on after an interruption.
Started plainly, this runs each rank count in turn through mpiexec; started under MPI, it uses the ranks that it has.
"""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from ..errors import BrasError, together
from ..experiments import benchmark_report, campaign, suites
from . import arguments


def main(program: str, words: Sequence[str]) -> None:
    parser = arguments.Parser(program, __doc__)
    names = f"any of {', '.join(suites.SUITES)} (default: all but the last two)"
    parser.add_argument("--suite", nargs="+", type=arguments.choice(suites.SUITES), help=names)
    parser.add_argument("--quick", action="store_true", help="a tenth of the DOFs; by default only five spaces and any meshes")
    parser.add_argument("--mesh", nargs="+", action="extend", type=Path, default=[], metavar="FILE", help="Gmsh files to include")
    parser.add_argument("--ranks", nargs="+", type=arguments.count, default=[1, 2], help="rank counts (default 1 2)")
    parser.add_argument("--results", type=Path, default=Path("results/benchmark"), metavar="FOLDER", help="default %(default)s")
    parser.add_argument("--report-only", action="store_true", help="measure nothing; print what the folder holds")
    parser.add_argument("--worker", action="store_true", help="measure only; used for the runs under mpiexec")
    flags = parser.parse_flags_only(words)
    chosen = flags.suite or (("paper", "mesh") if flags.quick else suites.MASS_SUITES)
    cases, comm = suites.cases([*dict.fromkeys([*chosen, "mesh"])], flags.mesh, quick=flags.quick), MPI.COMM_WORLD
    ranks = flags.ranks if comm.size == 1 else [comm.size]
    for count in [] if flags.report_only else ranks:
        if count == comm.size:
            campaign.run(cases, flags.results)
            continue
        worker = [sys.executable, "-m", "petsc_bras.cli.main", "benchmark", *words, "--worker"]
        # os.environ is from before MPI_Init, whose additions would make mpiexec refuse to start.
        if subprocess.run(["mpiexec", "-n", str(count), *worker], env=os.environ, check=False).returncode:
            raise BrasError(f"The run on {count} ranks failed; its message is above.")
    with together(comm):
        if comm.rank == 0 and not flags.worker:
            records = campaign.load(cases, flags.results, ranks)
            print(benchmark_report.report(records))
            benchmark_report.check_converged(records)
