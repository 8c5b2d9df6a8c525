"""Skip the assembly of a matrix that only a substitute would use, in such a way that it can be made up for later.

This is what `mat_type matfree` means in advice. The program's matrix keeps its type, and the substitute has a
matrix-free operator of its own. Assembly is skipped only while the program has never asked its solver object for the
matrix or for a PETSc solver, since until then no code of the program's can read the matrix.
"""

import sys
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..native import plugin
from ..native.kernels import Array
from ..native.watch import Feature, features_of
from ..solvers.matrix_changes import leaves_of
from .identity import ExactForm

#: The attribute of a library's solver object that holds its DeferredAssembly.
ATTRIBUTE = "_petsc_bras_assembly"


class Assembly(NamedTuple):
    """One assembly that a library is about to make."""

    matrix: PETSc.Mat
    assemble: Callable[[], object]
    #: Returns writable views of all that the form reads: coefficients, constants and coordinates. Collective.
    inputs: Callable[[], list[Array]]
    #: Returns a new matrix-free operator that equals the matrix. Collective.
    matrix_free: Callable[[], PETSc.Mat]
    #: The Dirichlet conditions. Other conditions need another operator.
    conditions: tuple[object, ...]
    exact_form: Callable[[], ExactForm]


class DeferredAssembly:
    """Decides, for one solver, whether its matrix is assembled before each solve.

    Parameters
    ----------
    may_skip
        Whether the advice asks to skip assembly. Otherwise this only finds out whether it could be skipped.
    on_exposure
        Called when it turns out that something may read the matrix.
    """

    def __init__(self, *, may_skip: bool, on_exposure: Callable[[], None]) -> None:
        self._may_skip = may_skip
        self._on_exposure = on_exposure
        self._is_exposed = False
        #: The assembly for the solve that is about to start, if a matrix-free operator can stand in for it.
        self._current: Assembly | None = None
        #: The last assembly if it was skipped, with the values that its inputs had.
        self._skipped: tuple[Assembly, list[Array]] | None = None

    def skips(self, assembly: Assembly) -> bool:
        """Return whether the library is to skip an assembly, which is followed at once by a solve. Collective."""
        if plugin.any_bits(assembly.matrix, self._is_exposed):
            self._stop_skipping()
            self.complete()
            return False

        self._current = assembly
        if self._may_skip:
            self._skipped = (assembly, [values.copy() for values in assembly.inputs()])
        return self._may_skip

    def take(self, ksp: PETSc.KSP) -> Assembly | None:
        """At the start of a solve: return its assembly, if a matrix-free operator can stand in for the matrix.

        That is not so if the matrix is from an earlier solve, as with a lagged Jacobian.
        """
        assembly = self._current
        self._current = None
        if assembly is None or Feature.READS_MATRIX in features_of(ksp):
            self._stop_skipping()
            return None
        return assembly

    def complete(self) -> None:
        """Make the last assembly if it was skipped, with the values that its inputs had then. Collective."""
        if self._skipped is None:
            return
        assembly, old_values = self._skipped
        self._skipped = None
        if self._is_exposed and assembly.matrix.comm.size > 1:
            # This ends the insertion that _forbid_reading() has begun on some ranks, and keeps the preallocation.
            assembly.matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)

        inputs = assembly.inputs()
        new_values = [values.copy() for values in inputs]
        _assign(inputs, old_values)
        try:
            assembly.assemble()
        finally:
            _assign(inputs, new_values)

    def expose(self) -> None:
        """Note that the program may read the matrix from now on. This need not be called on all ranks."""
        was_exposed = self._is_exposed
        self._stop_skipping()
        if self._skipped is None or was_exposed:
            return

        matrix = self._skipped[0].matrix
        if matrix.comm.size == 1:
            self.complete()
        else:
            _forbid_reading(matrix)

    def _stop_skipping(self) -> None:
        self._is_exposed = True
        self._on_exposure()


def _assign(targets: list[Array], sources: list[Array]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target[...] = source


def _forbid_reading(matrix: PETSc.Mat) -> None:
    """Mark a matrix as unassembled on this rank. To assemble it here could hang, as other ranks may not come."""
    for block in leaves_of(matrix):
        if block.getType() != PETSc.Mat.Type.PYTHON:
            block.setValue(-1, -1, 0, addv=PETSc.InsertMode.ADD_VALUES)  # PETSc ignores the entry itself
    if matrix.comm.rank == 0:
        print(
            "petsc-bras run: the program has asked for a solver whose matrix was left unassembled. The next solve "
            "assembles it. If PETSc refuses the matrix before that, delete the advice's mat_type line.",
            file=sys.stderr,
            flush=True,
        )


def watch_attribute(owner: type, name: str, trusted_modules: Collection[str]) -> None:
    """Expose the matrix of a library's solver object when code outside some modules reads one of its attributes."""
    own = vars(owner).get(name)

    def get(self: Any) -> Any:
        assembly = vars(self).get(ATTRIBUTE)
        if assembly is not None and sys._getframe(1).f_globals.get("__name__") not in trusted_modules:
            assembly.expose()
        if own is not None:
            return own.__get__(self)
        if name not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return vars(self)[name]

    def set_value(self: Any, value: Any) -> None:
        if own is None:
            vars(self)[name] = value
        else:
            own.__set__(self, value)

    def delete(self: Any) -> None:
        del vars(self)[name]

    setattr(owner, name, property(get, set_value, delete))
