"""Find the form behind a matrix that a Firedrake solver has handed to PETSc."""

import contextlib
import itertools
import sys
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..algebra.probe import is_operator
from ..elements import Elements
from ..errors import BrasError
from .firedrake_forms import elements_from_form


class _Origin(NamedTuple):
    form: Any
    bcs: tuple[Any, ...]
    parameters: dict[str, Any] | None

    def made(self, elements: Elements | None) -> bool:
        return elements is not None and list(map(id, elements.inputs)) == list(map(id, (self.form, *self.bcs)))

    def elements(self, previous: Elements | None) -> Elements:
        if previous is not None and self.made(previous):
            return previous
        return elements_from_form(self.form, self.bcs, form_compiler_parameters=self.parameters)


def _origins(matrix: PETSc.Mat, dm: PETSc.DM) -> list[_Origin]:
    """The forms that a preconditioning matrix may come from, the likeliest first."""
    from firedrake.matrix import MatrixBase
    from firedrake.matrix_free.operators import ImplicitMatrixContext

    if matrix.getType() == PETSc.Mat.Type.PYTHON and isinstance(
        held := matrix.getPythonContext(), ImplicitMatrixContext
    ):
        return [_Origin(held.a, tuple(held.bcs), held.fc_params)]
    stack = (dm.getAttr("__appctx__") if dm else None) or []
    # Fields in the same space share one DM, on which the contexts of all their splits are piled.
    splits = list(itertools.takewhile(lambda context: "fieldsplit_" in (context.options_prefix or ""), reversed(stack)))
    origins = []
    for context in splits or stack[-1:]:
        form, bcs = (context.J, context.bcs_J) if context.Jp is None else (context.Jp, context.bcs_Jp)
        if not isinstance(form, MatrixBase):
            origins.append(_Origin(form, tuple(bcs), context.fcp))
        elif form.a is not None:
            origins.append(_Origin(form.a, tuple(form.bcs), form.form_compiler_parameters or context.fcp))
    return origins


def find(matrix: PETSc.Mat, dm: PETSc.DM, previous: Elements | None) -> Elements | None:
    origins = _origins(matrix, dm) if "firedrake" in sys.modules else []
    if len(origins) <= 1:
        return origins[0].elements(previous) if origins else None
    for origin in sorted(origins, key=lambda origin: not origin.made(previous)):
        with contextlib.suppress(BrasError):  # another split's form need not suit BRAS
            if is_operator(elements := origin.elements(previous), matrix):
                return elements
    for origin in origins:
        origin.elements(previous)  # raises the reason, if an unsuitable form is this block's
    raise BrasError(
        "None of the splits' forms gives this block: was it altered after assembly? Attach its elements to it."
    )
