"""What is known of a program's solvers and matrices. It is kept on the PETSc objects themselves."""

import re
import sys
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..core.elements import Elements
from ..frontends import attached
from ..native.carriers import carried, carry
from .stopwatch import Stopwatch

#: A solver counts as made by the innermost code that is not theirs.
_LIBRARIES = {
    *("firedrake", "pyadjoint", "pyop2", "petsctools", "dolfinx", "dolfinx_mpc", "petsc4py"),
    *("petsc_bras", "petsc_bras_launcher", "functools", "contextlib", "decorator"),
}


class Site(NamedTuple):
    file: str
    line: int

    @classmethod
    def of_caller(cls) -> "Site":
        frame = sys._getframe()
        while frame.f_back is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
            frame = frame.f_back
        return cls(PurePath(frame.f_code.co_filename).name, frame.f_lineno)


class Kind(NamedTuple):
    """Of a form. It is the same on any mesh, and with any coefficients."""

    #: For people to read, and then whatever else tells forms apart.
    space: str = ""
    details: str = ""


def space_name(fields: Iterable[Any], name: Callable[[Any], str]) -> str:
    """The program must go on even if it has an element that `name` cannot describe."""
    names = []
    for field in fields:
        try:
            names.append(name(field))
        except Exception:
            names.append("?")
    return " x ".join(names)


class Identity(NamedTuple):
    """Solvers that agree in this count as one, in this run and in the next."""

    #: The program's own. It is None if the library has merely numbered the solver.
    prefix: str | None
    site: Site
    kind: Kind

    @property
    def label(self) -> str:
        """A prefix that `petsc-bras run` gives the solver besides its own."""
        stem = re.sub("[^a-z0-9]+", "_", PurePath(self.site.file).stem.lower())[:40].strip("_")
        digest = zlib.crc32(ascii((self.prefix, self.site.file, *self.kind)).encode()) % 16**4
        return f"{stem if stem[:1].isalpha() else 'at_' + stem}_{self.site.line}_{digest:04x}_"


@dataclass
class Origin:
    """Of one KSP."""

    identity: Identity
    #: Makes the operator that it would have under `mat_type matfree`, if that would change nothing else.
    unassembled: Callable[[], PETSc.Mat] | None = None
    #: Whether the library has made it, and so tells our types of its form.
    knows_form: bool = False
    solves: int = 0
    #: Its settings once the options file has been imposed.
    settings: object = None


@dataclass
class Assembly:
    """Of one matrix: what it was last assembled from."""

    inputs: tuple[object, ...]
    kind: Callable[[], Kind]
    elements: Callable[[], Elements]
    is_attached: bool = False


def derivatives_in(form: Any) -> list[str]:
    """The kinds of integral and of derivative in a UFL form."""
    import ufl
    from ufl.corealg.traversal import unique_pre_traversal

    integrals = form.integrals() if isinstance(form, ufl.Form) else ()
    nodes = (node for integral in integrals for node in unique_pre_traversal(integral.integrand()))
    names = {type(node).__name__ for node in nodes if isinstance(node, ufl.classes.CompoundDerivative)}
    return sorted(names | {integral.integral_type() for integral in integrals})


@dataclass
class _Notes:
    """The first two are of a KSP, and the others of a matrix."""

    site: Site | None = None
    origin: Origin | None = None
    assembly: Assembly | None = None
    seconds: float = 0.0


def _notes(target: PETSc.Object) -> _Notes:
    """petsc4py drops an object's own attributes when any Python object for it is collected as part of a cycle."""
    if (notes := carried(target.query("petsc_bras_notes"))) is None:
        carry(target, "petsc_bras_notes", notes := _Notes())
    return notes


def note_site(ksp: PETSc.KSP) -> None:
    notes = _notes(ksp)
    notes.site = notes.site or Site.of_caller()


def note_origin(ksp: PETSc.KSP, origin: Origin) -> None:
    _notes(ksp).origin = origin


def _attach(matrix: PETSc.Mat, assembly: Assembly) -> None:
    attached.attach_later(matrix, assembly.elements)
    assembly.is_attached = True


def origin_of(ksp: PETSc.KSP) -> Origin:
    """One that the program has made itself is given the elements of its matrix. Collective."""
    notes = _notes(ksp)
    if notes.origin is not None and notes.origin.knows_form:
        return notes.origin
    assembly = _notes(matrix := ksp.getOperators()[1]).assembly
    if assembly is not None and matrix.query(attached.KEY) is None:
        _attach(matrix, assembly)
    if notes.origin is None:
        kind = Kind() if assembly is None else assembly.kind()
        notes.origin = Origin(Identity(ksp.getOptionsPrefix() or "", notes.site or Site.of_caller(), kind))
    return notes.origin


def note_assembly(matrix: PETSc.Mat, assembly: Assembly) -> None:
    known = (notes := _notes(matrix)).assembly
    if known is None or [*map(id, known.inputs)] != [*map(id, assembly.inputs)]:
        notes.assembly = assembly
        if known is not None and known.is_attached:
            _attach(matrix, assembly)


def charge(matrix: PETSc.Mat, watch: Stopwatch) -> None:
    """For the work of making it."""
    _notes(matrix).seconds += watch.usual_seconds


def collect_charges(*matrices: PETSc.Mat) -> float:
    """Since they were last collected."""
    total = 0.0
    for notes in map(_notes, matrices):
        total, notes.seconds = total + notes.seconds, 0.0
    return total
