"""Solve the anisotropic biharmonic system on quadrilaterals, with a random source, to a relative residual of 1e-10.

FGMRES(30) with a lower triangular preconditioner: CG on the mass block, and CG with LS-AMG-DD on the approximate Schur
complement. This compares the diagonal and BRAS as X in both; the variant tuned is our faster solver.
Any PETSc option may follow the flags, and takes precedence. With -pc_type, only the options given apply.
"""

from collections.abc import Sequence

from ..bench.problems import biharmonic
from . import arguments, comparison

_VARIANTS = ("diagonal", "bras", "tuned", "mumps")


def _parser(program: str) -> arguments.Parser:
    parser = arguments.Parser(program, __doc__)
    parser.add_argument(
        "--family", type=arguments.choice(("Q",), {"Lagrange": "Q", "CG": "Q"}), default="Q", help="Q, at GLL nodes"
    )
    comparison.add_flags(parser, degree=2, dofs=4_000, counted="DOFs in each of the two fields")
    parser.add_argument(
        "--theta", type=arguments.number, default=30.0, help="the direction of anisotropy in degrees (default 30)"
    )
    parser.add_argument("--dt", type=arguments.positive, help="the time step (default: the mesh size h)")
    parser.add_argument(
        "--variant",
        nargs="+",
        type=arguments.choice(_VARIANTS),
        default=_VARIANTS[:2],
        help=f"any of {', '.join(_VARIANTS)}",
    )
    return parser


def main(program: str, words: Sequence[str]) -> None:
    """Run the command. `program` is its name in messages, and `words` are its arguments."""
    flags, petsc_options = _parser(program).parse(words)
    mesh = comparison.make_mesh(
        flags, lambda mesh: biharmonic.field_space(mesh, flags.degree).dim(), quadrilateral=True, perturb=0.0
    )
    if flags.dt is None:
        flags.dt = biharmonic.mesh_size(mesh)

    if "pc_type" in petsc_options:
        solvers = comparison.users_solver({"ksp_type": "fgmres", "ksp_rtol": 1e-10, "ksp_max_it": 1000})
    else:
        solvers = {label: biharmonic.named(label) for label in flags.variant}
    comparison.compare(
        f"Biharmonic, Q{flags.degree} x Q{flags.degree}",
        flags,
        petsc_options,
        mesh,
        lambda mesh: biharmonic.biharmonic_system(mesh, flags.degree, flags.theta, flags.dt),
        solvers,
        inspect=biharmonic.count_cycles,
    )
