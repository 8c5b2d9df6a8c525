"""Have DOLFINx tell of its assembly, and give its LinearProblem the option `mat_type matfree`."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import ufl
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..frontends.attached import matrix_free
from ..frontends.dolfinx.forms import elements_from_form
from ..frontends.dolfinx.spaces import simple_spaces
from ..solvers.linear_problem import LinearProblem
from . import origins
from .listening import Listener
from .origins import Assembly, Identity, Kind, Origin, Site
from .stopwatch import Stopwatch


def _name(space: Any) -> str:
    element = space.element.basix_element
    copies = space.element.space_dimension // element.dim
    return f"{'D' * element.discontinuous}{element.family.name}{element.degree}" + f"^{copies}" * (copies > 1)


def _rows(form: Any) -> Iterator[tuple[Any, list[str]]]:
    """For each row of blocks, compiled or not: its space, and its kinds of term."""
    for row in form if isinstance(form, Sequence) else [[form]]:
        block = next(block for block in row if block is not None)
        if isinstance(block, ufl.BaseForm):
            yield block.arguments()[0].ufl_function_space()._cpp_object, origins.derivatives_in(block)
        else:
            yield block.function_spaces[0], sorted(kind.name for kind in block.integral_types)


def _kind(form: Any) -> Kind:
    spaces, terms = zip(*_rows(form), strict=True)
    return Kind(origins.space_name((part for space in spaces for part, _ in simple_spaces(space)), _name), repr(terms))


def _blocks(form: Any) -> list[Any]:
    return [block for row in form for block in row] if isinstance(form, Sequence) else [form]


def _matrix_free(form: Any, bcs: tuple[Any, ...]) -> PETSc.Mat:
    return matrix_free(elements_from_form(form, bcs, None))


def _adapt_problems(listener: Listener) -> None:
    class Watched(LinearProblem):
        def __init__(self, a: Any, L: Any, *, petsc_options_prefix: str, **keywords: Any) -> None:
            identity = Identity(petsc_options_prefix, Site.of_caller(), _kind(a))
            self._is_wanted = listener.take(identity, ("mat_type",)).get("mat_type") == "matfree"
            if self._is_wanted:
                types = listener.take(identity, ("ksp_type", "pc_type"))
                keywords["petsc_options"] = (keywords.get("petsc_options") or {}) | types
            super().__init__(a, L, petsc_options_prefix=petsc_options_prefix, **keywords)
            interior = any(kind.name == "interior_facet" for b in _blocks(self.a) if b for kind in b.integral_types)
            unassembled = functools.partial(_matrix_free, self.a, tuple(self.bcs))
            origin = Origin(identity, None if interior or self.P_mat is not None else unassembled, knows_form=True)
            origins.note_origin(self.solver, origin)

        def _asks_for_ours(self, prefix: str, options: dict[str, Any] | None) -> bool:
            """A program that was written for DOLFINx's class may read its matrix."""
            return self._is_wanted and super()._asks_for_ours(prefix, options)

    Watched.__name__ = Watched.__qualname__ = LinearProblem.__name__
    fem_petsc.LinearProblem = Watched


def _adapt_assembly() -> None:
    own_create, own_assemble = fem_petsc.create_matrix, fem_petsc.assemble_matrix.dispatch(PETSc.Mat)

    @functools.wraps(own_create)
    def create_matrix(*arguments: Any, **keywords: Any) -> PETSc.Mat:
        watch, matrix = Stopwatch(), own_create(*arguments, **keywords)
        origins.charge(matrix, watch)
        return matrix

    def assemble_matrix(A: PETSc.Mat, a: Any, bcs: Any = None, *arguments: Any, **keywords: Any) -> PETSc.Mat:
        watch, matrix = Stopwatch(), own_assemble(A, a, bcs, *arguments, **keywords)
        origins.charge(A, watch)
        elements = functools.partial(elements_from_form, a, conditions := tuple(bcs or ()), None)
        origins.note_assembly(A, Assembly((*_blocks(a), *conditions), functools.partial(_kind, a), elements))
        return matrix

    fem_petsc.create_matrix = create_matrix
    fem_petsc.assemble_matrix.register(PETSc.Mat, assemble_matrix)


def adapt(listener: Listener) -> None:
    _adapt_problems(listener)
    _adapt_assembly()
