"""Find the form behind a matrix that a Firedrake solver has handed to PETSc."""

import contextlib
import itertools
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


class _Origin(NamedTuple):
    form: Any
    bcs: tuple[Any, ...]
    parameters: dict[str, Any] | None
    prefix: str = ""

    def made(self, elements: Elements | None) -> bool:
        return elements is not None and list(map(id, elements.inputs)) == list(map(id, (self.form, *self.bcs)))

    def elements(self, previous: Elements | None) -> Elements:
        if previous is not None and self.made(previous):
            return previous
        return elements_from_form(self.form, self.bcs, form_compiler_parameters=self.parameters)


def implicit_context(matrix: PETSc.Mat) -> Any:
    """The context of a matrix-free Firedrake operator, or None."""
    if "firedrake" not in sys.modules or matrix.getType() != PETSc.Mat.Type.PYTHON:
        return None
    from firedrake.matrix_free.operators import ImplicitMatrixContext

    return held if isinstance(held := matrix.getPythonContext(), ImplicitMatrixContext) else None


def _origins(matrix: PETSc.Mat, dm: PETSc.DM) -> list[_Origin]:
    """The forms that a preconditioning matrix may come from, the likeliest first."""
    from firedrake.matrix import MatrixBase

    if (held := implicit_context(matrix)) is not None:
        return [_Origin(held.a, tuple(held.bcs), held.fc_params)]
    stack = (dm.getAttr("__appctx__") if dm else None) or []
    # Fields in the same space share one DM, on which the contexts of all their splits are piled.
    splits = list(itertools.takewhile(lambda context: "fieldsplit_" in (context.options_prefix or ""), reversed(stack)))
    origins = []
    for context in splits or stack[-1:]:
        form, bcs = (context.J, context.bcs_J) if context.Jp is None else (context.Jp, context.bcs_Jp)
        prefix = context.options_prefix or ""
        if not isinstance(form, MatrixBase):
            origins.append(_Origin(form, tuple(bcs), context.fcp, prefix))
        elif form.a is not None:
            origins.append(_Origin(form.a, tuple(form.bcs), form.form_compiler_parameters or context.fcp, prefix))
    return origins


def find(matrix: PETSc.Mat, pc: PETSc.PC, previous: Elements | None) -> Elements | None:
    origins = _origins(matrix, pc.getDM()) if "firedrake" in sys.modules else []
    if len(origins) <= 1:
        return origins[0].elements(previous) if origins else None
    for origin in sorted(origins, key=lambda origin: not origin.made(previous)):
        with contextlib.suppress(BrasError):  # another split's form need not suit BRAS
            if is_operator(elements := origin.elements(previous), matrix):
                return elements
    # The block has been altered, or its coefficients have moved on. Its name still tells which form is its own.
    prefix = pc.getOptionsPrefix() or ""
    return max(origins, key=lambda origin: prefix.startswith(origin.prefix) * len(origin.prefix)).elements(previous)


def _solver_context(pc: PETSc.PC) -> Any:
    stack = dm.getAttr("__appctx__") if (dm := pc.getDM()) else None
    return stack[-1] if stack else None


def is_declared_constant(pc: PETSc.PC) -> bool:
    """Whether the PC serves a Firedrake solver whose Jacobian is constant, and so will be solved with many times."""
    return (context := _solver_context(pc)) is not None and bool(context._problem._constant_jacobian)


def present_state(pc: PETSc.PC) -> Array | None:
    """If the PC serves a Firedrake solver: the function that the solve will correct."""
    if (context := _solver_context(pc)) is None:
        return None
    with context._x.dat.vec_ro as state:
        return state.array_r.copy() if state.getSize() == pc.getOperators()[1].getSize()[0] else None


def watch_form(matrix: PETSc.Mat) -> Callable[[], int] | None:
    """For a matrix-free operator that is nothing but a form: a function that gives a checksum of the form's inputs."""
    if (held := implicit_context(matrix)) is None:
        return None
    import ufl
    from firedrake import DirichletBC
    from firedrake.matrix_free.operators import ImplicitMatrixContext
    from tsfc.ufl_utils import extract_firedrake_constants

    if is_zero(held.a):
        return lambda: 0
    plain = type(held) is ImplicitMatrixContext and "mult" not in vars(held) and isinstance(held.a, ufl.Form)
    if (
        not plain
        or (form := expanded(held.a, held.fc_params)).base_form_operators()
        or not all(isinstance(bc, DirichletBC) for bc in held.bcs)
    ):
        return None
    meshes = [part for mesh in ufl.domain.extract_domains(form) for part in mesh.meshes]
    functions = *form.coefficients(), *extract_firedrake_constants(form), *(mesh.coordinates for mesh in meshes)
    data = [part for function in functions for part in function.dat]
    return lambda: hash(tuple(kernels.checksum(part.data_ro) for part in data))
