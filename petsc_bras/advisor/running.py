"""`petsc-bras run`: follow the advice in an options file, and impose its other options."""

import sys
from contextlib import AbstractContextManager
from typing import Any

from petsc4py import PETSc

from ..core.inner import Options
from ..native.watch import Event, Feature, adopt_result, features_of
from . import assumptions, old_advice
from .deferred_assembly import Assembly, DeferredAssembly
from .identity import Identity
from .imposing import Imposer, Line, Lines
from .launcher.advice_file import METHODS, SOLVER_OPTIONS, Advice, Contents
from .listener import Listener, printable
from .records import SolverRecord, solver_record
from .substitute import Substitute, SubstituteError, System, contained, release

#: PETSc reads the options that start so only as it ends.
_READ_LAST = ("citations", "options_", "memory_view", "log_view", "get_total_flops", "objects_dump", "malloc_")


def _is_matrix_free(advice: Advice | None) -> bool:
    return advice is not None and advice.options.get("mat_type") == "matfree"


def _substitute_options(lines: Lines) -> Options:
    return {name: line.value for name, line in lines.items() if name.startswith(SOLVER_OPTIONS)}


def _lines_of(advice: Advice) -> Lines:
    return {name: Line(advice.prefix + name, value) for name, value in advice.options.items()}


def _would_solve_another_system(ksp: PETSc.KSP, record: SolverRecord, lines: Lines) -> bool:
    """Return whether a file has replaced a Krylov method by one of our types under preonly, where that is not enough.

    Preonly solves with the preconditioning matrix, or with an earlier matrix if the PC is reused. It takes no guess.
    """
    if "pc_type" not in lines or "ksp_reuse_preconditioner" in lines:
        return False
    method = METHODS.get(str(lines["pc_type"].value))
    if method is None or method.ksp_type != "preonly":
        return False
    if not assumptions.is_preonly(ksp) or record.own_type in ("preonly", "none"):
        return False
    return assumptions.has_pmat(ksp) or Feature.LAGGED in features_of(ksp) or ksp.getInitialGuessNonzero()


