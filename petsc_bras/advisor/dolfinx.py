"""Make DOLFINx tell of its problems and of its assembly, and let an options file win over a problem's dictionary."""

import functools
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import basix.ufl
import ufl
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..frontends.attached import matrix_free
from ..frontends.dolfinx.forms import elements_from_form
from ..frontends.dolfinx.spaces import simple_spaces
from ..native.kernels import Array

# The program may be importing this very module, so nothing in it can be used yet.
from ..solvers import linear_problem
from . import deferred_assembly
from .deferred_assembly import Assembly
from .identity import ExactForm, FormKind, Identity, Site, space_name, terms_in, with_copies
from .launcher import element_names
from .listener import Listener
from .records import MatrixSource, SolverRecord, matrix_record, note_solver, note_source
from .stopwatch import Stopwatch

#: The modules whose use of a problem's matrix and solver is known.
_TRUSTED = (fem_petsc.__name__, linear_problem.__name__, __name__)


def _copies(space: Any) -> int:
    return space.element.space_dimension // space.element.basix_element.dim


def _basix_name(space: Any) -> str:
    element = space.element.basix_element
    family = element.family.name
    if element.discontinuous:
        family = "D" + family
    return with_copies(f"{family}{element.degree}", _copies(space))


def _given_name(space: Any) -> str:
    """Return the name that the program has given to a space's element, or else Basix's."""
    element = space.element.basix_element
    family = getattr(basix.ufl, element_names.ATTRIBUTE, {}).get(element_names.key_of(element))
    if family is None:
        return _basix_name(space)
    return with_copies(f"{family}{element.degree}", _copies(space))


def _rows(form: Any) -> Iterator[tuple[Any, list[str]]]:
    """Yield the space and the kinds of term of each row of blocks. The form may be compiled or not."""
    rows = form if isinstance(form, Sequence) else [[form]]
    for row in rows:
        block = next(block for block in row if block is not None)
        if isinstance(block, ufl.BaseForm):
            yield block.arguments()[0].ufl_function_space()._cpp_object, terms_in(block)
        else:
            yield block.function_spaces[0], sorted(kind.name for kind in block.integral_types)


def _kind(form: Any) -> FormKind:
    spaces, terms = zip(*_rows(form), strict=True)
    fields = [part for space in spaces for part, _ in simple_spaces(space)]
    return FormKind(space_name(fields, _basix_name), repr(terms), space_name(fields, _given_name))


def _blocks(form: Any) -> list[Any]:
    if isinstance(form, Sequence):
        return [block for row in form for block in row if block is not None]
    return [form]


def _inputs(form: Any) -> list[Array]:
    """Return the arrays that a compiled form reads."""
    arrays = []
    for block in _blocks(form):
        arrays.append(block.mesh.geometry.x)
        arrays += [coefficient.x.array for coefficient in block._cpp_object.coefficients]
        arrays += [constant.value for constant in block._cpp_object.constants]
    return arrays


def _exact_form(form: Any, bcs: tuple[Any, ...]) -> ExactForm:
    """Describe a compiled form. The name of a block's module holds a hash of its terms and of FFCx's options."""
    description: list[object] = [bc.dof_indices()[0].tobytes() for bc in bcs]
    inputs = [bc.function_space for bc in bcs]
    if isinstance(form, Sequence):
        description.append([[block is None for block in row] for row in form])

    for block in _blocks(form):
        compiled = block._cpp_object
        inputs += [compiled.mesh, *compiled.function_spaces, *compiled.coefficients, *compiled.constants]
        if not isinstance(block.module, ModuleType):  # it has custom kernels, or several types of cell
            inputs.append(block)
            continue

        description.append(block.module.__name__)
        for kind in sorted(block.integral_types, key=lambda kind: kind.value):
            description += [compiled.domains(kind, k).tobytes() for k in range(block.num_integrals(kind, 0))]
    return ExactForm(description, inputs)


def _assembly_of(problem: Any) -> Assembly:
    """Return the assembly with which a LinearProblem's solve starts. It does not refer to the problem itself."""
    matrix = problem.A
    form = problem.a
    bcs = tuple(problem.bcs or ())

    def assemble() -> None:
        matrix.zeroEntries()
        fem_petsc.assemble_matrix(matrix, form, bcs=list(bcs))
        matrix.assemble()

    return Assembly(
        matrix=matrix,
        assemble=assemble,
        inputs=lambda: _inputs(form),
        matrix_free=lambda: matrix_free(elements_from_form(form, bcs, None)),
        conditions=bcs,
        exact_form=lambda: _exact_form(form, bcs),
    )


def _can_be_matrix_free(problem: Any) -> bool:
    if problem.P_mat is not None or isinstance(problem, linear_problem.LinearProblem):
        return False
    blocks = _blocks(problem.a)
    if any(kind.name == "interior_facet" for block in blocks for kind in block.integral_types):
        return False
    return all(space.mesh is blocks[0].mesh for block in blocks for space in block.function_spaces)


