"""Make the ordinary options of a file win over a program's own settings, and change nothing else.

The options are in PETSc's database from its start. A solver that they name reads them again before its first solve, and
whenever the program has changed its settings. It does so from a database that holds nothing else.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..core.inner import imposed
from ..native.watch import Feature, empty_database, features_of, set_from_options
from .launcher.options_file import Entry
from .records import Settings, SolverRecord, kept_on, known_record

#: The default orderings of the PC types that factorise.
_ORDERINGS = {"lu": "nd", "cholesky": "nd", "ilu": "natural", "icc": "natural"}
#: The prefixes of inner solvers whose options our PC types read together with their own.
_INNER_PREFIXES = {
    "bras": "bras_",
    "bras_hybridization": "trace_",
    "bras_condensation": "condensed_",
    "bras_schur": "schur_",
    "lsamgdd": "lsamgdd_",
}


class Line(NamedTuple):
    """An option that a file gives to a solver."""

    #: Its whole name in the file, in lower case.
    name: str
    value: str | None


#: The options for one solver, by their names without its prefix.
Lines = dict[str, Line]


@dataclass
class _NonlinearRecord:
    """A SNES's settings just after the file was last imposed."""

    imposed_settings: tuple[object, ...] | None = None


def _factor_package(pc: PETSc.PC) -> str | None:
    if pc.getType() in _ORDERINGS:
        return pc.getFactorSolverType()
    return None


def _settings(ksp: PETSc.KSP) -> Settings:
    pc = ksp.getPC()
    rtol, *other_tolerances = ksp.getTolerances()
    features = features_of(ksp) & (Feature.OWN_TEST | Feature.LAGGED)
    others = (other_tolerances, ksp.getInitialGuessNonzero(), _factor_package(pc), features)
    return Settings(ksp.getType(), pc.getType(), rtol, others)


def _discard_factor(pc: PETSc.PC, lines: Lines) -> None:
    """Prepare for another factor package. PETSc has already made the old one's matrix, and chosen its ordering."""
    package = lines.get("pc_factor_mat_solver_type")
    old_package = _factor_package(pc)
    if package is None or old_package in (None, package.value):
        return
    operators = pc.getOperators()
    pc.reset()
    pc.setOperators(*operators)
    pc.setFactorOrdering(_ORDERINGS[pc.getType()])


class Imposer:
    """Imposes options on solvers, and keeps the names of those that were used in `used`."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._values = {entry.name.lower(): entry.value for entry in entries}
        self.used: set[str] = set()
        #: Holds a solver's options in the database while it is set up and solves.
        self._in_database = ExitStack()

    def lines_under(self, prefixes: Sequence[str]) -> Lines:
        """Return the options under any of some prefixes. Those of a later prefix win."""
        lines = {}
        for prefix in prefixes:
            for name, value in self._values.items():
                if name.startswith(prefix):
                    lines[name.removeprefix(prefix)] = Line(name, value)
        return lines

    def _note_used(self, prefix: str, lines: Lines) -> None:
        database = PETSc.Options()
        self.used.update(line.name for name, line in lines.items() if database.used(prefix + name))

    @contextmanager
    def in_database(self, prefix: str, lines: Lines) -> Iterator[None]:
        """Set options in the database for the duration of a block, and note which of them are read."""
        self._note_used(prefix, {name: line for name, line in lines.items() if line.name == prefix.lower() + name})
        with imposed(prefix, {name: line.value for name, line in lines.items()}):
            try:
                yield
            finally:
                self._note_used(prefix, lines)

    def _read_options(self, solver: Any, lines: Lines, *, with_pc: bool) -> None:
        with empty_database(), self.in_database(solver.getOptionsPrefix() or "", lines):
            set_from_options(solver, with_pc=with_pc)

    def impose(self, ksp: PETSc.KSP, record: SolverRecord, lines: Lines) -> None:
        """Impose options on a KSP that is about to be set up or to solve. Call `withdraw` afterwards. Collective."""
        has_changed = record.imposed_settings != _settings(ksp)
        if has_changed:
            self._note_own_type(ksp, record)
            self._set_linear_solver(ksp, lines)
        if has_changed or record.solves == 0:  # inner solvers may read their options as late as the first solve
            self._in_database.enter_context(self.in_database(ksp.getOptionsPrefix() or "", lines))
        record.imposed_settings = _settings(ksp)

    def withdraw(self) -> None:
        """Put the database back as it was before `impose`."""
        self._in_database.close()

    def _note_own_type(self, ksp: PETSc.KSP, record: SolverRecord) -> None:
        if record.imposed_settings is None:
            is_own = record.own_type is None
        else:
            is_own = record.imposed_settings.ksp_type != ksp.getType()
        if is_own:
            record.own_type = ksp.getType()

    def _set_linear_solver(self, ksp: PETSc.KSP, lines: Lines) -> None:
        pc = ksp.getPC()
        pc_starts = ("pc_", _INNER_PREFIXES.get(pc.getType(), "pc_"))
        names_pc = any(name.startswith(pc_starts) for name in lines)
        names_ksp = any(name.startswith("ksp_") for name in lines)
        if names_pc or names_ksp:
            _discard_factor(pc, lines)
            self._read_options(ksp, lines, with_pc=names_pc)

    def impose_nonlinear(self, snes: PETSc.SNES) -> None:
        """Impose the `snes_` options on a SNES that is about to solve. Collective."""
        if not any("snes_" in name for name in self._values):
            return
        prefixes: tuple[str, ...] = ((snes.getOptionsPrefix() or "").lower(),)
        linear_record = known_record(snes.getKSP())
        if linear_record is not None:
            prefixes += (linear_record.identity.label,)
        lines = {name: line for name, line in self.lines_under(prefixes).items() if name.startswith(("snes_", "npc_"))}

        record = kept_on(snes, _NonlinearRecord)
        if lines and record.imposed_settings != (snes.getType(), snes.getTolerances()):
            self._read_options(snes, lines, with_pc=False)
            record.imposed_settings = (snes.getType(), snes.getTolerances())

    def clear_database(self, names: Sequence[str]) -> None:
        """Note which of these options anything has read, and delete them so that PETSc does not report the others."""
        self.withdraw()
        self._note_used("", {name: Line(name, None) for name in names})
        for name in names:
            PETSc.Options().delValue(name)
