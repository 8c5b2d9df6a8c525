"""A repeated mass solve by each solver of the interface, beside the iteration and the automatic choice. Collective."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence

from petsc4py import PETSc

from ...precond.factor.forecast import Method
from ...solvers.selection import MEMORY
from .. import selection
from ..campaign import Case, of_suite, ranks_of, runs_of
from ..repeats import Ratio, interleaved, median_of, sample
from ..results import Record
from ..runs import Run
from ..tables import section
from ..timing import Bench
from .ratios import case_name

#: The solvers that choose for themselves are told that they have made so many solves.
MANY_SOLVES = 10**6
#: (family, dim, degree, DOFs)
_SPACES = (
    ("Lagrange", 2, 2, 5_000),
    ("Lagrange", 2, 2, 15_000),
    ("Lagrange", 2, 2, 100_000),
    ("Lagrange", 2, 2, 1_000_000),
    ("RT", 2, 2, 100_000),
    ("Lagrange", 3, 2, 15_000),
    ("RT", 3, 2, 100_000),
)


def _automatic(stack: contextlib.ExitStack, bench: Bench, mode: str) -> PETSc.KSP:
    """Return a solver that has made the choice that it would make in a very long loop."""
    options = {"pc_bras_factor": mode, "ksp_bras_pairs": "auto", MEMORY.name: MEMORY.default}
    ksp, solver, _ = stack.enter_context(selection.mass_solver(bench, options))
    bench.solve(ksp)
    solver.selector.statistics.solves = MANY_SOLVES
    for _ in range(2):
        bench.solve(ksp)
    return ksp


def _factorised(stack: contextlib.ExitStack, bench: Bench, method: Method) -> PETSc.KSP:
    ksp, _, factor = stack.enter_context(selection.mass_solver(bench))
    selection.factorise(factor, method)
    return ksp


def interface_case(family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time the solves in turn, with a new load for each, and return the content of a result file."""
    system = selection.mass_bench(family, dim, degree, dofs).system
    makers = {mode: functools.partial(_automatic, mode=mode) for mode in ("auto", "never")}
    makers |= {label: functools.partial(_factorised, method=method) for label, method in selection.FACTORS.items()}

    with contextlib.ExitStack() as stack:
        solvers = {}
        timers = {}
        for number, (label, make) in enumerate(makers.items()):
            bench = Bench(system, f"petsc_bras_interface_{number}_")
            solvers[label] = make(stack, bench)
            timers[label] = functools.partial(sample, functools.partial(bench.solve, solvers[label]))

        runs = []
        for label, times in interleaved(dict(timers)).items():
            timers[label]()  # The solvers share their vectors.
            run = Run.of(label, {}, solvers[label], solvers[label].rtol)
            run.samples["iteration"] = times
            runs.append(dataclasses.asdict(run))
    return {"dofs": system.space.dim(), "runs": runs}


def cases() -> Iterator[Case]:
    """Yield the cases of the suite "interface"."""
    for space in _SPACES:
        yield Case("interface", interface_case, dict(zip(("family", "dim", "degree", "dofs"), space, strict=True)))


def _row(record: Record) -> Record:
    runs = runs_of(record)
    row = {"case": case_name(record["problem"]), "DOFs": record["dofs"], "ranks": ranks_of(record)}
    row |= {f"{label} (ms)": 1e3 * median_of(run, "iteration") for label, run in runs.items()}
    row["auto over never"] = Ratio.of(runs["auto"]["samples"]["iteration"], runs["never"]["samples"]["iteration"])
    return row


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield the suite's table."""
    yield section("A repeated solve by each method", [_row(record) for record in of_suite(records, "interface")])