def _bare_name(option: str) -> str:
    return option.removeprefix("-").lower()


def _without(own: dict[str, Any] | None, replaced: dict[str, str | None]) -> dict[str, Any] | None:
    """Return a program's dictionary without the options that a file replaces."""
    if own is None or not replaced:
        return own
    return {name: value for name, value in own.items() if _bare_name(name) not in replaced}


def _make_matrix_free(problem: Any, stock: type) -> None:
    """Turn a LinearProblem that is not yet initialised into one of ours."""
    if type(problem) is stock:
        problem.__class__ = linear_problem.LinearProblem
    else:
        problem.__class__ = type(type(problem).__name__, (type(problem), linear_problem.LinearProblem), {})


def _adapt_linear_problem(listener: Listener) -> None:
    stock = fem_petsc.LinearProblem
    own_create = stock.__init__
    own_solve = stock.solve

    @functools.wraps(own_create)
    def create(self: Any, a: Any, L: Any, *, petsc_options_prefix: str, **keywords: Any) -> None:
        identity = Identity(petsc_options_prefix, Site.of_caller(), _kind(a))
        given = keywords.get("petsc_options")
        replaced = listener.options_for(identity)
        keywords["petsc_options"] = _without(given, replaced)

        initialise = own_create
        if replaced.get("mat_type") == "matfree" and not isinstance(self, linear_problem.LinearProblem):
            listener.note_used(identity, "mat_type")
            _make_matrix_free(self, stock)
            keywords["petsc_options"] = keywords["petsc_options"] or {}
            initialise = linear_problem.LinearProblem.__init__
        with listener.constructing(identity, petsc_options_prefix):
            initialise(self, a, L, petsc_options_prefix=petsc_options_prefix, **keywords)

        record = SolverRecord(identity)
        if "ksp_type" in replaced:
            own_options = {_bare_name(name): value for name, value in (given or {}).items()}
            record.own_type = own_options.get("ksp_type", "gmres")
        if _can_be_matrix_free(self):
            record.assembly = listener.deferred_assembly(identity)
        setattr(self, deferred_assembly.ATTRIBUTE, record.assembly)
        note_solver(self.solver, record)

    @functools.wraps(own_solve)
    def solve(self: Any) -> Any:
        assembly = getattr(self, deferred_assembly.ATTRIBUTE, None)
        if assembly is not None and assembly.skips(_assembly_of(self)):
            return linear_problem.solve_without_assembly(self)
        return own_solve(self)

    stock.__init__ = create
    stock.solve = solve
    for name in ("A", "_A", "solver", "_solver"):
        deferred_assembly.watch_attribute(stock, name, _TRUSTED)


def _adapt_nonlinear_problem(listener: Listener) -> None:
    own = fem_petsc.NonlinearProblem.__init__

    @functools.wraps(own)
    def create(self: Any, *arguments: Any, petsc_options_prefix: str, **keywords: Any) -> None:
        # Its label depends on its Jacobian, which is not known yet. Options under that are imposed at the first solve.
        identity = Identity(petsc_options_prefix, Site.of_caller(), FormKind())
        keywords["petsc_options"] = _without(keywords.get("petsc_options"), listener.options_for(identity))
        with listener.constructing(identity, petsc_options_prefix):
            own(self, *arguments, petsc_options_prefix=petsc_options_prefix, **keywords)

    fem_petsc.NonlinearProblem.__init__ = create


def _adapt_assembly() -> None:
    own_create = fem_petsc.create_matrix
    own_assemble = fem_petsc.assemble_matrix.dispatch(PETSc.Mat)

    @functools.wraps(own_create)
    def create_matrix(*arguments: Any, **keywords: Any) -> PETSc.Mat:
        watch = Stopwatch()
        matrix = own_create(*arguments, **keywords)
        matrix_record(matrix).allocation_seconds += watch.trusted_seconds
        return matrix

    def assemble_matrix(A: PETSc.Mat, a: Any, bcs: Any = None, *arguments: Any, **keywords: Any) -> PETSc.Mat:
        watch = Stopwatch()
        matrix = own_assemble(A, a, bcs, *arguments, **keywords)
        matrix_record(A).assembly_seconds += watch.trusted_seconds

        conditions = tuple(bcs or ())
        source = MatrixSource(
            inputs=(*_blocks(a), *conditions),
            kind=functools.partial(_kind, a),
            exact_form=functools.partial(_exact_form, a, conditions),
            elements=functools.partial(elements_from_form, a, conditions, None),
        )
        note_source(A, source)
        return matrix

    fem_petsc.create_matrix = create_matrix
    fem_petsc.assemble_matrix.register(PETSc.Mat, assemble_matrix)


def adapt(listener: Listener) -> None:
    """Wrap DOLFINx's classes and functions in place."""
    _adapt_linear_problem(listener)
    _adapt_nonlinear_problem(listener)
    _adapt_assembly()
