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
from ..bench.runs import Run
from ..bench.tables import markdown
from ..bench.timing import Bench, Inspect, warm_up
from ..core.errors import BrasError
from . import arguments
from .arguments import Parser, say

Solvers = dict[str, dict[str, Any]]
#: With one of these options the user has chosen a solver, and it runs alone.
CHOOSING = frozenset(("ksp_type", "pc_type", "mat_type"))
#: The endings of the options that print something at every solve.
_PRINTING = ("monitor", "view", "reason", "residual")


def add_flags(parser: Parser, *, degree: int, dofs: int, counted: str = "DOFs") -> None:
    """Add the flags for the space, the mesh and the result file, with these defaults."""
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
    """Return the mesh that the flags ask for, and record the perturbation in them. Collective.

    `count` gives the DOFs on a mesh, and `perturb` is the flag's default.
    """
    if flags.output is not None:
        results.check_writable(flags.output, MPI.COMM_WORLD)
    if flags.mesh is not None:
        if any(value is not None for value in (flags.dim, flags.dofs, flags.perturb)):
            raise BrasError("--mesh fixes the geometry, so leave out --dim, --dofs and --perturb.")
        return gmsh.read_mesh(flags.mesh)

    dim = flags.dim
    if dim is None:
        dim = 2
    if quadrilateral and dim != 2:
        raise BrasError("This space lives on quadrilaterals, so it needs --dim 2.")

    if flags.perturb is None:
        flags.perturb = perturb
    if not 0 <= flags.perturb <= meshes.PERTURBATION:
        raise BrasError(f"--perturb must be from 0 to {meshes.PERTURBATION}, beyond which cells can fold.")

    dofs = flags.dofs
    if dofs is None:
        dofs = flags.default_dofs
    n = meshes.resolution(count, dim, dofs, quadrilateral=quadrilateral)
    return meshes.unit_mesh(dim, n, quadrilateral=quadrilateral, perturb=flags.perturb)


def users_solver(base: dict[str, Any]) -> Solvers:
    """Return the solver that -pc_type on the command line describes, with these defaults.

    The PC that is named here serves only the warm-up, to which the command line does not apply.
    """
    pc_type = PETSc.Options().getString("pc_type")
    mat_type = "aij"
    if pc_type == "fieldsplit":
        mat_type = "nest"
    return {pc_type: base | {"mat_type": mat_type, "pc_type": "none"}}


def _row(run: Run, first: Run, extras: Sequence[str]) -> list[object]:
    """Return a run's row of the table. Its speed-up is over the `first`."""
    extra_cells = {key: f"{value:.4g}" for key, value in run.extra.items()}
    speed_up = "-"
    if run.converged and first.converged:
        speed_up = f"{first.solve_seconds / run.solve_seconds:.2f}x"
    return [
        run.solver,
        run.iterations,
        *(extra_cells.get(key, "") for key in extras),
        f"{run.setup_seconds:.3f}",
        f"{run.solve_seconds:.4f}",
        f"{run.true_residual:.1e}",
        speed_up,
    ]


def _table(runs: Sequence[Run]) -> str:
    extras = list(dict.fromkeys(key for run in runs for key in run.extra))
    extra_titles = [key.replace("_", " ") for key in extras]
    header = ["solver", "iterations", *extra_titles, "set-up (s)", "solve (s)", "true residual", "speed-up"]
    return markdown(header, [_row(run, runs[0], extras) for run in runs])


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
    """Run the solvers, print their table and write the result file. Collective.

    A solver that is chosen, viewed or monitored by options runs only once.

    Parameters
    ----------
    title
        The start of the line above the table.
    flags, petsc_options
        The command line, as `Parser.parse` returns it.
    mesh
        The mesh to solve on.
    make_system
        Returns the system on a mesh.
    solvers
        The parameters of each solver, by label.
    inspect
        Gives further columns of the table.
    facts
        Numbers about the problem, for both the output and the file.

    Raises
    ------
    BrasError
        If a solver has not converged, or no solver has read one of the options.
    """
    if "help" in petsc_options:  # it lists the options of only the first solver under a prefix, and ours come last
        last = list(solvers)[-1]
        solvers = {last: solvers[last]}
    system = make_system(mesh)
    warm_up(make_system(meshes.small_like(mesh)), solvers)
    bench = Bench(system)
    once = any(name.endswith(_PRINTING) or name in CHOOSING for name in petsc_options)
    runs = bench.compare(solvers, once=once, inspect=inspect)
    report(title, flags, petsc_options, mesh, system, runs, _table(runs), facts)


def report(
    title: str,
    flags: argparse.Namespace,
    petsc_options: Sequence[str],
    mesh: Any,
    system: System,
    runs: Sequence[Run],
    table: str,
    facts: dict[str, float] | None = None,
) -> None:
    """Print the table of some runs and write the result file. Raise BrasError if one of them has not converged."""
    arguments.reject_unused(petsc_options)
    if facts is None:
        facts = {}

    comm = mesh.comm
    dofs = system.space.dim()
    cells = comm.allreduce(mesh.cell_set.size)
    ranks = f"{comm.size} rank"
    if comm.size > 1:
        ranks += "s"
    say(f"{title}: {dofs:,} DOFs, {cells:,} {mesh.ufl_cell().cellname} cells, {ranks}\n\n{table}")
    for name, value in facts.items():
        say(f"\n{name.replace('_', ' ')}: {value:.4g}")

    if flags.output is not None:
        problem = {key: value for key, value in vars(flags).items() if key not in ("output", "default_dofs")}
        if flags.mesh is not None:
            problem["mesh"] = str(flags.mesh)
        problem |= {"dim": mesh.topological_dimension, "dofs": dofs, "cells": cells}
        given = {name: PETSc.Options().getString(name) for name in petsc_options}
        rows = [dataclasses.asdict(run) | {"options": run.options | given} for run in runs]
        results.write(flags.output, results.new_record(problem, comm, runs=rows, **facts), comm)

    failed = [f"{run.solver} ({run.reason} after {run.iterations} iterations)" for run in runs if not run.converged]
    if failed:
        raise BrasError(
            f"No convergence: {', '.join(failed)}. Raise -ksp_max_it, loosen -ksp_rtol, or choose another solver."
        )
