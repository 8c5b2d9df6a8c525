"""Whether a form is a sum of square element matrices. It is judged as the assembler sees it."""

from collections.abc import Callable
from typing import Any

from ...core.errors import BrasError, Refusal
from .. import blocks

_CELL_LOCAL = {"cell", "exterior_facet", "exterior_facet_vert", "exterior_facet_top", "exterior_facet_bottom"}
#: The measure of each kind of interior-facet integral.
INTERIOR = {"interior_facet": "dS", "interior_facet_vert": "dS_v", "interior_facet_horiz": "dS_h"}


def is_zero(form: Any) -> bool:
    import ufl

    return isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty())


def expanded(form: Any, parameters: dict[str, Any] | None) -> Any:
    """The form with its derivatives taken, and without the terms that then vanish."""
    import ufl
    from firedrake import Tensor
    from firedrake.assemble import BaseFormAssembler

    form = form.form if isinstance(form, Tensor) and not form.diagonal else form
    if not isinstance(form, ufl.BaseForm) or is_zero(form):
        return form
    return BaseFormAssembler.preprocess_base_form(form, mat_type="aij", form_compiler_parameters=parameters)


def facet_terms(form: Any) -> list[str]:
    return sorted({INTERIOR[kind] for integral in form.integrals() if (kind := integral.integral_type()) in INTERIOR})


def _check_bilinear(form: Any) -> None:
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
    """The function space of an expanded form, or else the reason why BRAS cannot serve it."""
    import firedrake

    _check_bilinear(form)
    space, trial_space = (argument.function_space() for argument in form.arguments())
    if space != trial_space:
        raise blocks.different_spaces()
    if any(field.ufl_element().family() == "Real" for field in space):
        raise blocks.real_block()
    if others := {integral.integral_type() for integral in form.integrals()} - _CELL_LOCAL - INTERIOR.keys():
        raise blocks.unfoldable(others, "over neither cells nor facets")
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
    """The form with a Function for each symbolic interpolation or external operator, and what updates those."""
    import firedrake
    import pyadjoint
    import ufl

    operators = form.base_form_operators()
    if any(len(operator.arguments()) > 1 for operator in operators):
        raise BrasError(
            "The form interpolates its test or trial function, and so has no element matrices. Use that function as is."
        )
    functions = {operator: firedrake.Function(operator.function_space()) for operator in operators}

    def evaluate() -> None:
        with pyadjoint.stop_annotating():
            for operator, function in functions.items():
                function.assign(firedrake.assemble(operator))

    return (ufl.replace(form, functions), evaluate) if functions else (form, lambda: None)