class Runner(Listener):
    """The listener of `petsc-bras run`."""

    def __init__(self, contents: Contents, file_name: str) -> None:
        super().__init__()
        self._contents = contents
        self._file_name = file_name
        self._imposer = Imposer(contents.ordinary)
        #: The solvers for which a return to the program's own has been reported.
        self._reported: set[Identity] = set()

    def _advice_for(self, identity: Identity) -> Advice | None:
        for prefix in reversed(identity.prefixes):
            if prefix in self._contents.advice:
                return self._contents.advice[prefix]
        return None

    def deferred_assembly(self, identity: Identity) -> DeferredAssembly | None:
        if not _is_matrix_free(self._advice_for(identity)):
            return None
        return DeferredAssembly(may_skip=True, on_exposure=lambda: None)

    def options_for(self, identity: Identity) -> dict[str, str | None]:
        return {name: line.value for name, line in self._imposer.lines_under(identity.prefixes).items()}

    def constructing(self, identity: Identity, prefix: str) -> AbstractContextManager[object]:
        return self._imposer.in_database(prefix, self._imposer.lines_under(identity.prefixes))

    def note_used(self, identity: Identity, name: str) -> None:
        line = self._imposer.lines_under(identity.prefixes).get(name)
        if line is not None:
            self._imposer.used.add(line.name)

    def notify(self, event: int, solver: Any) -> None:
        self._imposer.withdraw()
        if event == Event.BEFORE_NONLINEAR_SOLVE:
            self._imposer.impose_nonlinear(solver)
        elif event == Event.BEFORE_SET_UP:
            record = solver_record(solver)
            self._complete_assembly(record)
            self._impose(solver, record)
        elif event == Event.BEFORE_SOLVE:
            self._before_solve(solver, solver_record(solver))
        elif event == Event.AFTER_SOLVE:
            solver_record(solver).solves += 1

    def _before_solve(self, ksp: PETSc.KSP, record: SolverRecord) -> None:
        """Have a substitute make this solve, or else get the program's KSP ready for it."""
        imposed_lines = self._impose(ksp, record)
        assembly = None
        if record.assembly is not None:
            assembly = record.assembly.take(ksp)
        if assembly is None:
            self._complete_assembly(record)

        lines = self._substitute_lines(ksp, record, imposed_lines, assembly)
        if lines is None or not self._substitute(System.of(ksp, record, assembly), lines):
            self._complete_assembly(record)

    def _complete_assembly(self, record: SolverRecord) -> None:
        if record.assembly is not None:
            record.assembly.complete()

    def _impose(self, ksp: PETSc.KSP, record: SolverRecord) -> Lines:
        """Impose the solver's ordinary options, and advice that has no recorded assumptions. Return all of those."""
        lines = self._imposer.lines_under(record.identity.prefixes)
        advice = self._advice_for(record.identity)
        if advice is not None and advice.assumptions is None:
            lines = self._old_advice(ksp, record, advice) | lines
        if lines:
            self._imposer.impose(ksp, record, lines)
        return lines

    def _old_advice(self, ksp: PETSc.KSP, record: SolverRecord, advice: Advice) -> Lines:
        """Return the lines of release cade211's advice that may be imposed on a KSP."""
        lines = _lines_of(advice)
        reason = old_advice.obstacle(ksp, record)
        if reason is not None:
            record.is_advice_dropped = True
            self._report_own_solver(ksp, record, reason)
        if record.is_advice_dropped:
            self._note_matched(lines)
            return {}
        return old_advice.with_own_tolerance(lines, ksp, record)

    def _note_matched(self, lines: Lines) -> None:
        self._imposer.used.update(line.name for line in lines.values())

    def _substitute_lines(
        self, ksp: PETSc.KSP, record: SolverRecord, imposed_lines: Lines, assembly: Assembly | None
    ) -> Lines | None:
        """Return the options of the substitute that is to make this solve, if one is."""
        advice = self._advice_for(record.identity)
        if advice is not None and _is_matrix_free(advice):
            self._imposer.used.add(advice.prefix + "mat_type")
        if record.is_advice_dropped:
            return None

        if advice is None or advice.assumptions is None:
            if assembly is not None or _would_solve_another_system(ksp, record, imposed_lines):
                return imposed_lines
            return None

        lines = _lines_of(advice)
        reason = assumptions.violation(advice.assumptions, ksp, record)
        if reason is not None:
            self._note_matched(lines)
            self._report_own_solver(ksp, record, reason)
            return None
        return lines

    def _substitute(self, system: System, lines: Lines) -> bool:
        """Solve with a substitute, and return whether it has succeeded. One that fails is not used again."""
        options = _substitute_options(lines)
        try:
            with contained():
                substitute = Substitute(system, options)
                self._imposer.used.update(lines[name].name for name in substitute.used_options)
                substitute.solve(system.b, system.guess)
            if not substitute.ksp.is_converged:
                raise SubstituteError("it did not converge")
        except SubstituteError as error:
            release(system.ksp, system.record, options["pc_type"])
            system.record.is_advice_dropped = True
            self._note_matched(lines)
            self._report_own_solver(system.ksp, system.record, f"{options['pc_type']}: {error}")
            return False
        adopt_result(system.ksp, substitute.ksp)
        return True

    def _report_own_solver(self, ksp: PETSc.KSP, record: SolverRecord, reason: str) -> None:
        identity = record.identity
        if identity in self._reported or ksp.comm.rank != 0:
            return
        self._reported.add(identity)
        solver = f"{identity.prefix or identity.label} ({identity.site.file}:{identity.site.line})"
        _say(f"the program's own solver is used where the advice for {solver} does not hold: {reason}.")

    def finish(self, error: BaseException | None) -> BaseException | None:
        if not PETSc.Sys.isFinalized():
            names = [entry.name.lower() for entry in self._contents.ordinary]
            self._imposer.clear_database([name for name in names if not name.startswith(_READ_LAST)])
        return super().finish(error)

    def report(self, error: BaseException | None) -> BaseException | None:
        """List the lines that nothing has read, unless the program has failed before it could."""
        if error is not None and not isinstance(error, SystemExit):
            return error
        for entry in self._contents.entries:
            name = entry.name.lower()
            if name not in self._imposer.used and not name.startswith(_READ_LAST):
                option = f"-{entry.name} {entry.value or ''}".strip()
                _say(f"{self._file_name}, line {entry.line}, matched no solver: {option}")
        return error


def _say(message: str) -> None:
    print(printable(f"petsc-bras run: {message}"), file=sys.stderr, flush=True)
