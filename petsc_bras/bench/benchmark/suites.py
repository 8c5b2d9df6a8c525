"""The cases of the benchmark command."""

import functools
from collections.abc import Sequence
from pathlib import Path

from ..blocks import biharmonic_calls_case, biharmonic_case, mixed_calls_case, mixed_poisson_case
from ..campaign import Case
from . import loops
from .beside_ngsolve import ngsolve_case
from .mass import explicit_case, loop_case, many_vectors_case, mass_case, tensor_case
from .totals import totals_case

#: The suites that run by default.
PUBLISHED = ("loops", "totals", "small", "iteration", "tensor", "storage", "mixed-calls", "biharmonic-calls")
SUITES = (
    *PUBLISHED,
    "loop",
    "paper",
    "assembled",
    "coefficient",
    "mesh",
    "size",
    "vectors",
    "explicit",
    "mixed-poisson",
    "biharmonic",
    "ngsolve",
)
#: The published spaces. In 2D, N1curl and N2curl are RT and BDM turned by a right angle.
_PUBLISHED_FAMILIES = {2: ("Lagrange", "RT", "BDM"), 3: ("Lagrange", "N1curl", "RT")}
#: DOFs by dimension at which Cholesky factors are still a choice.
_LOOP_DOFS = {2: 200_000, 3: 50_000}
#: Those of the paper's tables. Neighbours often have the same mesh.
_FAMILIES = ("Lagrange", "Bernstein", "RT", "N1curl", "BDM", "N2curl")
_SOLVERS = ("ICC", "SSOR", "Jacobi", "BRAS with CG")
#: (family, dim, degree, DOFs): a spread of spaces, on which the assembled X is timed as well.
_SAMPLE = (
    ("Lagrange", 2, 1, 1_000_000),
    ("Lagrange", 2, 4, 1_000_000),
    ("RT", 2, 2, 1_000_000),
    ("Lagrange", 3, 1, 530_000),
    ("Lagrange", 3, 3, 750_000),
    ("N1curl", 3, 2, 690_000),
    ("BDM", 3, 2, 750_000),
    ("BDM", 3, 4, 460_000),
)
#: (levels, DOFs a field).
#: Five levels, the paper's choice, cost too much at the larger size.
_BIHARMONIC = (
    (2, 25_000),
    (2, 251_000),
    (5, 16_000),
)
_BIHARMONIC_SOLVERS = ("diagonal", "bras", "mumps")
#: (DOFs a field, the angle, the solvers)
_BIHARMONIC_CALLS = (
    *((40_000, theta, ("bras", "tuned", "mumps")) for theta in (0, 30, 45)),
    *((dofs, 30, ("tuned", "mumps")) for dofs in (25_000, 250_000)),
)
#: (system, shape, cells to a side, family, degree), of 40,000 to 170,000 DOFs.
_TOTALS = (
    ("mass", "square", 160, "Lagrange", 2),
    ("mass", "square", 80, "Lagrange", 4),
    ("mass", "square", 82, "BDM", 2),
    ("mass", "square", 180, "RT", 1),
    ("mass", "cube", 12, "Lagrange", 3),
    ("mass", "cube", 11, "N1curl", 2),
    ("mass", "wall", 10, "RT", 2),
    ("mass", "wall", 18, "N1curl", 1),
    ("mixed", "square", 90, "BDM", 2),
    ("mixed", "cube", 8, "BDM", 2),
    ("mixed", "oblique", 64, "BDM", 2),
    ("mixed", "layers", 80, "RTCF", 2),
    ("mixed", "rock", 44, "NCF", 1),
)
#: --quick divides all sizes by this.
QUICK_FACTOR = 10


