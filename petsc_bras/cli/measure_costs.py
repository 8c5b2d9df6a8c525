"""Measure the machine constants by which the solvers choose their methods, and print them beside those in use.

The constants are in petsc_bras/precond/costs.py. This command changes no file.
"""

import dataclasses
from collections.abc import Sequence

from mpi4py import MPI

from ..bench import machine
from ..bench.tables import section
from ..precond.costs import MACHINE
from . import arguments


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    parser = arguments.Parser(program, __doc__)
    parser.add_argument("--dofs", type=arguments.count, default=100_000, help="of the largest cases (default 1e5)")
    flags = parser.parse_flags_only(words)
    if MPI.COMM_WORLD.size > 1:
        parser.error("this command runs on one rank")

    samples = machine.measure(flags.dofs)
    fitted = machine.fit(samples)
    constants = [
        {"constant": name, "in use": float(value), "measured": fitted.get(name)}
        for name, value in dataclasses.asdict(MACHINE).items()
    ]
    print(section("Times, and their predictions", list(machine.sample_rows(samples, fitted))), end="")
    print(section("Constants, in nanoseconds", constants, "None of this work counts those without a value."), end="")
