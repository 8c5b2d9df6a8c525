"""Our KSP for a program's system. It solves beside the program's own under `advise`, and in its place under `run`.

The substitute takes nothing from the program's KSP but the operator, the vectors and the DM. So the program's
preconditioning matrix, lagging and convergence test cannot affect it, and a trial does exactly what `run` does later.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..core.errors import underlying
from ..core.inner import Options, imposed
from ..core.matrices import copy_null_spaces
from ..native import plugin

# PETSc would import these during a solve, when a module of the program's may hide one of the standard library's.
from ..solvers import ksp_bras, pc_condensation, pc_hybridization  # noqa: F401
from . import handover
from .assumptions import has_pmat
from .deferred_assembly import Assembly
from .launcher.advice_file import METHODS
from .listener import interruption
from .memory import GarbageLimit
from .records import SolverRecord, attach_elements

_PREFIX = "petsc_bras_substitute_"
#: An entry of `warnings.filters` that ignores our own warnings.
_IGNORE_OURS: Any = ("ignore", re.compile("petsc-bras: "), RuntimeWarning, None, 0)
_garbage = GarbageLimit()


class System(NamedTuple):
    """One of the program's solves."""

    ksp: PETSc.KSP
    record: SolverRecord
    b: PETSc.Vec
    guess: PETSc.Vec | None
    is_transposed: bool
    #: If set, the substitute is matrix-free.
    assembly: Assembly | None

    @classmethod
    def of(cls, ksp: PETSc.KSP, record: SolverRecord, assembly: Assembly | None) -> "System":
        """Return the solve that a KSP is starting. The vectors are the program's own."""
        guess = ksp.getSolution() if ksp.getInitialGuessNonzero() else None
        return cls(ksp, record, ksp.getRhs(), guess, bool(plugin.is_transposed(ksp)), assembly)


class SubstituteError(Exception):
    """A substitute cannot solve a system. The message is a short reason."""


def options_for(method: str, tolerance: float) -> Options:
    """Return the options of a substitute."""
    return {"ksp_type": METHODS[method].ksp_type, "pc_type": method, METHODS[method].tolerance_option: tolerance}


def _short_reason(error: Exception) -> str:
    cause = underlying(error)
    if cause is None:
        return f"it failed with {error!r}"[:80]
    if cause.refusal is not None:
        return cause.refusal.value
    return str(cause).split(". ")[0].rstrip(".")


@contextmanager
def contained() -> Iterator[None]:
    """Keep our warnings and PETSc's tracebacks from the program, and turn any error into a SubstituteError."""
    # With warnings.catch_warnings(), Python would forget which of the program's warnings it has shown.
    filters: Any = warnings.filters
    filters.insert(0, _IGNORE_OURS)
    PETSc.Sys.pushErrorHandler("python")  # which prints nothing
    try:
        yield
    except SubstituteError:
        raise
    except Exception as error:
        interrupt = interruption(error)
        if interrupt is not None:
            raise interrupt from None
        raise SubstituteError(_short_reason(error)) from None
    finally:
        PETSc.Sys.popErrorHandler()
        filters.remove(_IGNORE_OURS)


def release(ksp: PETSc.KSP, record: SolverRecord, method: str) -> None:
    """Destroy the substitute of a program's KSP, if it has one. Collective."""
    is_own = record.substitutes.pop(method, None) is not handover.HANDED_ON
    handover.forget(ksp, record, method)
    substitute = ksp.query(_PREFIX + method)
    if substitute is not None:
        ksp.compose(_PREFIX + method, None)
        if is_own:
            substitute.reset()  # which frees its memory even while a handle is left
        substitute.destroy()


