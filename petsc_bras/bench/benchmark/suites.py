"""The cases of the benchmark command."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..blocks import biharmonic_calls_case, biharmonic_case, mixed_calls_case, mixed_poisson_case
from ..campaign import Case
from ..results import Record
from . import condensation, factors, growth, interface, loops, newton, poisson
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
    "factors",
    "interface",
    "factor-memory",
    "speed-up",
    "growth",
    "poisson",
    "condensation",
    "newton",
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
#: (family, dim, degree): the spaces of a quick run, in place of all those of the paper or the published ones.
_QUICK_SPACES = (("Lagrange", 2, 1), ("Lagrange", 2, 4), ("RT", 2, 2), ("N1curl", 3, 2), ("BDM", 3, 2))
#: The spaces that are also timed with a variable weight.
_WEIGHTED_SPACES = (("Lagrange", 2, 3), ("RT", 2, 2), ("Lagrange", 3, 3), ("BDM", 3, 2))
#: (family, degree) of the fluxes in whole calls of mixed Poisson.
_FLUXES = tuple(itertools.product(("RT", "BDM"), (1, 2, 3)))
#: (levels, DOFs a field). Five levels, the paper's choice, cost too much at the larger size.
_BIHARMONIC = ((2, 25_000), (2, 251_000), (5, 16_000))
_BIHARMONIC_SOLVERS = ("diagonal", "bras", "mumps")
#: (DOFs a field, the angle, the solvers)
_BIHARMONIC_CALLS = (
    (40_000, 0, ("bras", "tuned", "mumps")),
    (40_000, 30, ("bras", "tuned", "mumps")),
    (40_000, 45, ("bras", "tuned", "mumps")),
    (25_000, 30, ("tuned", "mumps")),
    (250_000, 30, ("tuned", "mumps")),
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
#: (system, family, degree) of the totals on each mesh file.
_TOTALS_ON_FILES = (("mass", "BDM", 2), ("mass", "N1curl", 1), ("mixed", "RT", 2))
#: The cells to a side of the comparisons with NGSolve. A quick run takes the first.
_NGSOLVE_SIZES = {"square": (30, 90, 154), "cube": (4, 8, 12)}
#: A quick run divides the DOFs by the first of these, or where the cells to a side are given, those by the second.
QUICK_FACTOR = 10
QUICK_SIDE_FACTOR = 3


def _space(family: str, dim: int, degree: int, dofs: int) -> Record:
    return {"family": family, "dim": dim, "degree": degree, "dofs": dofs}


def _loop_cases() -> Iterator[Case]:
    for arguments in loops.CASES.values():
        yield Case("loops", loops.loops_case, arguments)


def _total_cases(meshes: Sequence[Path], quick: bool) -> Iterator[Case]:
    for system, shape, n, family, degree in _TOTALS:
        if quick:
            n //= QUICK_SIDE_FACTOR
        yield Case(
            "totals", totals_case, {"system": system, "shape": shape, "n": n, "family": family, "degree": degree}
        )
    for path, (system, family, degree) in itertools.product(meshes, _TOTALS_ON_FILES):
        yield Case("totals", totals_case, {"system": system, "mesh": path, "family": family, "degree": degree})


def _simplex_cases(quick: bool) -> Iterator[Case]:
    """Yield the suites of mass solves that go through all the paper's spaces, or all the published ones."""
    spaces = [(family, dim, degree) for dim in (2, 3) for degree in (1, 2, 3, 4) for family in _FAMILIES]
    published = [(family, dim, degree) for family, dim, degree in spaces if family in _PUBLISHED_FAMILIES[dim]]
    if quick:
        spaces = list(_QUICK_SPACES)
        published = list(_QUICK_SPACES)

    for family, dim, degree in published:
        space = functools.partial(_space, family, dim, degree)
        yield Case("loop", loop_case, space(_LOOP_DOFS[dim]) | {"solvers": ("ICC", "Cholesky", "MUMPS")})
        yield Case("iteration", mass_case, space(1_000_000) | {"solvers": ("ICC", "SSOR", "Jacobi")})
        if degree > 1:
            yield Case("small", loop_case, space(5_000) | {"solvers": ("ICC", "Cholesky")})
    for row in spaces:
        yield Case("paper", mass_case, _space(*row, 1_000_000) | {"solvers": _SOLVERS})


