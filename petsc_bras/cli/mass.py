"""Solve a mass system with a random right-hand side, to a relative residual of 1e-10.

This compares CG with Jacobi, with block-Jacobi ICC and with assembled BRAS, and the fast solve, -ksp_type bras.
Any PETSc option may follow the flags. With -ksp_type, -pc_type or -mat_type, that one solver runs instead.

--time-loop runs a time loop in place of that, from a Gaussian bump: transport by SSPRK3 in a scalar space, and waves by
leapfrog in H(div) or H(curl). It compares the total time of the solves, to 1e-8, with that of kept factors, and of CG
with ICC from the last solution or from PETSc's Fischer guess. All the loads are kept in memory.
"""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

from ..bench import replays
from ..bench.benchmark import loops, loops_report, ratios
from ..bench.problems import mass, meshes
from ..bench.runs import Run
from ..bench.tables import figures, markdown
from ..core.errors import BrasError
from ..core.spectrum import extreme_eigenvalues
from ..frontends.firedrake.contrast import metric_contrast
from . import arguments, comparison

FAMILIES = ("Lagrange", "Bernstein", "N1curl", "N2curl", "RT", "BDM", "Q", "RTCF", "DG")
_ALIASES = {"CG": "Lagrange", "P": "Lagrange"}


def _chosen_solver() -> comparison.Solvers:
    """Return the one solver that the command line describes.

    Its parameters are only what is safe with any solver, since they also serve the warm-up, to which the command line
    does not apply.
    """
    database = PETSc.Options()
    options = {"mat_type": "aij", "ksp_type": "cg", "pc_type": "none"}
    if database.getString("mat_type", "") == "matfree":
        options["mat_type"] = "matfree"
    if "ksp_type" not in database and "pc_type" not in database:
        options["ksp_type"] = "bras"

    ksp_type = database.getString("ksp_type", options["ksp_type"])
    pc_type = database.getString("pc_type", "bras")
    if pc_type == "bras":
        options["pc_type"] = "bras"
    if ksp_type in ("cg", "bras", "richardson", "chebyshev", "gmres") and pc_type != "eisenstat":
        options["ksp_norm_type"] = "unpreconditioned"
    if pc_type == "bjacobi":
        options["sub_pc_type"] = "icc"
    return {f"{ksp_type} + {pc_type}": options}


def _spectrum(ksp: PETSc.KSP, solves: int) -> dict[str, float]:
    found = extreme_eigenvalues(ksp.getOperators()[0], ksp.pc, rtol=0.01)
    return {"lambda_min": found.lambda_min, "lambda_max": found.lambda_max, "condition_number": found.condition_number}


def _loop_row(run: Run, ours: Run, solves: int) -> list[str]:
    over_ours = "-"
    if run.converged and ours.converged:
        ratio = (run.setup_seconds + run.solve_seconds) / (ours.setup_seconds + ours.solve_seconds)
        over_ours = f"{figures(ratio)}x"
    return [
        run.solver,
        f"{run.extra['iterations_per_solve']:.1f}",
        f"{run.setup_seconds:.3f}",
        ratios.total_time(dataclasses.asdict(run), f"total {solves}"),
        f"{run.true_residual:.1e}",
        f"{run.extra['peak_mb']:.0f}",
        over_ours,
    ]


def _loop_table(runs: Sequence[Run], solves: int) -> str:
    header = ["solver", "iterations a solve", "set-up (s)", "total (s)", "true residual", "peak (MB)", "over ours"]
    rows = [_loop_row(run, runs[0], solves) for run in runs]
    return f"{markdown(header, rows)}\n\n{loops_report.NOTE}"


def _time_loop(flags: argparse.Namespace, petsc_options: Sequence[str], mesh: Any) -> None:
    """Run a time loop on the mesh, and report the total times of our solver and its peers."""
    if mass.function_space(mesh, flags.family, flags.degree).value_shape:
        scheme = "waves"
        solves = flags.time_loop
    else:
        scheme = "transport"
        solves = 3 * flags.time_loop  # the stages of SSPRK3
    recording = loops.record_warm(scheme, "smooth", flags.family, flags.degree, mesh, solves)
    runs = replays.compare(recording, loops.solvers_for(recording), repeats=1)
    title = f"{flags.time_loop} steps of {scheme} with {solves} mass solves, {flags.family} degree {flags.degree}"
    comparison.report(title, flags, petsc_options, mesh, recording.system, runs, _loop_table(runs, solves))


def _single_solves(flags: argparse.Namespace, petsc_options: Sequence[str], mesh: Any) -> None:
    """Compare the solvers on random loads, and report the time of one solve."""
    if comparison.CHOOSING.intersection(petsc_options):
        solvers = _chosen_solver()
    else:
        solvers = {label: mass.SOLVERS[label] for label in ("Jacobi", "ICC", "BRAS assembled", "BRAS fast")}

    facts = {}
    inspect = None
    if flags.spectrum:
        facts["metric_contrast"] = metric_contrast(mass.function_space(mesh, flags.family, flags.degree))
        inspect = _spectrum

    comparison.compare(
        f"Mass solve, {flags.family} degree {flags.degree}",
        flags,
        petsc_options,
        mesh,
        lambda mesh: mass.mass_system(mesh, flags.family, flags.degree),
        {label: mass.TOLERANCES | options for label, options in solvers.items()},
        inspect=inspect,
        facts=facts,
    )


def _parser(program: str) -> arguments.Parser:
    parser = arguments.Parser(program, __doc__)
    family = arguments.choice(FAMILIES, _ALIASES)
    parser.add_argument("--family", type=family, default="Lagrange", help=f"{', '.join(FAMILIES)} (default Lagrange)")
    comparison.add_flags(parser, degree=3, dofs=200_000)
    spectrum = "add each preconditioner's extreme eigenvalues, to 1%%, and the mesh's metric contrast"
    parser.add_argument("--spectrum", action="store_true", help=spectrum)
    parser.add_argument(
        "--time-loop", type=arguments.count, metavar="STEPS", help="compare the total times over so many time steps"
    )
    return parser


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    flags, petsc_options = _parser(program).parse(words)
    if flags.time_loop and (flags.spectrum or comparison.CHOOSING.intersection(petsc_options)):
        raise BrasError(
            "A time loop has its own solvers and table. Leave out --time-loop, or else --spectrum, -ksp_type, "
            "-pc_type and -mat_type."
        )
    mesh = comparison.make_mesh(
        flags,
        lambda mesh: mass.function_space(mesh, flags.family, flags.degree).dim(),
        quadrilateral=flags.family in ("Q", "RTCF"),
        perturb=meshes.PERTURBATION,
    )
    if flags.time_loop:
        _time_loop(flags, petsc_options, mesh)
    else:
        _single_solves(flags, petsc_options, mesh)
