"""Mixed Poisson by our hybridisation and by NGSolve's, on the same cells with the same load. On one rank."""

import functools
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ...core.errors import BrasError
from .. import many_solves
from ..calls import Caller
from ..campaign import of_suite
from ..problems import mixed_poisson
from ..problems.system import System
from ..repeats import SETTINGS
from ..results import Record
from ..runs import Run
from ..tables import section
from . import totals
from .ratios import COUNTS, FAST, fastest, row_start, speed_up

PEERS = ("Cholesky", "BDDC", "BDDC with AMG")
#: A peer whose cell integrals of the potential are further than this from ours has solved another problem.
AGREEMENT = 1e-6
#: The kind of timing in each column.
_KINDS = {"first": "total 1", "30 solves": "total 30", "1000 solves": "total 1000", "repeated": "repeated"}


def random_source(mesh: Any) -> Any:
    """Return a random source that is constant on each cell, which means the same in both libraries."""
    source = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    source.dat.data[:] = np.random.default_rng(0).standard_normal(len(source.dat.data))
    return source


def _system(mesh: Any, degree: int) -> System:
    space = mixed_poisson.mixed_space(mesh, "BDM", degree)
    _, v = fd.TestFunctions(space)
    return System(mixed_poisson.mixed_form(space), fd.assemble(fd.inner(random_source(mesh), v) * fd.dx))


def _by_cell(field: Any) -> np.ndarray:
    """Return the values of a piecewise constant function or cofunction, in the order of the cells."""
    return field.dat.data_ro[field.function_space().cell_node_map().values[:, 0]]


def _cell_integrals(potential: Any) -> np.ndarray:
    """Return the integral of a function over each cell."""
    indicator = fd.TestFunction(fd.FunctionSpace(potential.function_space().mesh(), "DG", 0))
    return _by_cell(fd.assemble(fd.inner(potential, indicator) * fd.dx))


def _run_ngsolve(python: str, solver: str, given: Record) -> Record:
    """Run ngsolve_program.py on the given arrays, and return those that it writes."""
    program = Path(__file__).with_name("ngsolve_program.py")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "arrays.npz"
        np.savez(path, **given)
        words = [python, "-I", str(program), str(path), solver, str(many_solves.PEER_SECONDS)]
        try:
            subprocess.run(words, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            lines = [str(error), *getattr(error, "stderr", "").strip().splitlines()]
            raise BrasError(
                f"NGSolve did not run ({lines[-1]}). Give --ngsolve a Python that has it and NumPy."
            ) from None
        with np.load(path) as outcome:
            return dict(outcome)


class Peers:
    """NGSolve's solvers of "Poisson" or "mixed Poisson" with the `random_source`, checked against our `potential`."""

    def __init__(self, python: str, problem: str, degree: int, target: float, potential: Any) -> None:
        mesh = potential.function_space().mesh()
        if mesh.comm.size > 1:
            raise BrasError("The comparison with NGSolve is on one rank. Give --ranks 1.")
        self._python = python
        self._given = {
            "problem": problem,
            "points": mesh.coordinates.dat.data_ro,
            "cells": mesh.coordinates.cell_node_map().values,
            "source": _by_cell(random_source(mesh)),
            "degree": degree,
            "target": target,
        }
        self._integrals = _cell_integrals(potential)
        self._outcomes: dict[str, list[Record]] = {}
        self.version = ""

    def run(self, labels: Sequence[str]) -> None:
        """Time one more run of many solves with each of these solvers."""
        for label in labels:
            outcome = _run_ngsolve(self._python, label, self._given)
            self._outcomes.setdefault(label, []).append(outcome)
            self.version = str(outcome["version"])

    def runs(self, counts: Sequence[int]) -> list[Record]:
        """Return each solver's row of the result file."""
        runs = []
        for label, outcomes in self._outcomes.items():
            last = outcomes[-1]
            difference = np.linalg.norm(last["integrals"] - self._integrals) / np.linalg.norm(self._integrals)
            run = Run(label, int(last["iterations"]), true_residual=float(last["residual"]))
            run.converged = bool(difference < AGREEMENT)
            run.reason = f"{difference:.0e} from our solution"
            run.extra["difference"] = float(difference)
            run.samples = many_solves.total_samples([outcome["times"].tolist() for outcome in outcomes], counts)
            runs.append(vars(run))
        return runs


def ngsolve_case(python: str, shape: str, n: int, degree: int) -> Record:
    """Time runs of many solves by us and by NGSolve, and return the content of a result file.

    `python` is the interpreter that has NGSolve. A *repeated* solve is one of the last in a run, and so comes after
    any factor that we make.
    """
    mesh = totals.MESHES[shape](n)
    options = mixed_poisson.solvers(degree, mesh.topological_dimension)["bras_hybridization"]
    small = totals.MESHES[shape](totals.SMALL_N)
    Caller(functools.partial(_system, small, degree), options).first()  # compiles the forms

    ours = totals.CalibratedSolver(FAST, options, functools.partial(_system, mesh, degree))
    ours.caller.first()  # for the load that the peers solve
    solution = ours.caller.solution
    peers = Peers(python, "mixed Poisson", degree, options["ksp_rtol"], solution.subfunctions[1])
    times = []
    for _ in range(min(many_solves.REPEATS, SETTINGS.repeats)):
        times.append(many_solves.solve_times(ours, many_solves.OUR_SECONDS, COUNTS[-1]))
        run = ours.finish()
        peers.run(PEERS)

    run.samples = many_solves.total_samples(times, COUNTS)
    runs = [vars(run), *peers.runs(COUNTS)]
    return {"dofs": solution.function_space().dim(), "ngsolve": peers.version, "runs": runs}


def _row(record: Record) -> Record:
    row = row_start(record)
    row |= {name: speed_up(record, PEERS, FAST, kind) for name, kind in _KINDS.items()}
    best = [fastest(record, PEERS, kind) for kind in _KINDS.values()]
    row["best peer"] = ", ".join(run["solver"] for run in best if run is not None)
    return row


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield the table of the comparison."""
    rows = [_row(record) for record in of_suite(records, "ngsolve")]
    yield section("Mixed Poisson, over the best of NGSolve's condensed solvers", rows)
