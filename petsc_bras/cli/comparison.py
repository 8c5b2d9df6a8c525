"""What the three problem commands share: their flags, their table and their exit status."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ..bench import results
from ..bench.problems import gmsh, meshes
from ..bench.problems.system import System
from ..bench.tables import markdown
from ..bench.timing import Bench, Inspect, Run, warm_up
from ..core.errors import BrasError
from . import arguments
from .arguments import Parser, say

Solvers = dict[str, dict[str, Any]]
#: With one of these options the user has chosen a solver, and it runs alone.
CHOOSING = frozenset(("ksp_type", "pc_type", "mat_type"))


def add_flags(parser: Parser, *, degree: int, dofs: int, counted: str = "DOFs") -> None:
    parser.add_argument("--degree", type=arguments.count, default=degree, help=f"polynomial degree (default {degree})")
    parser.add_argument("--dim", type=int, choices=(2, 3), help="a unit square or cube (default 2)")
    parser.add_argument("--dofs", type=arguments.count, help=f"about this many {counted} (default {dofs})")
    parser.add_argument(
        "--perturb", type=arguments.number, help="move vertices at random by up to this many cell widths"
    )
    parser.add_argument(
        "--mesh", type=Path, metavar="FILE", help="a Gmsh file, in place of --dim, --dofs and --perturb"
    )
    parser.add_argument("--output", type=Path, metavar="FILE", help="write the results as JSON")
    parser.set_defaults(default_dofs=dofs)


def make_mesh(flags: argparse.Namespace, count: Callable[[Any], int], *, quadrilateral: bool, perturb: float) -> Any:
    """The mesh that the flags ask for. `count` gives the DOFs on a mesh, and `perturb` is the flag's default."""
    if flags.output is not None:
        results.check_writable(flags.output, MPI.COMM_WORLD)
    if flags.mesh is not None:
        if any(value is not None for value in (flags.dim, flags.dofs, flags.perturb)):
            raise BrasError("--mesh fixes the geometry, so leave out --dim, --dofs and --perturb.")
        return gmsh.read_mesh(flags.mesh)
    dim = flags.dim or 2
    if quadrilateral and dim != 2:
        raise BrasError("This space lives on quadrilaterals, so it needs --dim 2.")
    flags.perturb = perturb if flags.perturb is None else flags.perturb
    if not 0 <= flags.perturb <= meshes.PERTURBATION:
        raise BrasError(f"--perturb must be from 0 to {meshes.PERTURBATION}, beyond which cells can fold.")
    n = meshes.resolution(count, dim, flags.dofs or flags.default_dofs, quadrilateral=quadrilateral)
    return meshes.unit_mesh(dim, n, quadrilateral=quadrilateral, perturb=flags.perturb)


def users_solver(base: dict[str, Any], pc_type: str) -> Solvers:
    """A solver that the command line describes.

    The PC named here serves only the warm-up, which that does not reach.
    """
    return {pc_type: base | {"mat_type": "nest" if pc_type == "fieldsplit" else "aij", "pc_type": "none"}}


def _table(runs: Sequence[Run]) -> str:
    extras = list(dict.fromkeys(key for run in runs for key in run.extra))
    header = [
        "solver",
        "iterations",
        *(key.replace("_", " ") for key in extras),
        "set-up (s)",
        "solve (s)",
        "true residual",
        "speed-up",
    ]
    rows = (
        [
            run.solver,
            run.iterations,
            *(f"{run.extra[key]:.4g}" if key in run.extra else "" for key in extras),
            f"{run.setup_seconds:.3f}",
            f"{run.solve_seconds:.4f}",
            f"{run.true_residual:.1e}",
            f"{runs[0].solve_seconds / run.solve_seconds:.2f}x" if run.converged and runs[0].converged else "-",
        ]
        for run in runs
    )
    return markdown(header, rows)


def compare(
    title: str,
    flags: argparse.Namespace,
    petsc_options: Sequence[str],
    mesh: Any,
    make_system: Callable[[Any], System],
    solvers: Solvers,
    *,
    inspect: Inspect | None = None,
    facts: dict[str, float] | None = None,
) -> None:
    """Run the solvers, print their table and write the result file. Raises if one of them has not converged.

    `facts` about the problem join both. A solver that is chosen, viewed or monitored by options runs only once.
    """
    if "help" in petsc_options:  # it lists the options of only the first solver under a prefix, and ours come last
        solvers = dict([[*solvers.items()][-1]])
    system = make_system(mesh)
    warm_up(make_system(meshes.small_like(mesh)), solvers)
    bench = Bench(system)
    once = any(name.endswith(("monitor", "view", "reason", "residual")) or name in CHOOSING for name in petsc_options)
    runs = bench.race(solvers, once=once, inspect=inspect)
    report(title, flags, petsc_options, mesh, system, runs, _table(runs), facts or {})


def report(
    title: str,
    flags: argparse.Namespace,
    petsc_options: Sequence[str],
    mesh: Any,
    system: System,
    runs: Sequence[Run],
    table: str,
    facts: dict[str, float],
) -> None:
    """Print the table of some runs and write the result file. Raise BrasError if one of them has not converged."""
    arguments.reject_unused(petsc_options)
    comm = mesh.comm
    dofs = system.space.dim()
    cells = comm.allreduce(mesh.cell_set.size)
    ranks = "1 rank" if comm.size == 1 else f"{comm.size} ranks"
    say(f"{title}: {dofs:,} DOFs, {cells:,} {mesh.ufl_cell().cellname} cells, {ranks}\n\n{table}")
    for name, value in facts.items():
        say(f"\n{name.replace('_', ' ')}: {value:.4g}")

    if flags.output is not None:
        problem = {
            key: str(value) if isinstance(value, Path) else value
            for key, value in vars(flags).items()
            if key not in ("output", "default_dofs")
        }
        problem |= {"dim": mesh.topological_dimension, "dofs": dofs, "cells": cells}
        given = {name: PETSc.Options().getString(name) for name in petsc_options}
        rows = [dataclasses.asdict(run) | {"options": run.options | given} for run in runs]
        results.write(flags.output, results.new_record(problem, comm, runs=rows, **facts), comm)

    failed = [f"{run.solver} ({run.reason} after {run.iterations} iterations)" for run in runs if not run.converged]
    if failed:
        raise BrasError(
            f"No convergence: {', '.join(failed)}. Raise -ksp_max_it, loosen -ksp_rtol, or choose another solver."
        )