def cases(suites: Sequence[str], meshes: Sequence[Path], *, quick: bool, ngsolve: str = "") -> list[Case]:
    """`ngsolve` is the Python that has it."""
    shrink = QUICK_FACTOR if quick else 1

    def space(family: str, dim: int, degree: int, dofs: int) -> dict[str, object]:
        return {"family": family, "dim": dim, "degree": degree, "dofs": dofs // shrink}

    spaces = [(family, dim, degree) for dim in (2, 3) for degree in (1, 2, 3, 4) for family in _FAMILIES]
    published = [row for row in spaces if row[0] in _PUBLISHED_FAMILIES[row[1]]]
    if quick:
        published = spaces = [row[:3] for row in _SAMPLE[:3] + _SAMPLE[5:7]]
    varied = (("Lagrange", 2, 3), ("RT", 2, 2), ("Lagrange", 3, 3), ("BDM", 3, 2))
    block_solvers = ("selfp", "selfp-full", "triangular", "hybridization")
    hybrids, pairs = ("hybridization", "bras_hybridization"), [(f, p) for f in ("RT", "BDM") for p in (1, 2, 3)]
    arguments: dict[str, list] = {
        "loops": [(loops.loops_case, case | {"dofs": case["dofs"] // shrink}) for case in loops.CASES.values()],
        "totals": [
            (
                totals_case,
                {"system": system, "shape": shape, "n": n // (3 if quick else 1), "family": family, "degree": p},
            )
            for system, shape, n, family, p in _TOTALS
        ]
        + [
            (totals_case, {"system": system, "mesh": path, "family": family, "degree": degree})
            for path in meshes
            for system, family, degree in (("mass", "BDM", 2), ("mass", "N1curl", 1), ("mixed", "RT", 2))
        ],
        "loop": [
            (loop_case, space(*row, _LOOP_DOFS[row[1]]) | {"solvers": ("ICC", "Cholesky", "MUMPS")})
            for row in published
        ],
        "small": [
            (loop_case, space(*row, 5_000) | {"solvers": ("ICC", "Cholesky")}) for row in published if row[2] > 1
        ],
        "iteration": [(mass_case, space(*row, 1_000_000) | {"solvers": _SOLVERS[:3]}) for row in published],
        "mixed-calls": [
            (mixed_calls_case, space(family, dim, degree, 500_000) | {"solvers": (*block_solvers[1:3], *hybrids)})
            for dim in (2, 3)
            for family, degree in pairs
        ]
        + [
            (mixed_calls_case, {"mesh": path, "family": family, "degree": degree, "solvers": hybrids})
            for path in meshes
            for family, degree in pairs
        ],
        "tensor": [
            (tensor_case, space(family, 3, degree, 500_000) | {"solvers": ("BRAS fast", "Jacobi")})
            for family in ("Q", "NCE", "NCF")
            for degree in range(4, 9)
        ],
        "storage": [
            (tensor_case, space("Q", dim, degree, dofs) | {"solvers": ("BRAS fast", "element", "tensor")})
            for dim, dofs in ((2, 200_000), (3, 50_000))
            for degree in range(1, 9)
        ],
        "biharmonic-calls": [
            (biharmonic_calls_case, {"degree": p, "dofs": dofs // shrink, "theta": theta, "solvers": solvers})
            for dofs, theta, solvers in _BIHARMONIC_CALLS
            for p in (1, 2, 3)
        ],
        "paper": [(mass_case, space(*row, 1_000_000) | {"solvers": _SOLVERS}) for row in spaces],
        "assembled": [(mass_case, space(*row) | {"solvers": ("ICC", "Jacobi", "BRAS assembled")}) for row in _SAMPLE],
        "coefficient": [
            (mass_case, space(*row, 1_000_000) | {"variable": True, "solvers": _SOLVERS}) for row in varied
        ],
        "mesh": [
            (mass_case, {"mesh": path, "family": family, "degree": 2, "solvers": _SOLVERS})
            for path in meshes
            for family in ("Lagrange", "RT", "N1curl")
        ],
        "size": [
            (mass_case, space(*row, 10**k) | {"solvers": ()})
            for row in (("Lagrange", 2, 4), ("BDM", 3, 2))
            for k in (5, 6, 7)
        ],
        "vectors": [
            (many_vectors_case, space(*row, 500_000) | {"vectors": 8}) for row in (("N1curl", 3, 2), ("BDM", 3, 4))
        ],
        "explicit": [
            (explicit_case, space(*row) | {"steps": 200})
            for row in (("Lagrange", 2, 3, 200_000), ("N1curl", 3, 2, 50_000))
        ],
        "mixed-poisson": [
            (mixed_poisson_case, {"dim": d, "degree": p, "dofs": 540_000 // shrink, "solvers": block_solvers})
            for d in (2, 3)
            for p in (1, 2, 3)
        ],
        "biharmonic": [
            (
                biharmonic_case,
                {"degree": p, "dofs": dofs // shrink, "max_levels": levels, "solvers": _BIHARMONIC_SOLVERS},
            )
            for levels, dofs in _BIHARMONIC
            for p in (1, 2, 3)
        ],
        "ngsolve": [
            (functools.partial(ngsolve_case, ngsolve), {"shape": shape, "n": n, "degree": 2})
            for shape, sizes in (("square", (30, 90, 154)), ("cube", (4, 8, 12)))
            for n in (sizes[:1] if quick else sizes)
        ],
    }
    return [Case(suite, measure, given) for suite in suites for measure, given in arguments[suite]]
