"""Mixed Poisson: (sigma / k, tau) + (u, div tau) + (div sigma, v) = -(f, v), with u = 0 on the boundary."""

from typing import Any

import firedrake as fd

from ...core.inner import Options, gamg
from ...solvers.presets import VARIANTS, mixed_poisson_options, prefixed
from . import meshes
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
WHOLE_LDLT: Options = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
#: Kept factors of a whole symmetric system. Minimum fill orders sooner, and nested dissection fills less.
WHOLE_FACTORS: dict[str, Options] = {
    "whole MUMPS (AMF)": WHOLE_LDLT | {"mat_mumps_icntl_7": 2},
    "whole MUMPS (ND)": WHOLE_LDLT | {"mat_mumps_icntl_7": 4},
}


def mixed_space(mesh: Any, family: str, degree: int) -> Any:
    """Return BDM or RT of this degree, with discontinuous functions of one less."""
    return function_space(mesh, family, degree) * function_space(mesh, "DG", degree - 1)


def resolution(family: str, degree: int, dim: int, dofs: float) -> int:
    """Return the cells to a side of the unit mesh on which the mixed space has about `dofs` DOFs."""
    return meshes.resolution(lambda mesh: mixed_space(mesh, family, degree).dim(), dim, dofs)


def permeability_field(mesh: Any, contrast: float) -> Any:
    """Return wavy layers between 1 and `contrast`, constant on each cell. Collective."""
    x, y, *_ = meshes.unit_coordinates(mesh)
    layers = (1 + fd.sin(6 * fd.pi * y + 2 * fd.sin(2 * fd.pi * x))) / 2
    permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    return permeability.interpolate(fd.Constant(contrast) ** layers)


def mixed_form(space: Any, permeability: Any = 1) -> Any:
    """Return the bilinear form on a mixed space."""
    sigma, u = fd.TrialFunctions(space)
    tau, v = fd.TestFunctions(space)
    return (fd.inner(sigma / permeability, tau) + fd.inner(u, fd.div(tau)) + fd.inner(fd.div(sigma), v)) * fd.dx


def mixed_system(mesh: Any, family: str, degree: int, contrast: float | None = None) -> System:
    """Return the system with a random source. With `contrast`, the permeability is `permeability_field`."""
    space = mixed_space(mesh, family, degree)
    permeability = 1
    if contrast is not None:
        permeability = permeability_field(mesh, contrast)
    return System(mixed_form(space, permeability), random_rhs(space, 1))


def solvers(degree: int, dim: int) -> dict[str, Options]:
    """Return our option sets, and what Firedrake and PETSc offer without us, given the same GAMG."""
    known = {variant: mixed_poisson_options(degree, dim, variant=variant, matfree=True) for variant in VARIANTS}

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
    known["selfp"] = selfp | {"ksp_type": "minres", "pc_fieldsplit_schur_fact_type": "diag"}
    known["selfp-full"] = selfp | {"ksp_type": "fgmres", "pc_fieldsplit_schur_fact_type": "full"}

    trace = {"ksp_type": "cg", "ksp_rtol": TOLERANCES["ksp_rtol"]} | gamg(aggressive=True)
    known["bras_hybridization"] = BRAS_HYBRIDIZATION
    known["hybridization"] = FIREDRAKE_HYBRIDIZATION | prefixed("hybridization_", trace)
    return {label: options | TOLERANCES for label, options in known.items()}


def with_pyamg(options: Options) -> Options:
    """Return the same solver with the paper's multigrid on the Schur complement, if bras_schur forms that."""
    if options.get("fieldsplit_1_pc_type") != "bras_schur":
        return options
    others = {name: value for name, value in options.items() if not name.startswith("fieldsplit_1_schur_")}
    return others | {"fieldsplit_1_schur_pc_type": "pyamg"}
