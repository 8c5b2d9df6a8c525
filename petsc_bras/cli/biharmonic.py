"""Solve the anisotropic biharmonic system on quadrilaterals, with a random source, to a relative residual of 1e-10.

FGMRES(30) with a lower triangular preconditioner: CG on the mass block, and CG with LS-AMG-DD on the approximate Schur
complement. This compares the diagonal and BRAS as X in both; the variant tuned is our faster solver.
Any PETSc option may follow the flags, and takes precedence. With -pc_type, only the options given apply.
"""

from collections.abc import Sequence

from petsc4py import PETSc

from ..bench.problems import biharmonic
from . import arguments, comparison

_VARIANTS = ("diagonal", "bras", "tuned", "mumps")


def main(program: str, words: Sequence[str]) -> None:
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
    flags, petsc_options = parser.parse(words)
    mesh = comparison.make_mesh(
        flags, lambda mesh: biharmonic.field_space(mesh, flags.degree).dim(), quadrilateral=True, perturb=0.0
    )
    flags.dt = flags.dt or biharmonic.mesh_size(mesh)
    solvers = {label: biharmonic.named(label) for label in flags.variant}
    if "pc_type" in petsc_options:
        solvers = comparison.users_solver(
            {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "ksp_max_it": 1000}, PETSc.Options().getString("pc_type")
        )
    comparison.compare(
        f"Biharmonic, Q{flags.degree} x Q{flags.degree}",
        flags,
        petsc_options,
        mesh,
        lambda mesh: biharmonic.biharmonic_system(mesh, flags.degree, flags.theta, flags.dt),
        solvers,
        inspect=biharmonic.count_cycles,
    )
