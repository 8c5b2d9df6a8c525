"""Preprocess a Firedrake form as the assembler does, and check that it is a sum of square element matrices."""

from collections.abc import Callable
from typing import Any

from ...core.errors import BrasError, Refusal
from .. import blocks

#: The kinds of integral whose every term lies within one cell.
_CELL_LOCAL = {"cell", "exterior_facet", "exterior_facet_vert", "exterior_facet_top", "exterior_facet_bottom"}
#: The measure of each kind of interior-facet integral.
INTERIOR = {"interior_facet": "dS", "interior_facet_vert": "dS_v", "interior_facet_horiz": "dS_h"}


def is_zero(form: Any) -> bool:
    """Return whether a form has no terms."""
    import ufl

    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())


def expanded(form: Any, parameters: dict[str, Any] | None) -> Any:
    """Return the form with its derivatives taken, and without the terms that then vanish."""
    import ufl
    from firedrake import Tensor
    from firedrake.assemble import BaseFormAssembler

    if isinstance(form, Tensor) and not form.diagonal:
        form = form.form  # this Slate expression only wraps a form
    if not isinstance(form, ufl.BaseForm) or is_zero(form):
        return form
    return BaseFormAssembler.preprocess_base_form(form, mat_type="aij", form_compiler_parameters=parameters)


def facet_terms(form: Any) -> list[str]:
    """Return the names of the form's interior-facet measures, such as "dS", in alphabetical order."""
    return sorted(INTERIOR[kind] for kind in _integral_types(form) if kind in INTERIOR)


def _integral_types(form: Any) -> set[str]:
    return {integral.integral_type() for integral in form.integrals()}


def _check_bilinear(form: Any) -> None:
    """Raise unless the form is a nonzero UFL form with two arguments."""
    import ufl
    from firedrake.slate.slate import TensorBase

    if isinstance(form, TensorBase):
        raise BrasError(
            "The operator is a Slate expression, from which BRAS cannot read element matrices. If it resembles a mass "
            "matrix, give that UFL form as Jp. For the condensed system of HybridizationPC or SCPC, use gamg or lu.",
            refusal=Refusal.SLATE_EXPRESSION,
        )
    if is_zero(form):
        raise blocks.zero_form()
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise BrasError(f"BRAS needs a bilinear UFL form, and this {type(form).__name__} is none. Give one as Jp.")


def space_of(form: Any, bcs: tuple[Any, ...]) -> Any:
    """Return the function space of an expanded form, or raise a `BrasError` that says why BRAS cannot serve it."""
    import firedrake

    _check_bilinear(form)

    test, trial = form.arguments()
    space = test.function_space()
    if space != trial.function_space():
        raise blocks.different_spaces()
    if any(field.ufl_element().family() == "Real" for field in space):
        raise blocks.real_block()

    unsupported_types = _integral_types(form) - _CELL_LOCAL - INTERIOR.keys()
    if unsupported_types:
        raise blocks.unfoldable(unsupported_types, "over neither cells nor facets")
    if facet_terms(form) and any(field.mesh().variable_layers for field in space):
        raise blocks.unfoldable(facet_terms(form), "on columns of different heights")
    if len({field.mesh().topology for field in space}) > 1:
        raise blocks.several_meshes()

    if not all(isinstance(bc, firedrake.DirichletBC) for bc in bcs):
        raise BrasError(
            "BRAS takes DirichletBC conditions only, as an EquationBC makes the operator nonsymmetric. Use gmres with "
            "jacobi, or put BRAS under an AuxiliaryOperatorPC that has a DirichletBC in its place.",
            refusal=Refusal.EQUATION_BC,
        )
    return space


def with_operators_evaluated(form: Any) -> tuple[Any, Callable[[], None]]:
    """Replace each symbolic interpolation or external operator in a form by a Function.

    Return the new form, and a function that evaluates the operators into those Functions.
    """
    import firedrake
    import pyadjoint
    import ufl

    operators = form.base_form_operators()
    if any(len(operator.arguments()) > 1 for operator in operators):
        raise BrasError(
            "The form interpolates its test or trial function, and so has no element matrices. Use that function as is."
        )
    if not operators:
        return form, lambda: None

    functions = {operator: firedrake.Function(operator.function_space()) for operator in operators}

    def evaluate() -> None:
        with pyadjoint.stop_annotating():
            for operator, function in functions.items():
                function.assign(firedrake.assemble(operator))

    return ufl.replace(form, functions), evaluate
