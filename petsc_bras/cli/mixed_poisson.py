"""Solve mixed Poisson with a random source, to a true relative residual of 1e-8.

This compares the paper's three preconditioners for MINRES (diag, hybrid, bras) and our block-triangular FGMRES.
--variant adds our hybridisation, bras_hybridization, which is the fastest, and the peers.
Any PETSc option may follow the flags, and takes precedence. With -pc_type, only the options given apply.
"""

import argparse
from collections.abc import Sequence

from ..bench.problems import meshes, mixed_poisson
from . import arguments, comparison

_SPLITS = ("diag", "hybrid", "bras", "triangular")
_VARIANTS = (*_SPLITS, "bras_hybridization", "selfp", "selfp-full", "hybridization")


def _parser(program: str) -> arguments.Parser:
    parser = arguments.Parser(program, __doc__)
    parser.add_argument("--family", type=arguments.choice(("BDM", "RT")), default="BDM", help="BDM (default) or RT")
    comparison.add_flags(parser, degree=2, dofs=100_000)
    parser.add_argument(
        "--permeability", type=arguments.positive, metavar="CONTRAST", help="layers between 1 and this value"
    )
    parser.add_argument("--variant", nargs="+", type=arguments.choice(_VARIANTS), help=f"any of {', '.join(_VARIANTS)}")
    parser.add_argument(
        "--amg",
        type=arguments.choice(("tuned", "pyamg")),
        default="tuned",
        help="tuned (default), or the paper's pyamg",
    )
    return parser


def _solvers(flags: argparse.Namespace, petsc_options: Sequence[str], dim: int) -> comparison.Solvers:
    if "pc_type" in petsc_options:
        return comparison.users_solver(mixed_poisson.TOLERANCES | {"ksp_type": "fgmres"})

    if flags.variant:
        labels = flags.variant
    elif "ksp_type" in petsc_options:
        labels = ["bras"]  # only a symmetric preconditioner suits whatever Krylov method the user may name
    else:
        labels = _SPLITS
    known = mixed_poisson.solvers(flags.degree, dim)
    if flags.amg == "pyamg":
        return {label: mixed_poisson.with_pyamg(known[label]) for label in labels}
    return {label: known[label] for label in labels}


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    flags, petsc_options = _parser(program).parse(words)
    mesh = comparison.make_mesh(
        flags,
        lambda mesh: mixed_poisson.mixed_space(mesh, flags.family, flags.degree).dim(),
        quadrilateral=False,
        perturb=meshes.PERTURBATION,
    )
    comparison.compare(
        f"Mixed Poisson, {flags.family}{flags.degree} x DG{flags.degree - 1}",
        flags,
        petsc_options,
        mesh,
        lambda mesh: mixed_poisson.mixed_system(mesh, flags.family, flags.degree, flags.permeability),
        _solvers(flags, petsc_options, mesh.topological_dimension),
    )
