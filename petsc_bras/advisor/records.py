"""What is known of a program's solvers and matrices. Each record is kept on its PETSc object, and is freed with it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from petsc4py import PETSc

from ..core.elements import Elements
from ..frontends import attached
from ..native.carriers import carried, carry
from .deferred_assembly import DeferredAssembly
from .identity import ExactForm, FormKind, Identity, Site

Record = TypeVar("Record")
_KEY = "petsc_bras_record"


class Settings(NamedTuple):
    """The settings of a KSP in which `run` notices a change by the program."""

    ksp_type: str | None
    pc_type: str | None
    rtol: float
    others: object


@dataclass
class SolverRecord:
    """The record of one of the program's KSPs."""

    identity: Identity
    #: Whether Firedrake has made it, and so tells our types of its form.
    knows_form: bool = False
    #: Set if its matrix need not be assembled for a substitute.
    assembly: DeferredAssembly | None = None
    #: The KSP type that the program itself has asked for, once that is known.
    own_type: str | None = None
    solves: int = 0

    #: A digest of the options of its inner solvers, once that has been needed.
    inner_digest: str | None = None
    #: For each method, what its substitute was built for.
    substitutes: dict[str, object] = field(default_factory=dict)
    #: Under `run`: whether its advice has been given up for good.
    is_advice_dropped: bool = False
    #: Under `run`: its settings just after the options file was last imposed.
    imposed_settings: Settings | None = None
    #: Under `run`, for advice without assumptions: the tolerance that the program has last asked for.
    own_tolerance: float = 1.0
    #: Under `advise`: the time of the set-ups that the program has asked for since the last solve.
    set_up_seconds: float = 0.0


@dataclass
class MatrixSource:
    """The form and the conditions that a matrix was last assembled from."""

    inputs: tuple[object, ...]
    kind: Callable[[], FormKind]
    exact_form: Callable[[], ExactForm]
    elements: Callable[[], Elements]
    is_attached: bool = False


@dataclass
class MatrixRecord:
    """The record of one of the program's matrices. The times are those since the last solve with it."""

    source: MatrixSource | None = None
    allocation_seconds: float = 0.0
    assembly_seconds: float = 0.0


@dataclass
class _SolverSlot:
    """A KSP's record can be made only once the KSP has a matrix. Until then, this holds the line that made it."""

    site: Site | None = None
    record: SolverRecord | None = None


def kept_on(target: PETSc.Object, create: Callable[[], Record]) -> Record:
    """Return the record that is kept on an object, and create it if there is none.

    It is not one of the object's attributes, as petsc4py drops those when any handle is collected as part of a cycle.
    """
    record = carried(target.query(_KEY))
    if record is None:
        record = create()
        carry(target, _KEY, record)
    return record


def matrix_record(matrix: PETSc.Mat) -> MatrixRecord:
    """Return a matrix's record."""
    return kept_on(matrix, MatrixRecord)


def note_site(ksp: PETSc.KSP) -> None:
    """Record the line that is running as the one that made a KSP, unless that is known."""
    slot = kept_on(ksp, _SolverSlot)
    if slot.site is None:
        slot.site = Site.of_caller()


def note_solver(ksp: PETSc.KSP, record: SolverRecord) -> None:
    """Set the record of a KSP that a library has made."""
    kept_on(ksp, _SolverSlot).record = record


def known_record(ksp: PETSc.KSP) -> SolverRecord | None:
    """Return a KSP's record, if it has one yet."""
    return kept_on(ksp, _SolverSlot).record


def solver_record(ksp: PETSc.KSP) -> SolverRecord:
    """Return the record of a KSP that has its operators, and let our types find its element matrices. Collective."""
    slot = kept_on(ksp, _SolverSlot)
    if slot.record is not None and slot.record.knows_form:
        return slot.record

    matrix = ksp.getOperators()[1]
    attach_elements(matrix)
    if slot.record is None:
        source = matrix_record(matrix).source
        kind = FormKind() if source is None else source.kind()
        slot.record = SolverRecord(Identity(ksp.getOptionsPrefix() or "", slot.site or Site.of_caller(), kind))
    return slot.record


def attach_elements(matrix: PETSc.Mat) -> None:
    """Attach the element matrices of a matrix's source, unless it has some. They are made only if a solver asks."""
    source = matrix_record(matrix).source
    if source is not None and matrix.query(attached.KEY) is None:
        _attach(matrix, source)


def source_in_use(matrix: PETSc.Mat) -> MatrixSource | None:
    """Return a matrix's source, unless the program has attached element matrices of its own."""
    source = matrix_record(matrix).source
    if source is not None and (source.is_attached or matrix.query(attached.KEY) is None):
        return source
    return None


def replace_elements(matrix: PETSc.Mat, elements: Callable[[], Elements]) -> None:
    """Attach the element matrices of an earlier form that equals a matrix's source."""
    source = source_in_use(matrix)
    if source is not None and source.elements is not elements:
        source.elements = elements
        _attach(matrix, source)


def _attach(matrix: PETSc.Mat, source: MatrixSource) -> None:
    attached.attach_later(matrix, source.elements)
    source.is_attached = True


def note_source(matrix: PETSc.Mat, source: MatrixSource) -> None:
    """Record what a matrix has just been assembled from."""
    record = matrix_record(matrix)
    previous = record.source
    if previous is not None and list(map(id, previous.inputs)) == list(map(id, source.inputs)):
        return
    record.source = source
    if previous is not None and previous.is_attached:
        _attach(matrix, source)
