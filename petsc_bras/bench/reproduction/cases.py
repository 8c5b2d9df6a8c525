"""The cases of the reproduction."""

import itertools
from collections.abc import Sequence

from .. import paper
from ..blocks import biharmonic_case, mixed_poisson_case
from ..campaign import Case
from .measure import mass_case, schur_case, stretch_case

EXPERIMENTS = ("mass", "stretch", "schur", "mixed-poisson", "biharmonic")
DEGREES = STRETCHES = (1, 3, 5, 7)
#: DOFs of the mass solves, of the mixed Poisson systems and of each biharmonic field: in full, and with --quick.
SIZES = {
    False: (200_000, (10_000, 40_000, 160_000), (1_000, 4_000, 16_000)),
    True: (10_000, (2_500, 10_000), (500, 2_000)),
}


def cases(experiments: Sequence[str], *, quick: bool, mass_dofs: int | None = None) -> list[Case]:
    dofs, poisson_sizes, biharmonic_sizes = SIZES[quick]

    def keys(table: str, *names: str) -> list[dict[str, object]]:
        return [{name: row[name] for name in names} for row in paper.table(table)]

    arguments: dict[str, list] = {
        "mass": [
            (mass_case, key | {"dofs": mass_dofs or dofs}) for key in keys("mass_tables", "family", "dim", "degree")
        ],
        "stretch": [(stretch_case, {"degree": p, "stretch": r}) for p in DEGREES for r in STRETCHES],
        "schur": [(schur_case, key) for key in keys("schur_table", "dim", "degree")],
        "mixed-poisson": [
            (
                mixed_poisson_case,
                {"dim": d, "degree": p, "dofs": n, "solvers": ("diag", "hybrid", "bras"), "as_in_paper": True},
            )
            for d, p, n in itertools.product((2, 3), (1, 2), poisson_sizes)
        ],
        "biharmonic": [
            (biharmonic_case, {"degree": p, "dofs": n, "solvers": ("diagonal", "bras"), "as_in_paper": True})
            for p, n in itertools.product((1, 2, 3), biharmonic_sizes)
        ],
    }
    return [Case(name, measure, given) for name in experiments for measure, given in arguments[name]]