class Substitute:
    """A handle on the substitute for one solve, which is set up on return. Collective throughout.

    The KSP itself is composed on the program's. So it is kept from solve to solve, with its factor and its earlier
    solutions, and PETSc destroys the two together, unless it is handed on to the program's next KSP.
    """

    def __init__(self, system: System, options: Options) -> None:
        self._system = system
        self._method = options["pc_type"]
        #: The options that PETSc has read, if the substitute is new.
        self.used_options: list[str] = []

        purpose = self._purpose()
        self.is_taken_over = self._method not in system.record.substitutes and self._take_over()
        if self.is_taken_over:
            system.record.substitutes[self._method] = purpose

        self.is_new = system.record.substitutes.get(self._method) != purpose
        if self.is_new:
            self._create(options)
            system.record.substitutes[self._method] = purpose
        else:
            self.ksp = system.ksp.query(_PREFIX + self._method)
            self._set_up()

        tolerance = options.get(METHODS[self._method].tolerance_option)
        if tolerance is not None:
            self.iterating_ksp.setTolerances(rtol=float(tolerance))

    def _take_over(self) -> bool:
        """Take over the substitute of an earlier KSP with the same form, and return whether there was one."""
        system = self._system
        substitute = handover.take_over(system.ksp, system.record, system.assembly, self._method)
        if substitute is None:
            return False
        system.ksp.compose(_PREFIX + self._method, substitute)
        if system.assembly is not None:
            copy_null_spaces(system.ksp.getOperators()[0], substitute.getOperators()[0])
        _garbage.enforce(system.ksp.comm.tompi4py())
        return True

    def _create(self, options: Options) -> None:
        system = self._system
        release(system.ksp, system.record, self._method)
        _garbage.enforce(system.ksp.comm.tompi4py())
        self.ksp = PETSc.KSP().create(system.ksp.comm)
        system.ksp.compose(_PREFIX + self._method, self.ksp)

        second_handle = system.ksp.query(_PREFIX + self._method)
        handover.keep(system.ksp, system.record, system.assembly, self._method, second_handle)
        with imposed(_PREFIX, options):
            self._configure()
            self._set_up()
            self.used_options = [name for name in options if PETSc.Options().used(_PREFIX + name)]

    def _purpose(self) -> object:
        """Return what must stay the same for a substitute to be kept. It is the same on all ranks."""
        assembly = self._system.assembly
        if assembly is not None:
            return assembly.conditions
        return self._system.ksp.getOperators()[0].getOwnershipRanges().tolist()

    def _configure(self) -> None:
        system = self._system
        self.ksp.setOptionsPrefix(_PREFIX)
        self.ksp.setFromOptions()

        dm = system.ksp.getPC().getDM()
        if dm:  # Firedrake's forms are found through it
            self.ksp.getPC().setDM(dm)
        if system.assembly is not None:
            operator = system.assembly.matrix_free()
            copy_null_spaces(system.ksp.getOperators()[0], operator)
            self.ksp.setOperators(operator)

    def _set_up(self) -> None:
        """Call our contexts directly. An error inside KSPSetUp() would change how PETSc treats all later solves."""
        system = self._system
        if system.assembly is None:
            operator = system.ksp.getOperators()[0]
            if has_pmat(system.ksp):  # Firedrake would offer the preconditioning form
                attach_elements(operator)
            self.ksp.setOperators(operator, operator)

        pc = self.ksp.getPC()
        owner = self.ksp if self.ksp.getType() == "bras" else pc
        owner.getPythonContext().setUp(owner)
        if not self.is_new and pc.getOperators()[1].getType() == PETSc.Mat.Type.PYTHON:
            pc.getPythonContext().preSolve(pc)  # which notices new coefficients

    @property
    def iterating_ksp(self) -> PETSc.KSP:
        """The KSP that holds the tolerance."""
        if METHODS[self._method].inner_prefix:
            return self.ksp.getPC().getPythonContext().reduced_ksp
        return self.ksp

    def solve(self, b: PETSc.Vec, guess: PETSc.Vec | None) -> PETSc.Vec:
        """Return the solution, in a vector that the next solve overwrites. It may not have converged."""
        x = self.ksp.getSolution()
        if not x:
            x = b.duplicate()

        takes_guess = guess is not None and self.ksp.getType() != "preonly"
        self.ksp.setInitialGuessNonzero(takes_guess)
        if guess is not None and takes_guess:
            guess.copy(x)

        if self._system.is_transposed:
            self.ksp.solveTranspose(b, x)
        else:
            self.ksp.solve(b, x)
        return x
