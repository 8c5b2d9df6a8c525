"""Solve a mass system with a random right-hand side, to a relative residual of 1e-10.

This compares CG with Jacobi, with block-Jacobi ICC and with assembled BRAS, and the fast solve, -ksp_type bras.
Any PETSc option may follow the flags. With -ksp_type, -pc_type or -mat_type, that one solver runs instead.
"""

from collections.abc import Sequence

from petsc4py import PETSc

from ..bench.problems import mass, meshes
from ..core.spectrum import extreme_eigenvalues
from ..frontends.firedrake.contrast import metric_contrast
from . import arguments, comparison

FAMILIES = ("Lagrange", "Bernstein", "N1curl", "N2curl", "RT", "BDM", "Q", "RTCF", "DG")
_ALIASES = {"CG": "Lagrange", "P": "Lagrange"}


def _chosen_solver() -> comparison.Solvers:
    database = PETSc.Options()
    pc_type = database.getString("pc_type", "bras")
    ksp_type = database.getString("ksp_type", "cg" if "pc_type" in database else "bras")
    options = {"mat_type": "matfree" if database.getString("mat_type", "") == "matfree" else "aij"}
    # Only what is safe with any solver: this also serves the warm-up, which the command line does not reach.
    options |= {"ksp_type": "cg", "pc_type": "bras" if pc_type == "bras" else "none"}
    if ksp_type == "bras" and "ksp_type" not in database:
        options["ksp_type"] = "bras"
    if ksp_type in ("cg", "bras", "richardson", "chebyshev", "gmres") and pc_type != "eisenstat":
        options["ksp_norm_type"] = "unpreconditioned"
    if pc_type == "bjacobi":
        options["sub_pc_type"] = "icc"
    return {f"{ksp_type} + {pc_type}": options}


def _spectrum(ksp: PETSc.KSP, solves: int) -> dict[str, float]:
    found = extreme_eigenvalues(ksp.getOperators()[0], ksp.pc, rtol=0.01)
    return {"lambda_min": found.lambda_min, "lambda_max": found.lambda_max, "condition_number": found.condition_number}


def main(program: str, words: Sequence[str]) -> None:
    parser = arguments.Parser(program, __doc__)
    family = arguments.choice(FAMILIES, _ALIASES)
    parser.add_argument("--family", type=family, default="Lagrange", help=f"{', '.join(FAMILIES)} (default Lagrange)")
    comparison.add_flags(parser, degree=3, dofs=200_000)
    spectrum = "add each preconditioner's extreme eigenvalues, to 1%%, and the mesh's metric contrast"
    parser.add_argument("--spectrum", action="store_true", help=spectrum)
    flags, petsc_options = parser.parse(words)
    mesh = comparison.make_mesh(
        flags,
        lambda mesh: mass.function_space(mesh, flags.family, flags.degree).dim(),
        quadrilateral=flags.family in ("Q", "RTCF"),
        perturb=meshes.PERTURBATION,
    )
    solvers = {label: mass.SOLVERS[label] for label in ("Jacobi", "ICC", "BRAS assembled", "BRAS fast")}
    if comparison.CHOOSING.intersection(petsc_options):
        solvers = _chosen_solver()
    facts = (
        {"metric_contrast": metric_contrast(mass.function_space(mesh, flags.family, flags.degree))}
        if flags.spectrum
        else {}
    )
    comparison.compare(
        f"Mass solve, {flags.family} degree {flags.degree}",
        flags,
        petsc_options,
        mesh,
        lambda mesh: mass.mass_system(mesh, flags.family, flags.degree),
        {label: mass.TOLERANCES | options for label, options in solvers.items()},
        inspect=_spectrum if flags.spectrum else None,
        facts=facts,
    )
