"""Tuned option sets. docs/block-systems.md says what was tried."""

from typing import Any

from ..errors import BrasError

Options = dict[str, Any]
VARIANTS = ("triangular", "diag", "hybrid", "bras")
_ONE_SWEEP = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}


def prefixed(prefix: str, options: Options) -> Options:
    return {prefix + name: value for name, value in options.items()}


def gamg(*, aggressive: bool) -> Options:
    """A symmetric V-cycle with one sweep of SSOR a level."""
    coarsening = {"pc_gamg_threshold": 0.02, "pc_gamg_aggressive_coarsening": int(aggressive)}
    return {"pc_type": "gamg", **coarsening, **_ONE_SWEEP, "mg_levels_pc_type": "sor"}


def mixed_poisson_options(degree: int, dim: int, *, variant: str = "triangular") -> Options:
    """Solver parameters for BDM or RT of this degree as field 0, with DG of one less as field 1.

    "triangular" is the fastest: FGMRES, with a rough fast solve on the mass block. "diag", "hybrid" and "bras" are
    the paper's three preconditioners for MINRES. The result is a new flat dictionary without tolerances; what is in
    it may be tuned further in later releases.
    """
    if variant not in VARIANTS or degree < 1 or dim not in (2, 3):
        raise BrasError(
            "mixed_poisson_options needs a degree of at least 1, dim 2 or 3, and a variant among "
            f"{', '.join(VARIANTS)}."
        )
    options: Options = {"mat_type": "nest", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    mass: Options = {"ksp_type": "preonly", "pc_type": "jacobi" if variant == "diag" else "bras"}
    # At degree 1 BRAS makes the Schur complement denser but no better.
    inverse = "bras" if variant == "bras" or (variant == "triangular" and degree > 1) else "diagonal"
    schur: Options = {"ksp_type": "preonly", "pc_type": "bras_schur", "pc_bras_schur_inverse": inverse}
    multigrid = gamg(aggressive=degree == 1)
    if variant != "triangular":
        options |= {"ksp_type": "minres", "pc_fieldsplit_schur_fact_type": "diag"}
    else:
        options |= {"ksp_type": "fgmres", "pc_fieldsplit_schur_fact_type": "upper"}
        # A fixed number of Chebyshev steps is as fast on good meshes, but many times slower on slivers.
        mass |= {"ksp_type": "bras", "ksp_rtol": 0.05, "ksp_max_it": 50}
    if variant == "triangular" and degree > 1:
        smoother = _ONE_SWEEP | {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": "icc"}
        # With one cycle on the constants the outer count grows by a third over 16 times the DOFs; two cost no more.
        twice = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none"}
        multigrid = {"pc_type": "mg", **smoother, **prefixed("mg_coarse_", twice | multigrid)}
        # X and the V-cycle both underestimate S^-1. Doubling centres its spectrum on that of the mass block, 1.
        schur |= {"ksp_type": "richardson", "ksp_richardson_scale": 2, "ksp_max_it": 1, "ksp_norm_type": "none"}
    return options | prefixed("fieldsplit_0_", mass) | prefixed("fieldsplit_1_", schur | prefixed("schur_", multigrid))
