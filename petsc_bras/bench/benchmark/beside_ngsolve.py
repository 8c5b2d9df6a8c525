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
from ..calls import Caller
from ..campaign import of_suite
from ..problems import mixed_poisson
from ..problems.system import System
from ..results import Record
from ..tables import section
from ..timing import Run
from . import totals
from .ratios import FAST, fastest, row_start, speed_up

PEERS = ("Cholesky", "BDDC", "BDDC with AMG")
#: A peer whose cell integrals of the potential are further than this from ours has solved another problem.
AGREEMENT = 1e-6
#: The kind of timing in each column.
_KINDS = {"first": "total 1", "30 solves": "total 30", "1000 solves": "total 1000", "repeated": "repeated"}


def _source(mesh: Any) -> Any:
    """Return a random source that is constant on each cell, which means the same in both libraries."""
    source = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    source.dat.data[:] = np.random.default_rng(0).standard_normal(len(source.dat.data))
    return source


def _system(mesh: Any, degree: int) -> System:
    space = mixed_poisson.mixed_space(mesh, "BDM", degree)
    _, v = fd.TestFunctions(space)
    return System(mixed_poisson.mixed_form(space), fd.assemble(fd.inner(_source(mesh), v) * fd.dx))


def _by_cell(field: Any) -> np.ndarray:
    """Return the values of a piecewise constant function or cofunction, in the order of the cells."""
    return field.dat.data_ro[field.function_space().cell_node_map().values[:, 0]]


def _cell_integrals(mesh: Any, solution: Any) -> np.ndarray:
    """Return the integral of the potential over each cell."""
    _, potential = solution.subfunctions
    indicator = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    return _by_cell(fd.assemble(fd.inner(potential, indicator) * fd.dx))


def _run_ngsolve(python: str, solver: str, given: Record) -> Record:
    """Run ngsolve_program.py on the given arrays, and return those that it writes."""
    program = Path(__file__).with_name("ngsolve_program.py")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "arrays.npz"
        np.savez(path, **given)
        words = [python, "-I", str(program), str(path), solver, str(totals.PEER_SECONDS)]
        try:
            subprocess.run(words, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            lines = [str(error), *getattr(error, "stderr", "").strip().splitlines()]
            raise BrasError(
                f"NGSolve did not run ({lines[-1]}). Give --ngsolve a Python that has it and NumPy."
            ) from None
        with np.load(path) as outcome:
            return dict(outcome)


def _peer_run(outcome: Record, our_integrals: np.ndarray) -> Record:
    difference = np.linalg.norm(outcome["integrals"] - our_integrals) / np.linalg.norm(our_integrals)
    return {
        "true_residual": float(outcome["residual"]),
        "extra": {"difference": difference},
        "converged": difference < AGREEMENT,
        "reason": f"{difference:.0e} from our solution",
    }


def ngsolve_case(python: str, shape: str, n: int, degree: int) -> Record:
    """Time runs of many solves by us and by NGSolve, and return the content of a result file.

    `python` is the interpreter that has NGSolve. A *repeated* solve is one of the last in a run, and so comes after
    any factor that we make.
    """
    mesh = totals.MESHES[shape](n)
    if mesh.comm.size > 1:
        raise BrasError("The comparison with NGSolve is on one rank. Give --ranks 1.")
    options = mixed_poisson.solvers(degree, mesh.topological_dimension)["bras_hybridization"]
    given = {
        "points": mesh.coordinates.dat.data_ro,
        "cells": mesh.coordinates.cell_node_map().values,
        "source": _by_cell(_source(mesh)),
        "degree": degree,
        "target": options["ksp_rtol"],
    }
    small = totals.MESHES[shape](totals.SMALL_N)
    Caller(functools.partial(_system, small, degree), options).first()  # compiles the forms

    caller = Caller(functools.partial(_system, mesh, degree), options)
    runs: dict[str, Record] = {}
    times: dict[str, list[list[float]]] = {label: [] for label in (FAST, *PEERS)}
    for _ in range(totals.REPEATS):
        times[FAST].append(totals.solve_times(caller, totals.OUR_SECONDS))
        run = Run.of(FAST, options, caller.ksp, options["ksp_rtol"])
        runs[FAST] = {key: getattr(run, key) for key in ("options", "true_residual", "converged", "reason")}

        caller.first()  # for the load that the peers solve
        our_integrals = _cell_integrals(mesh, caller.solution)
        caller.destroy()
        for label in PEERS:
            outcome = _run_ngsolve(python, label, given)
            times[label].append(outcome["times"].tolist())
            runs[label] = _peer_run(outcome, our_integrals)

    for label, repeats in times.items():
        samples = totals.total_samples(repeats)
        samples["repeated"] = [totals.recent_time(repeat) for repeat in repeats]
        runs[label] |= {"solver": label, "samples": samples}
    dofs = caller.solution.function_space().dim()
    return {"dofs": dofs, "ngsolve": str(outcome["version"]), "runs": list(runs.values())}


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
