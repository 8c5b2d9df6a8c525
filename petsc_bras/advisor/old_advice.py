"""Guards for the advice of release cade211, which records no assumptions and is imposed on the program's own KSP."""

import contextlib

from petsc4py import PETSc

from . import assumptions
from .imposing import Lines
from .launcher.advice_file import METHODS
from .records import SolverRecord

#: The loosest tolerance that may replace a direct solver.
DIRECT_TOLERANCE = 1e-12


def _has_own_types(ksp: PETSc.KSP, record: SolverRecord) -> bool:
    """Return whether nothing has been imposed on a KSP since the program last chose its types."""
    imposed = record.imposed_settings
    return imposed is None or imposed.ksp_type != ksp.getType() or imposed.pc_type != ksp.getPC().getType()


def obstacle(ksp: PETSc.KSP, record: SolverRecord) -> str | None:
    """Return why the advice must not replace the program's solver, if there is a reason."""
    if _has_own_types(ksp, record):
        return assumptions.obstacle(ksp)
    return None


def _note_own_tolerance(ksp: PETSc.KSP, record: SolverRecord) -> None:
    """Keep `record.own_tolerance` up to date. The KSP's own setting is overwritten when the advice is imposed."""
    imposed = record.imposed_settings
    if imposed is not None and imposed.rtol != ksp.rtol:
        record.own_tolerance = ksp.rtol
    if not _has_own_types(ksp, record):
        return

    if imposed is None and not assumptions.is_preonly(ksp):
        record.own_tolerance = ksp.rtol
    if ksp.getPC().getType() in assumptions.DIRECT_PCS and not assumptions.has_pmat(ksp):
        record.own_tolerance = min(record.own_tolerance, DIRECT_TOLERANCE)


def with_own_tolerance(lines: Lines, ksp: PETSc.KSP, record: SolverRecord) -> Lines:
    """Return the advice, with a tighter tolerance if the program asks for one."""
    _note_own_tolerance(ksp, record)
    name = METHODS[str(lines["pc_type"].value)].tolerance_option
    if name not in lines:
        return lines

    with contextlib.suppress(ValueError):  # PETSc reports a value that is not a number
        if record.own_tolerance < float(lines[name].value or ""):
            return lines | {name: lines[name]._replace(value=repr(record.own_tolerance / 2))}
    return lines
