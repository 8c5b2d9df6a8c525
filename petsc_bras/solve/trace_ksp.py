"""The KSP of a reduced system, such as that of the traces, with the user's settings."""

import functools
from collections.abc import Callable

from petsc4py import PETSc

from ..core.inner import create_inner, destroy
from ..core.operators import conjugated
from ..precond.trace_coarse import coarse_defaults
from .selector import Selector

DEFAULT_TOLERANCE = 1e-8
GMRES_RESTART = 100
_DIRECT_TYPES = ("lu", "cholesky", "qr", "svd")


class SelectedPC:
    """Python context of the default PC, which applies whichever preconditioner the selector has chosen."""

    def __init__(self) -> None:
        self.selector: Selector | None = None
        #: Called before each application, so that the selector can review the iteration.
        self.before_apply: Callable[[], None] | None = None

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, *, adjoint: bool) -> None:
        assert self.selector is not None
        if self.before_apply is not None:
            self.before_apply()
        y.zeroEntries()
        self.selector.current.apply(x.array_r, y.array, adjoint=adjoint)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, adjoint=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        conjugated(functools.partial(self._apply, adjoint=True))(x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII or self.selector is None:
            return
        viewer.printfASCII(f"  {self.selector.describe()}\n")
        current = self.selector.current
        if not current.is_set_up:
            return
        if not current.is_direct:
            viewer.printfASCII(f"  {current.describe()}\n")
        inner = current.inner()
        if inner is not None:
            inner.view(viewer)


class TraceKSP:
    """PETSc's solvers for a reduced system. They last as long as their owner, whatever its operator. Collective."""

    def __init__(self, owner: PETSc.PC, prefix: str) -> None:
        self.ksp = PETSc.KSP().create(owner.comm)
        self.ksp.incrementTabLevel(1, owner)
        self.ksp.setOptionsPrefix((owner.getOptionsPrefix() or "") + prefix)
        self.ksp.setTolerances(rtol=DEFAULT_TOLERANCE)

        self.selected = SelectedPC()
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self.selected)
        self.coarse = create_inner(self.ksp.pc, "coarse_", "gamg")

        #: The options under our prefix that have been read, or None before the first reading.
        self.options: dict[str, str] | None = None
        self._own_type: str | None = None

    def has_options(self, *prefixes: str) -> bool:
        """Return whether the user has set an option under one of these prefixes, after ours."""
        return any(name.startswith(prefixes) for name in self.options or ())

    @property
    def is_fixed(self) -> bool:
        """Whether the user wants a fixed number of iterations, or a method that depends on one preconditioner."""
        if self.ksp.getType() in ("preonly", "richardson", "chebyshev"):
            return True
        return self.ksp.getNormType() == PETSc.KSP.NormType.NONE

    @property
    def may_switch(self) -> bool:
        """Whether the selector may switch. It may not if the user has tuned the two levels either."""
        return not self.is_fixed and not self.has_options("coarse_", "smoother_")

    @property
    def has_default_pc(self) -> bool:
        pc = self.ksp.getPC()
        return pc.getType() == "python" and pc.getPythonContext() is self.selected

    @property
    def has_direct_pc(self) -> bool:
        kind = self.ksp.pc.getType()
        if kind == "redundant":
            kind = PETSc.Options(self.ksp.getOptionsPrefix()).getString("redundant_pc_type", "lu")
        return kind in _DIRECT_TYPES

    def _choose_type(self, wanted: str) -> bool:
        """Choose a Krylov method, unless the user has chosen. Return whether the type has changed."""
        if self.ksp.getType() != self._own_type or wanted == self._own_type:
            return False
        if self._own_type is not None and "ksp_type" in PETSc.Options(self.ksp.getOptionsPrefix()):
            return False
        self.ksp.setType(wanted)
        self.ksp.setGMRESRestart(GMRES_RESTART)
        self._own_type = wanted
        return True

    def configure(self, options: dict[str, str], ksp_type: str) -> None:
        """Choose the Krylov method, and read the database if that or the `options` in it are new."""
        ksp = self.ksp
        has_new_type = self._choose_type(ksp_type)
        has_new_options = options != self.options
        if not has_new_type and not has_new_options:
            return
        self.options = options

        tolerances = ksp.getTolerances()
        ksp.setFromOptions()
        if not has_new_options:  # A new type must read its options, but that must not undo tolerances set in code.
            ksp.setTolerances(*tolerances)
        with coarse_defaults(self.coarse):
            self.coarse.setFromOptions()

        database = PETSc.Options(ksp.getOptionsPrefix())
        if "ksp_norm_type" in database or "ksp_pc_side" in database:
            return
        if ksp.getType() in ("cg", "gmres") and ksp.pc.getType() != "eisenstat":
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        else:
            ksp.setNormType(PETSc.KSP.NormType.DEFAULT)

    def destroy(self) -> None:
        destroy(self.coarse, self.ksp)
