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
_KINDS = {"first": "total 1", "30 solves": "total 30", "1000 solves": "total 1000", "repeated": "repeated"}


def _source(mesh: Any) -> Any:
    """Random, and constant on each cell, which means the same in both libraries."""
    source = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    source.dat.data[:] = np.random.default_rng(0).standard_normal(len(source.dat.data))
    return source


def _system(mesh: Any, degree: int) -> System:
    space = mixed_poisson.mixed_space(mesh, "BDM", degree)
    load = fd.inner(_source(mesh), fd.TestFunctions(space)[1]) * fd.dx
    return System(mixed_poisson.mixed_form(space), fd.assemble(load))


def _peer(python: str, solver: str, given: Record) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "arrays.npz", **given)
        program = Path(__file__).with_name("ngsolve_program.py")
        words = [python, "-I", str(program), str(path), solver, str(totals.PEER_SECONDS)]
        try:
            subprocess.run(words, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            cause = (getattr(error, "stderr", "").strip() or str(error)).splitlines()[-1]
            raise BrasError(f"NGSolve did not run ({cause}). Give --ngsolve a Python that has it and NumPy.") from None
        with np.load(path) as outcome:
            return dict(outcome)


def ngsolve_case(python: str, shape: str, n: int, degree: int) -> Record:
    """A *repeated* solve is one of the last in a run, and so comes after any factor that we make."""
    make_mesh = totals.SHAPES[shape][0]
    if (mesh := make_mesh(n)).comm.size > 1:
        raise BrasError("The comparison with NGSolve is on one rank. Give --ranks 1.")
    options = mixed_poisson.solvers(degree, mesh.topological_dimension)["bras_hybridization"]
    source, target = _source(mesh), options["ksp_rtol"]
    order, tests = source.cell_node_map().values[:, 0], fd.TestFunction(source.function_space())
    given = {"points": mesh.coordinates.dat.data_ro, "cells": mesh.coordinates.cell_node_map().values}
    given |= {"source": source.dat.data_ro[order], "degree": degree, "target": target}
    Caller(functools.partial(_system, make_mesh(4), degree), options).first()  # compiles the forms
    caller = Caller(functools.partial(_system, mesh, degree), options)
    runs: dict[str, Record] = {}
    times: dict[str, list[list[float]]] = {label: [] for label in (FAST, *PEERS)}
    for _ in range(totals.REPEATS):
        times[FAST].append(totals.solve_times(caller, totals.OUR_SECONDS))
        run = Run.of(FAST, options, caller.ksp, target)
        runs[FAST] = {key: getattr(run, key) for key in ("options", "true_residual", "converged", "reason")}
        caller.first()  # for the load that the peers solve
        ours = fd.assemble(fd.inner(caller.solution.subfunctions[1], tests) * fd.dx).dat.data_ro[order]
        caller.destroy()
        for label in PEERS:
            outcome = _peer(python, label, given)
            times[label].append(outcome["times"].tolist())
            difference = np.linalg.norm(outcome["integrals"] - ours) / np.linalg.norm(ours)
            runs[label] = {"true_residual": float(outcome["residual"]), "extra": {"difference": difference}}
            runs[label] |= {"converged": difference < AGREEMENT, "reason": f"{difference:.0e} from our solution"}
    for label, repeats in times.items():
        samples = totals.total_samples(repeats) | {"repeated": [*map(totals.pace, repeats)]}
        runs[label] |= {"solver": label, "samples": samples}
    dofs = caller.solution.function_space().dim()
    return {"dofs": dofs, "ngsolve": str(outcome["version"]), "runs": [*runs.values()]}


def _row(record: Record) -> Record:
    row = row_start(record) | {name: speed_up(record, PEERS, FAST, kind) for name, kind in _KINDS.items()}
    best = (fastest(record, PEERS, kind) for kind in _KINDS.values())
    return row | {"best peer": ", ".join(run["solver"] for run in best if run)}


def sections(records: Sequence[Record]) -> Iterator[str]:
    rows = [_row(record) for record in records if record["problem"]["suite"] == "ngsolve"]
    yield section("Mixed Poisson, over the best of NGSolve's condensed solvers", rows)
