"""Solve mixed Poisson with a random source, to a true relative residual of 1e-8.

This compares the paper's three preconditioners for MINRES (diag, hybrid, bras) and our block-triangular FGMRES.
--variant adds our hybridisation, bras_hybridization, which is the fastest, and the peers.
Any PETSc option may follow the flags, and takes precedence. With -pc_type, only the options given apply.
"""

from collections.abc import Sequence

from petsc4py import PETSc

from ..bench.problems import meshes, mixed_poisson
from . import arguments, comparison

_SPLITS = ("diag", "hybrid", "bras", "triangular")
_VARIANTS = (*_SPLITS, "bras_hybridization", "selfp", "selfp-full", "hybridization")


def main(program: str, words: Sequence[str]) -> None:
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
    flags, petsc_options = parser.parse(words)
    mesh = comparison.make_mesh(
        flags,
        lambda mesh: mixed_poisson.mixed_space(mesh, flags.family, flags.degree).dim(),
        quadrilateral=False,
        perturb=meshes.PERTURBATION,
    )
    known = mixed_poisson.solvers(flags.degree, mesh.topological_dimension)
    # Of our sets, only the symmetric ones suit whatever Krylov method the user may name.
    solvers = {label: known[label] for label in flags.variant or (["bras"] if "ksp_type" in petsc_options else _SPLITS)}
    if flags.amg == "pyamg":
        solvers = {label: mixed_poisson.with_pyamg(options) for label, options in solvers.items()}
    if "pc_type" in petsc_options:
        solvers = comparison.users_solver(
            mixed_poisson.TOLERANCES | {"ksp_type": "fgmres"}, PETSc.Options().getString("pc_type")
        )
    comparison.compare(
        f"Mixed Poisson, {flags.family}{flags.degree} x DG{flags.degree - 1}",
        flags,
        petsc_options,
        mesh,
        lambda mesh: mixed_poisson.mixed_system(mesh, flags.family, flags.degree, flags.permeability),
        solvers,
    )
