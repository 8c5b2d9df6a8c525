"""Tuned option sets. docs/block-systems.md says what was tried."""

from collections.abc import Sequence

from ..core.errors import BrasError
from ..core.inner import ONE_SWEEP, Options, gamg

VARIANTS = ("triangular", "diag", "hybrid", "bras")


def prefixed(prefix: str, options: Options) -> Options:
    return {prefix + name: value for name, value in options.items()}


def mixed_poisson_options(
    degree: int,
    dim: int,
    *,
    variant: str = "triangular",
    names: Sequence[str | None] = ("0", "1"),
    matfree: bool = False,
) -> Options:
    """Solver parameters for BDM or RT of this degree as field 0, with DG of one less as field 1.

    "triangular" is the fastest: FGMRES, with a rough fast solve on the mass block. "diag", "hybrid" and "bras" are
    the paper's three preconditioners for MINRES. The result is a new flat dictionary without tolerances; what is in
    it may be tuned further in later releases.

    With `matfree`, Firedrake does not assemble the mass block where that saves time. Options that need its entries,
    such as ILU on split 0, cannot then be added.

    Firedrake names the splits after the function spaces if those have names, and then ignores all options for the
    splits 0 and 1, without a word. Give those `names`, with None for a space that has none.
    """
    if variant not in VARIANTS or degree < 1 or dim not in (2, 3):
        raise BrasError(
            "mixed_poisson_options needs a degree of at least 1, dim 2 or 3, and a variant among "
            f"{', '.join(VARIANTS)}."
        )
    if isinstance(names, str) or len(names) != 2 or (names[0] and names[0] == names[1]):
        raise BrasError(f"mixed_poisson_options needs two different names, the flux's first, not {names!r}.")
    first, second = (f"fieldsplit_{name or number}_" for number, name in enumerate(names))
    options: Options = {"mat_type": "nest", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    mass: Options = {"ksp_type": "preonly", "pc_type": "jacobi" if variant == "diag" else "bras"}
    # At degree 1 BRAS makes the Schur complement denser but no better.
    inverse = "bras" if variant == "bras" or (variant == "triangular" and degree > 1) else "diagonal"
    schur: Options = {"ksp_type": "preonly", "pc_type": "bras_schur", "pc_bras_schur_inverse": inverse}
    multigrid = gamg(aggressive=degree == 1)
    if variant != "triangular":
        options |= {"ksp_type": "minres", "pc_fieldsplit_schur_fact_type": "diag"}
    else:
        options |= {"ksp_type": "fgmres", "ksp_gmres_restart": 200, "pc_fieldsplit_schur_fact_type": "upper"}
        # A fixed number of Chebyshev steps is as fast on good meshes, but many times slower on slivers.
        # Under strong anisotropy so rough a solve would be no inverse at all, and there the tolerance tightens itself.
        mass |= {"ksp_type": "bras", "ksp_rtol": 0.03, "ksp_bras_tighten": True, "ksp_max_it": 500}
    if variant == "triangular" and degree > 1:
        options["mat_type"] = "matfree" if matfree else "nest"
        smoother = ONE_SWEEP | {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": "icc"}
        # With one cycle on the constants the outer count grows by a third over 16 times the DOFs; two cost no more.
        twice = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none"}
        multigrid = {"pc_type": "mg", **smoother, **prefixed("mg_coarse_", twice | multigrid)}
        # X and the V-cycle both underestimate S^-1. Doubling centres its spectrum on that of the mass block, 1.
        schur |= {"ksp_type": "richardson", "ksp_richardson_scale": 2, "ksp_max_it": 1, "ksp_norm_type": "none"}
    return options | prefixed(first, mass) | prefixed(second, schur | prefixed("schur_", multigrid))
