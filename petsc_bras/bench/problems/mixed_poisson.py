"""Mixed Poisson: (sigma / k, tau) + (u, div tau) + (div sigma, v) = -(f, v), with u = 0 on the boundary."""

from typing import Any

import firedrake as fd

from ...core.inner import Options, gamg
from ...solvers.presets import VARIANTS, mixed_poisson_options, prefixed
from .mass import function_space
from .system import System, random_rhs

TOLERANCES = {"ksp_rtol": 1e-8, "ksp_max_it": 2000}
BRAS_HYBRIDIZATION: Options = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "bras_hybridization"}
#: Without a solver for its traces.
FIREDRAKE_HYBRIDIZATION: Options = {
    "mat_type": "matfree",
    "ksp_type": "preonly",
    "pc_type": "python",
    "pc_python_type": "firedrake.HybridizationPC",
}
#: MUMPS takes "cholesky" for LDL^T with pivoting, as the matrix is not declared definite. Delayed pivots need more work
#: space than its default of 20% over the estimate.
_WHOLE_LDLT: Options = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
#: Kept factors of a whole symmetric system. Minimum fill orders sooner, and nested dissection fills less.
WHOLE_FACTORS: dict[str, Options] = {
    "whole MUMPS, AMF": _WHOLE_LDLT | {"mat_mumps_icntl_7": 2},
    "whole MUMPS, ND": _WHOLE_LDLT | {"mat_mumps_icntl_7": 4},
}


def mixed_space(mesh: Any, family: str, degree: int) -> Any:
    """BDM or RT of this degree, with discontinuous functions of one less."""
    return function_space(mesh, family, degree) * function_space(mesh, "DG", degree - 1)


def permeability_field(mesh: Any, contrast: float) -> Any:
    """Wavy layers, constant on each cell, between 1 and `contrast`."""
    points, comm = mesh.coordinates.dat.data_ro.real, mesh.comm
    low = [min(comm.allgather(column.min(initial=float("inf")))) for column in points.T]
    high = [max(comm.allgather(column.max(initial=-float("inf")))) for column in points.T]
    x, y = ((fd.SpatialCoordinate(mesh)[k] - fd.Constant(low[k])) / fd.Constant(high[k] - low[k]) for k in (0, 1))
    layers = (1 + fd.sin(6 * fd.pi * y + 2 * fd.sin(2 * fd.pi * x))) / 2
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.Constant(contrast) ** layers)


def mixed_form(space: Any, permeability: Any = 1) -> Any:
    (sigma, u), (tau, v) = fd.TrialFunctions(space), fd.TestFunctions(space)
    return (fd.inner(sigma / permeability, tau) + fd.inner(u, fd.div(tau)) + fd.inner(fd.div(sigma), v)) * fd.dx


def mixed_system(mesh: Any, family: str, degree: int, contrast: float | None = None) -> System:
    space = mixed_space(mesh, family, degree)
    return System(
        mixed_form(space, 1 if contrast is None else permeability_field(mesh, contrast)), random_rhs(space, 1)
    )


def solvers(degree: int, dim: int) -> dict[str, Options]:
    """Our option sets, and what Firedrake and PETSc offer without us, given the same GAMG."""
    selfp = {
        "mat_type": "nest",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "jacobi",
        "fieldsplit_1_ksp_type": "preonly",
    }
    # selfp's matrix is negative definite, which GAMG and SSOR do not mind.
    selfp |= prefixed("fieldsplit_1_", gamg(aggressive=degree == 1))
    trace = {"ksp_type": "cg", "ksp_rtol": TOLERANCES["ksp_rtol"]} | gamg(aggressive=True)
    everything = {
        variant: mixed_poisson_options(degree, dim, variant=variant, matfree=True) for variant in VARIANTS
    } | {
        "selfp": selfp | {"ksp_type": "minres", "pc_fieldsplit_schur_fact_type": "diag"},
        "selfp-full": selfp | {"ksp_type": "fgmres", "pc_fieldsplit_schur_fact_type": "full"},
        "bras_hybridization": BRAS_HYBRIDIZATION,
        "hybridization": FIREDRAKE_HYBRIDIZATION | prefixed("hybridization_", trace),
    }
    return {label: options | TOLERANCES for label, options in everything.items()}


def with_pyamg(options: Options) -> Options:
    """The same solver with the paper's multigrid on the Schur complement, if bras_schur forms that."""
    if options.get("fieldsplit_1_pc_type") != "bras_schur":
        return options
    others = {name: value for name, value in options.items() if not name.startswith("fieldsplit_1_schur_")}
    return others | {"fieldsplit_1_schur_pc_type": "pyamg"}
