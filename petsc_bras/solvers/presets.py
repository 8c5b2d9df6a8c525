"""Tuned option sets. docs/block-systems.md says what was tried."""

from collections.abc import Sequence

from ..core.errors import BrasError
from ..core.inner import ONE_SWEEP, Options, gamg

VARIANTS = ("triangular", "diag", "hybrid", "bras")


def prefixed(prefix: str, options: Options) -> Options:
    """Return the options with a prefix on every name."""
    return {prefix + name: value for name, value in options.items()}


def mixed_poisson_options(
    degree: int,
    dim: int,
    *,
    variant: str = "triangular",
    names: Sequence[str | None] = ("0", "1"),
    matfree: bool = False,
) -> Options:
    """Return tuned solver parameters for the mixed Poisson problem.

    Field 0 is the flux, in BDM or RT, and field 1 is in DG of one degree less. This function does not communicate.

    Parameters
    ----------
    degree : int
        The degree of the flux space, at least 1.
    dim : int
        The dimension of the mesh, 2 or 3.
    variant : {"triangular", "diag", "hybrid", "bras"}, optional
        "triangular" is the fastest: FGMRES, with a rough fast solve on the mass block. The others are the paper's three
        block-diagonal preconditioners for MINRES. "diag" uses the inverse of the diagonal both for the mass block and
        in the Schur complement, "hybrid" uses BRAS for the mass block only, and "bras" uses BRAS for both.
    names : pair of str or None, optional
        The names of the two function spaces, with None for a space that has none. Firedrake names the splits after the
        spaces if those have names, and then silently ignores all options for the splits 0 and 1.
    matfree : bool, optional
        Whether Firedrake may leave the mass block unassembled where that saves time. Options that need its entries,
        such as ILU on split 0, cannot then be added.

    Returns
    -------
    dict
        A new flat dictionary of PETSc options, without tolerances for the outer solve. Its content may be tuned further
        in later releases.

    Raises
    ------
    BrasError
        If `degree`, `dim` or `variant` is not one of the above, or `names` is not two different names.

    Examples
    --------
    >>> options = petsc_bras.mixed_poisson_options(degree=2, dim=2) | {"ksp_rtol": 1e-8}
    >>> solve(form == load, solution, solver_parameters=options)
    """
    if variant not in VARIANTS or degree < 1 or dim not in (2, 3):
        raise BrasError(
            "mixed_poisson_options needs a degree of at least 1, dim 2 or 3, and a variant among "
            f"{', '.join(VARIANTS)}."
        )
    if isinstance(names, str) or len(names) != 2 or (names[0] and names[0] == names[1]):
        raise BrasError(f"mixed_poisson_options needs two different names, the flux's first, not {names!r}.")

    options: Options = {"mat_type": "nest", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}
    if variant == "triangular":
        options |= {"ksp_type": "fgmres", "ksp_gmres_restart": 200, "pc_fieldsplit_schur_fact_type": "upper"}
        if matfree and degree > 1:
            options["mat_type"] = "matfree"
    else:
        options |= {"ksp_type": "minres", "pc_fieldsplit_schur_fact_type": "diag"}

    mass_prefix, schur_prefix = (f"fieldsplit_{name or number}_" for number, name in enumerate(names))
    options |= prefixed(mass_prefix, _mass_options(variant))
    options |= prefixed(schur_prefix, _schur_options(variant, degree))
    return options


def _mass_options(variant: str) -> Options:
    """Return the options of split 0, the mass block."""
    if variant == "diag":
        return {"ksp_type": "preonly", "pc_type": "jacobi"}
    if variant != "triangular":
        return {"ksp_type": "preonly", "pc_type": "bras"}

    # A fixed number of Chebyshev steps is as fast on good meshes, but many times slower on slivers.
    # Under strong anisotropy so rough a solve would be no inverse at all, and there the tolerance tightens itself.
    return {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 0.03, "ksp_bras_tighten": True, "ksp_max_it": 500}


def _schur_options(variant: str, degree: int) -> Options:
    """Return the options of split 1, the Schur complement."""
    options: Options = {"ksp_type": "preonly", "pc_type": "bras_schur", "pc_bras_schur_inverse": "diagonal"}
    if variant == "bras":
        options["pc_bras_schur_inverse"] = "bras"

    # "triangular" keeps the diagonal at degree 1, where BRAS makes the Schur complement denser but no better.
    if variant != "triangular" or degree == 1:
        return options | prefixed("schur_", gamg(aggressive=degree == 1))

    options["pc_bras_schur_inverse"] = "bras"
    # X and the V-cycle both underestimate S^-1. Doubling centres its spectrum on that of the mass block, 1.
    options |= {"ksp_type": "richardson", "ksp_richardson_scale": 2, "ksp_max_it": 1, "ksp_norm_type": "none"}
    return options | prefixed("schur_", _two_level_options())


def _two_level_options() -> Options:
    """Return the options of a two-level method: incomplete Cholesky, and GAMG on one constant in each cell."""
    smoother = ONE_SWEEP | {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": "icc"}
    # With one cycle on the constants the outer count grows by a third over 16 times the DOFs; two cost no more.
    two_cycles: Options = {"ksp_type": "richardson", "ksp_max_it": 2, "ksp_norm_type": "none"}
    coarse_solver = two_cycles | gamg(aggressive=False)
    return {"pc_type": "mg", **smoother, **prefixed("mg_coarse_", coarse_solver)}
