"""Whether a substitute may make a solve in place of the program's own solver, as far as the settings show."""

import zlib

from petsc4py import PETSc

from ..core.inner import options_under
from ..native.watch import Feature, features_of
from .launcher.advice_file import Assumptions
from .records import SolverRecord

DIRECT_PCS = ("lu", "cholesky", "qr", "svd")
#: Under preonly these are a lumped matrix or a sweep, even if they happen to solve for some loads.
_APPROXIMATE_PCS = ("none", "jacobi", "pbjacobi", "vpbjacobi", "sor", "kaczmarz", "mat", "bras")
#: These stop at a trust region's boundary, or solve a least-squares problem.
_OPTIMISING_KSPS = ("nash", "stcg", "gltr", "qcg", "lsqr", "cgls")
#: What stands for the `rtol` and `max_it` of preonly, which has none.
_NO_RTOL = 1.0
_NO_MAX_IT = 10000

FIXED_STEPS = "it takes a fixed number of steps"
NO_SOLVER = "it does not solve its system"
_FEATURES = {
    Feature.CALLBACKS: "functions run before or after its solves",
    Feature.SPECTRUM: "it estimates eigenvalues",
    Feature.TRANSFORMED: "it transforms its system",
    Feature.FROM_DM: "its matrix comes from a DM",
}


def is_preonly(ksp: PETSc.KSP) -> bool:
    """Return whether a KSP only applies its preconditioner."""
    return ksp.getType() in ("preonly", "none")


def has_pmat(ksp: PETSc.KSP) -> bool:
    """Return whether a KSP has a preconditioning matrix other than its operator."""
    operator, pmat = ksp.getOperators()
    return operator != pmat


def obstacle(ksp: PETSc.KSP) -> str | None:
    """Return why an accurate solution of A x = b could not stand in for a KSP's next solve, if there is a reason."""
    features = features_of(ksp)
    for feature, reason in _FEATURES.items():
        if feature in features:
            return reason

    pc_type = ksp.getPC().getType()
    if pc_type == "eisenstat":
        return _FEATURES[Feature.TRANSFORMED]
    if is_preonly(ksp):
        if pc_type in _APPROXIMATE_PCS:
            return NO_SOLVER
        if has_pmat(ksp):
            return "it solves with its preconditioning matrix"
        if Feature.LAGGED in features:
            return "it solves with an earlier matrix"
        return None

    if Feature.STEP_LIMIT in features:
        return FIXED_STEPS
    if Feature.OWN_TEST in features or ksp.getType() in _OPTIMISING_KSPS:
        return "it has a convergence test of its own"
    if ksp.getInitialGuessNonzero() and ksp.getOperators()[0].getNullSpace():
        return "its guess selects one of many solutions"
    return None


def _inner_digest(ksp: PETSc.KSP) -> str:
    """Return a digest of the types and tolerances that the options database holds for a KSP's inner solvers."""
    options = options_under(ksp.getOptionsPrefix() or "")
    endings = ("pc_type", "ksp_type", "python_type", "ksp_rtol", "ksp_atol", "ksp_max_it")
    settings = sorted((name.lower(), value) for name, value in options.items() if name.lower().endswith(endings))
    return f"{zlib.crc32(ascii(settings).encode()) % 16**4:04x}"


def _solver_name(ksp: PETSc.KSP, record: SolverRecord) -> str:
    """Return a name such as "cg/jacobi". Under preonly the inner solvers decide the accuracy, so it covers those."""
    pc_type = ksp.getPC().getType() or "default"
    name = f"{ksp.getType()}/{pc_type}".lower()
    if not is_preonly(ksp) or pc_type in DIRECT_PCS:
        return name
    if record.inner_digest is None:
        record.inner_digest = _inner_digest(ksp)
    return f"{name}/{record.inner_digest}"


def settings_of(ksp: PETSc.KSP, record: SolverRecord) -> Assumptions:
    """Return the assumptions that hold for a KSP's next solve and no others."""
    rtol, _, _, max_it = ksp.getTolerances()
    if is_preonly(ksp):
        rtol = _NO_RTOL
        max_it = _NO_MAX_IT
    size = ksp.getOperators()[0].getSize()[0]
    solvers = frozenset([_solver_name(ksp, record)])
    return Assumptions(record.identity.digest, solvers, rtol, max_it, size, size, has_pmat(ksp))


def violation(assumed: Assumptions, ksp: PETSc.KSP, record: SolverRecord) -> str | None:
    """Return why advice does not hold for a KSP's next solve, if it does not. This does not communicate."""
    now = settings_of(ksp, record)
    if now.form != assumed.form:
        return "its form or its file is not the one that was tried"
    if not now.solvers <= assumed.solvers:
        return f"it is {min(now.solvers)}, which was not tried"
    if now.rtol < assumed.rtol:
        return f"it asks for ksp_rtol {now.rtol:g}, below the {assumed.rtol:g} that was tried"
    if now.max_it < assumed.max_it:
        return f"it has ksp_max_it {now.max_it}, below the {assumed.max_it} that was tried"
    if not assumed.min_size <= now.min_size <= assumed.max_size:
        return f"it has {now.min_size} DOFs, a size that was not tried"
    if now.has_pmat and not assumed.has_pmat:
        return "it has a preconditioning matrix, which was not tried"
    return obstacle(ksp)
