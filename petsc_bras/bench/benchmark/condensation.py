"""Static condensation beside SCPC, GMRES with ILU, and factors of the whole system. Collective on the world."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

from ...core.inner import gamg
from ...solvers.presets import prefixed
from ..campaign import Case
from ..problems import biharmonic, condensable, mass, meshes, mixed_poisson
from ..problems.system import System
from ..results import Record
from ..runs import FAST, Options
from . import totals

COMM = MPI.COMM_WORLD
COUNTS = (1, 30)
RTOL = 1e-8
OURS: Options = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "bras_condensation",
    "condensed_ksp_rtol": RTOL,
}
_LU = mixed_poisson.WHOLE_LDLT | {"pc_type": "lu"}
#: Minimum fill orders sooner, and nested dissection fills less.
WHOLE_FACTORS = {"MUMPS (AMF)": _LU | {"mat_mumps_icntl_7": 2}, "MUMPS (ND)": _LU | {"mat_mumps_icntl_7": 4}}
_ILU: Options = {"mat_type": "aij", "ksp_type": "gmres", "ksp_pc_side": "right", "pc_type": "bjacobi"}
_SCPC: Options = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "firedrake.SCPC",
    "pc_sc_eliminate_fields": "0,1",
}
#: (system, family, dim, degree, DOFs of all fields)
_CASES = (
    ("HDG", "DG", 2, 1, 100_000),
    ("HDG", "DG", 2, 2, 100_000),
    ("HDG", "DG", 2, 3, 100_000),
    ("HDG", "DG", 3, 1, 70_000),
    ("HDG", "DG", 3, 2, 70_000),
    ("HDG", "DG", 3, 3, 70_000),
    ("biharmonic", "Q", 2, 2, 50_000),
    ("biharmonic", "Q", 2, 3, 50_000),
    ("transport", "Lagrange", 2, 2, 60_000),
    ("transport", "Lagrange", 2, 3, 60_000),
    ("transport", "Lagrange", 3, 2, 25_000),
)
_SYSTEMS: dict[str, Callable[[Any, int], System]] = {
    "HDG": condensable.hdg,
    "biharmonic": biharmonic.biharmonic_system,
    "transport": condensable.transport_step,
}


def _peers(system: str, dim: int) -> dict[str, Options]:
    if system == "biharmonic":
        return WHOLE_FACTORS
    if system == "transport":
        return {"GMRES with ILU": _ILU} | WHOLE_FACTORS

    # SCPC spends most of each solve on its cells, so one kind of factor of the traces stands for all.
    factor = list(mass.usable_factors(dim, COMM).values())[-1]
    multigrid = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": RTOL} | gamg(aggressive=True)
    return {
        "SCPC with a factor": _SCPC | prefixed("condensed_field_", factor),
        "SCPC with GAMG": _SCPC | prefixed("condensed_field_", multigrid),
    }


def condensation_case(system: str, family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time up to 30 solves on a perturbed unit square or cube, and return the content of a result file."""
    make_system = functools.partial(_SYSTEMS[system], degree=degree)  # type: ignore[call-arg]
    quadrilateral = family == "Q"

    def count(mesh: Any) -> int:
        if system == "HDG":
            return condensable.hdg_space(mesh, degree).dim()
        fields = {"biharmonic": 2, "transport": 1}[system]
        return fields * mass.function_space(mesh, family, degree).dim()

    n = meshes.resolution(count, dim, dofs, quadrilateral=quadrilateral)
    mesh = meshes.unit_mesh(dim, n, quadrilateral=quadrilateral, perturb=meshes.PERTURBATION)
    solvers = {label: options | {"ksp_rtol": RTOL} for label, options in ({FAST: OURS} | _peers(system, dim)).items()}
    return totals.compare_totals(make_system, mesh, meshes.small_like(mesh), solvers, COUNTS)


def cases() -> Iterator[Case]:
    """Yield the cases of the suite "condensation"."""
    for row in _CASES:
        arguments = dict(zip(("system", "family", "dim", "degree", "dofs"), row, strict=True))
        yield Case("condensation", condensation_case, arguments)