def _sampled_cases(meshes: Sequence[Path]) -> Iterator[Case]:
    """Yield the suites of mass solves that take a few spaces each."""
    for sample in _SAMPLE:
        yield Case("assembled", mass_case, _space(*sample) | {"solvers": ("ICC", "Jacobi", "BRAS assembled")})
    for row in _WEIGHTED_SPACES:
        yield Case("coefficient", mass_case, _space(*row, 1_000_000) | {"variable": True, "solvers": _SOLVERS})
    for path, family in itertools.product(meshes, ("Lagrange", "RT", "N1curl")):
        yield Case("mesh", mass_case, {"mesh": path, "family": family, "degree": 2, "solvers": _SOLVERS})
    for row, dofs in itertools.product((("Lagrange", 2, 4), ("BDM", 3, 2)), (10**5, 10**6, 10**7)):
        yield Case("size", mass_case, _space(*row, dofs) | {"solvers": ()})
    for row in (("N1curl", 3, 2), ("BDM", 3, 4)):
        yield Case("vectors", many_vectors_case, _space(*row, 500_000) | {"vectors": 8})
    for sample in (("Lagrange", 2, 3, 200_000), ("N1curl", 3, 2, 50_000)):
        yield Case("explicit", explicit_case, _space(*sample) | {"steps": 200})


def _tensor_cases() -> Iterator[Case]:
    for family, degree in itertools.product(("Q", "NCE", "NCF"), range(4, 9)):
        yield Case("tensor", tensor_case, _space(family, 3, degree, 500_000) | {"solvers": ("BRAS fast", "Jacobi")})
    for (dim, dofs), degree in itertools.product(((2, 200_000), (3, 50_000)), range(1, 9)):
        solvers = ("BRAS fast", "element", "tensor")
        yield Case("storage", tensor_case, _space("Q", dim, degree, dofs) | {"solvers": solvers})


def _mixed_cases(meshes: Sequence[Path]) -> Iterator[Case]:
    hybridisations = ("hybridization", "bras_hybridization")
    for dim, (family, degree) in itertools.product((2, 3), _FLUXES):
        solvers = ("selfp-full", "triangular", *hybridisations)
        yield Case("mixed-calls", mixed_calls_case, _space(family, dim, degree, 500_000) | {"solvers": solvers})
    for path, (family, degree) in itertools.product(meshes, _FLUXES):
        arguments = {"mesh": path, "family": family, "degree": degree, "solvers": hybridisations}
        yield Case("mixed-calls", mixed_calls_case, arguments)
    for dim, degree in itertools.product((2, 3), (1, 2, 3)):
        solvers = ("selfp", "selfp-full", "triangular", "hybridization")
        arguments = {"dim": dim, "degree": degree, "dofs": 540_000, "solvers": solvers}
        yield Case("mixed-poisson", mixed_poisson_case, arguments)


def _biharmonic_cases() -> Iterator[Case]:
    for (dofs, theta, solvers), degree in itertools.product(_BIHARMONIC_CALLS, (1, 2, 3)):
        arguments = {"degree": degree, "dofs": dofs, "theta": theta, "solvers": solvers}
        yield Case("biharmonic-calls", biharmonic_calls_case, arguments)
    for (levels, dofs), degree in itertools.product(_BIHARMONIC, (1, 2, 3)):
        arguments = {"degree": degree, "dofs": dofs, "max_levels": levels, "solvers": _BIHARMONIC_SOLVERS}
        yield Case("biharmonic", biharmonic_case, arguments)


def _ngsolve_cases(python: str, quick: bool) -> Iterator[Case]:
    for shape, sizes in _NGSOLVE_SIZES.items():
        for n in sizes:
            if n == sizes[0] or not quick:
                yield Case("ngsolve", functools.partial(ngsolve_case, python), {"shape": shape, "n": n, "degree": 2})


def _shrunk(case: Case) -> Case:
    if "dofs" not in case.arguments:
        return case
    return Case(case.suite, case.measure, case.arguments | {"dofs": case.arguments["dofs"] // QUICK_FACTOR})


def cases(
    suites: Sequence[str], meshes: Sequence[Path], *, quick: bool, ngsolve: str = "", dofs: int | None = None
) -> list[Case]:
    """Return the cases of some of the SUITES, in their order.

    Parameters
    ----------
    suites
        The names of the suites.
    meshes
        Gmsh files, on which some suites have further cases.
    quick
        Whether to take smaller sizes, and fewer spaces.
    ngsolve
        The Python that has NGSolve.
    dofs
        The DOFs of every case whose size is given in DOFs, in place of its own.
    """
    everything = [
        *_loop_cases(),
        *_total_cases(meshes, quick),
        *_simplex_cases(quick),
        *_sampled_cases(meshes),
        *_tensor_cases(),
        *_mixed_cases(meshes),
        *_biharmonic_cases(),
        *_ngsolve_cases(ngsolve, quick),
        *factors.cases(),
        *interface.cases(),
        *growth.cases(),
        *poisson.cases(ngsolve),
        *condensation.cases(),
        *newton.cases(),
    ]
    everything = [case.with_dofs(dofs) for case in everything]
    if quick:
        everything = [_shrunk(case) for case in everything]

    chosen = []
    for suite in suites:
        for case in everything:
            if case.suite == suite and case not in chosen:  # some cases differ only in their DOFs
                chosen.append(case)
    return chosen
