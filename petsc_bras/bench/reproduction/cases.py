"""The cases of the reproduction.

None of their solvers is `ksp_type bras` or `bras_hybridization`. Those would need `pc_bras_history 0` to give the
paper's counts, as they start from earlier solutions.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .. import paper
from ..blocks import biharmonic_case, mixed_poisson_case
from ..campaign import Case
from .measure import mass_case, schur_case, stretch_case

EXPERIMENTS = ("mass", "stretch", "schur", "mixed-poisson", "biharmonic")
STRETCH_DEGREES = (1, 3, 5, 7)
STRETCHES = (1, 3, 5, 7)


class Sizes(NamedTuple):
    """The DOFs of the mass solves, of the mixed Poisson systems, and of each biharmonic field."""

    mass: int
    mixed_poisson: tuple[int, ...]
    biharmonic: tuple[int, ...]


FULL_SIZES = Sizes(200_000, (10_000, 40_000, 160_000), (1_000, 4_000, 16_000))
QUICK_SIZES = Sizes(10_000, (2_500, 10_000), (500, 2_000))


def _all_cases(sizes: Sizes) -> Iterator[Case]:
    for row in paper.table("mass_tables"):
        arguments = {"family": row["family"], "dim": row["dim"], "degree": row["degree"], "dofs": sizes.mass}
        yield Case("mass", mass_case, arguments)

    for degree, stretch in itertools.product(STRETCH_DEGREES, STRETCHES):
        yield Case("stretch", stretch_case, {"degree": degree, "stretch": stretch})

    for row in paper.table("schur_table"):
        yield Case("schur", schur_case, {"dim": row["dim"], "degree": row["degree"]})

    for dim, degree, dofs in itertools.product((2, 3), (1, 2), sizes.mixed_poisson):
        solvers = ("diag", "hybrid", "bras")
        arguments = {"dim": dim, "degree": degree, "dofs": dofs, "solvers": solvers, "as_in_paper": True}
        yield Case("mixed-poisson", mixed_poisson_case, arguments)

    for degree, dofs in itertools.product((1, 2, 3), sizes.biharmonic):
        arguments = {"degree": degree, "dofs": dofs, "solvers": ("diagonal", "bras"), "as_in_paper": True}
        yield Case("biharmonic", biharmonic_case, arguments)


def cases(experiments: Sequence[str], *, quick: bool, mass_dofs: int | None = None) -> list[Case]:
    """Return the cases of some of the EXPERIMENTS. `mass_dofs` overrides the size of the mass solves."""
    sizes = FULL_SIZES
    if quick:
        sizes = QUICK_SIZES
    if mass_dofs is not None:
        sizes = sizes._replace(mass=mass_dofs)
    return [case for name in experiments for case in _all_cases(sizes) if case.suite == name]
