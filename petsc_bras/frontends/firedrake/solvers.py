"""Find the form behind a matrix that a Firedrake solver has handed to PETSc."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from petsc4py import PETSc

from ...core.elements import Elements
from ...core.errors import BrasError
from ...core.probe import is_operator
from ...native.kernels import Array, kernels
from .forms import elements_from_form
from .judging import expanded, is_zero


class _Candidate(NamedTuple):
    """A form that a matrix may have been assembled from."""

    form: Any
    bcs: tuple[Any, ...]
    form_compiler_parameters: dict[str, Any] | None
    #: The options prefix of the solver or split that has this form.
    prefix: str = ""

    def is_origin_of(self, elements: Elements | None) -> bool:
        """Return whether some element matrices were made from this very form and these very conditions."""
        if elements is None:
            return False
        return list(map(id, elements.inputs)) == list(map(id, (self.form, *self.bcs)))

    def elements(self, previous: Elements | None) -> Elements:
        """Return the form's element matrices. They are `previous` if that was made from it."""
        if previous is not None and self.is_origin_of(previous):
            return previous
        return elements_from_form(self.form, self.bcs, form_compiler_parameters=self.form_compiler_parameters)


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    """Return the element matrices of a matrix-free Firedrake operator, or of a Firedrake solver's matrix."""
    if "firedrake" not in sys.modules:
        return None
    candidates = _candidates(matrix, pc)
    if not candidates:
        return None
    if len(candidates) == 1:
        return candidates[0].elements(previous)

    # Compare each form with the matrix, starting with the one that matched last time.
    for candidate in sorted(candidates, key=lambda candidate: not candidate.is_origin_of(previous)):
        with contextlib.suppress(BrasError):  # another split's form need not suit BRAS
            elements = candidate.elements(previous)
            if is_operator(elements, matrix):
                return elements

    # The block has been altered, or its coefficients have changed since. Its prefix still tells which form is its own.
    prefix = pc.getOptionsPrefix() or ""

    def matched_length(candidate: _Candidate) -> int:
        return len(candidate.prefix) if prefix.startswith(candidate.prefix) else 0

    return max(candidates, key=matched_length).elements(previous)


def _candidates(matrix: PETSc.Mat, pc: PETSc.PC) -> list[_Candidate]:
    """Return the forms that a preconditioning matrix may come from, the likeliest first."""
    from firedrake.matrix import MatrixBase

    implicit = implicit_context(matrix)
    if implicit is not None:
        return [_Candidate(implicit.a, tuple(implicit.bcs), implicit.fc_params)]

    candidates = []
    for context in _innermost_contexts(pc):
        if context.Jp is None:
            form = context.J
            bcs = context.bcs_J
        else:
            form = context.Jp
            bcs = context.bcs_Jp
        prefix = context.options_prefix or ""

        # A LinearSolver has an assembled matrix in place of the form.
        if not isinstance(form, MatrixBase):
            candidates.append(_Candidate(form, tuple(bcs), context.fcp, prefix))
        elif form.a is not None:
            parameters = form.form_compiler_parameters or context.fcp
            candidates.append(_Candidate(form.a, tuple(form.bcs), parameters, prefix))
    return candidates


def _context_stack(pc: PETSc.PC) -> list[Any]:
    """Return the solver contexts that Firedrake has pushed on the PC's DM, the latest last."""
    dm = pc.getDM()
    if not dm:
        return []
    return dm.getAttr("__appctx__") or []


def _innermost_contexts(pc: PETSc.PC) -> list[Any]:
    """Return the contexts of the splits at the top of the stack, or else only the top context."""
    stack = _context_stack(pc)

    # Fields in the same space share one DM, so the contexts of all their splits are on the same stack.
    splits = []
    for context in reversed(stack):
        if "fieldsplit_" not in (context.options_prefix or ""):
            break
        splits.append(context)
    if splits:
        return splits
    return stack[-1:]


def is_declared_constant(pc: PETSc.PC) -> bool:
    """Return whether the PC serves a Firedrake solver with a constant Jacobian, and so can expect many solves."""
    stack = _context_stack(pc)
    if not stack:
        return False
    return bool(stack[-1]._problem._constant_jacobian)


def present_state(pc: PETSc.PC) -> Array | None:
    """Return a copy of the owned values that the solve will correct, if the PC serves a whole Firedrake solver."""
    stack = _context_stack(pc)
    if not stack:
        return None
    with stack[-1]._x.dat.vec_ro as state:
        if state.getSize() != pc.getOperators()[1].getSize()[0]:
            return None
        return state.array_r.copy()


def implicit_context(matrix: PETSc.Mat) -> Any:
    """Return the Python context of a matrix-free Firedrake operator, or None for any other matrix."""
    if "firedrake" not in sys.modules or matrix.getType() != PETSc.Mat.Type.PYTHON:
        return None
    from firedrake.matrix_free.operators import ImplicitMatrixContext

    context = matrix.getPythonContext()
    if isinstance(context, ImplicitMatrixContext):
        return context
    return None


def watch_form(matrix: PETSc.Mat) -> Callable[[], int] | None:
    """Return a function that gives a checksum of the inputs of a matrix-free Firedrake operator.

    The result is None unless the operator is nothing but a form, and so can change only through those inputs.
    """
    context = implicit_context(matrix)
    if context is None:
        return None
    import ufl
    from firedrake import DirichletBC
    from firedrake.matrix_free.operators import ImplicitMatrixContext
    from tsfc.ufl_utils import extract_firedrake_constants

    if is_zero(context.a):
        return lambda: 0

    has_custom_product = type(context) is not ImplicitMatrixContext or "mult" in vars(context)
    if has_custom_product or not isinstance(context.a, ufl.Form):
        return None
    form = expanded(context.a, context.fc_params)
    if form.base_form_operators() or not all(isinstance(bc, DirichletBC) for bc in context.bcs):
        return None

    coordinates = [mesh.coordinates for domain in ufl.domain.extract_domains(form) for mesh in domain.meshes]
    inputs = [*form.coefficients(), *extract_firedrake_constants(form), *coordinates]
    dats = [dat for function in inputs for dat in function.dat]
    return lambda: hash(tuple(kernels.checksum(dat.data_ro) for dat in dats))
