"""The outcome of a solve, and equal true residuals. This needs only PETSc, so it serves Firedrake and DOLFINx."""

import math
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from petsc4py import PETSc

#: The label of our solver in most result files.
FAST = "BRAS fast"
#: A solver's parameters: PETSc's options without their dashes, and `mat_type`.
Options = dict[str, Any]
#: A solver that stops by another norm has its tolerance tuned, until its true residual is from this fraction of the
#: target to all of it. After TIGHTER_TRIES a smaller residual will do.
CALIBRATION_FLOOR = 0.3
CALIBRATION_TRIES = 6
TIGHTER_TRIES = 2
#: A true residual this many times the target is a failure, whatever the solver says.
RESIDUAL_SLACK = 10
#: A slow peer is stopped after this many times the best peer's time, as estimated from TRIAL_ITERATIONS.
GIVE_UP_FACTOR = 1.3
TRIAL_ITERATIONS = 8
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
#: What our solver's view says once it has a factor.
_FACTOR_IN_VIEW = re.compile(r"^\s*step: factor", re.MULTILINE)


@dataclass
class Run:
    """One solver's row of a result file. `setup_seconds` includes `assembly_seconds`."""

    solver: str
    iterations: int
    assembly_seconds: float = math.nan
    setup_seconds: float = math.nan
    solve_seconds: float = math.nan
    true_residual: float = math.nan
    converged: bool = False
    reason: str = ""
    options: Options = field(default_factory=dict)
    extra: dict[str, float] = field(default_factory=dict)
    #: Interleaved repeats, in seconds: of KSPSolve ("iteration"), and of "first" and "repeated" whole calls.
    samples: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, label: str, options: Options, ksp: PETSc.KSP, target: float) -> "Run":
        """Return the outcome of the last solve, without any times. `target` is the true residual that was wanted."""
        run = cls(
            solver=label,
            iterations=iterating(ksp).its,
            true_residual=true_residual(ksp),
            converged=ksp.is_converged,
            reason=reason_of(ksp),
            options=options,
        )
        if run.converged and not run.true_residual <= RESIDUAL_SLACK * target:
            run.converged = False
            run.reason = "TRUE_RESIDUAL_TOO_LARGE"
        return run


def reason_of(ksp: PETSc.KSP) -> str:
    """Return the name of the last solve's `KSPConvergedReason`."""
    return _REASONS.get(ksp.reason, str(ksp.reason))


def relative_residual(matrix: PETSc.Mat, x: PETSc.Vec, b: PETSc.Vec) -> float:
    """Return |A x - b| / |b|. Collective."""
    residual = b.duplicate()
    matrix.mult(x, residual)
    residual.axpy(-1, b)
    ratio = residual.norm() / b.norm()
    residual.destroy()
    return ratio


def true_residual(ksp: PETSc.KSP) -> float:
    """Return the residual of the last solve, relative to its right-hand side. Collective."""
    matrix, _ = ksp.getOperators()
    return relative_residual(matrix, ksp.getSolution(), ksp.getRhs())


def iterating(ksp: PETSc.KSP) -> PETSc.KSP:
    """Return the solver whose tolerance decides the residual: under a reduction alone, that of the reduced system."""
    if ksp.getType() == "preonly" and ksp.pc.getType() in ("python", "bras_hybridization", "bras_condensation"):
        context = ksp.pc.getPythonContext()
        for name in ("trace_ksp", "condensed_ksp"):
            if hasattr(context, name):
                return getattr(context, name)
    return ksp


def calibrate(ksp: PETSc.KSP, target: float, solve: Callable[[], object]) -> None:
    """Tune the tolerance of a solver that stops by another norm, until its true residual meets `target`. Collective.

    The solver must have solved already, and `solve` makes it do so again.
    """
    inner = iterating(ksp)
    stops_by_true_residual = inner == ksp and ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
    if inner.its <= 1 or stops_by_true_residual:
        return

    previous_iterations = None
    for attempt in range(CALIBRATION_TRIES):
        ratio = true_residual(ksp) / target
        if not inner.is_converged or not ratio > 0:
            return
        if ratio <= 1 and (ratio >= CALIBRATION_FLOOR or attempt >= TIGHTER_TRIES):
            return

        margin = 0.9
        if ratio > 1 and inner.its == previous_iterations:  # its last step went far below the tolerance in its own norm
            margin = 0.5
        previous_iterations = inner.its
        inner.setTolerances(rtol=min(margin * inner.rtol / ratio, 0.5))
        solve()


def set_up(ksp: PETSc.KSP) -> None:
    """Set a solver up, with the blocks that PETSc would leave to its first solve. Collective."""
    ksp.setUp()
    ksp.setUpOnBlocks()


def limit_iterations(ksp: PETSc.KSP, limit: float, solve: Callable[[], float]) -> None:
    """Lower the iteration limit to what can be done in well over `limit` seconds. `solve` returns its seconds."""
    given = ksp.max_it
    ksp.setTolerances(max_it=TRIAL_ITERATIONS)
    affordable = math.ceil(GIVE_UP_FACTOR * TRIAL_ITERATIONS * limit / solve())
    ksp.setTolerances(max_it=min(given, TRIAL_ITERATIONS + affordable))


def view_of(ksp: PETSc.KSP) -> str:
    """Return the text of a solver's view. Collective."""
    comm = ksp.comm.tompi4py()
    text = ""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "view.txt"
        viewer = PETSc.Viewer().createASCII(comm.bcast(str(path)), comm=ksp.comm)
        ksp.view(viewer)
        viewer.destroy()
        if comm.rank == 0:
            text = path.read_text()
    return comm.bcast(text)


def has_factorised(ksp: PETSc.KSP) -> bool:
    """Return whether our solver's view names a factor. Collective."""
    return _FACTOR_IN_VIEW.search(view_of(ksp)) is not None
