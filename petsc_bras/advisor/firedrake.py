"""Have Firedrake tell of its solvers and of its assembly, and read the options that only it knows."""

import functools
from collections.abc import Callable
from typing import Any

import firedrake
import pyadjoint
import ufl
from firedrake.assemble import ExplicitMatrixAssembler
from firedrake.matrix import MatrixBase
from firedrake.projection import ProjectorBase
from petsc4py import PETSc
from petsctools import flatten_parameters
from tsfc.ufl_utils import extract_firedrake_constants

from ..frontends.firedrake.forms import elements_from_form
from ..frontends.firedrake.judging import facet_terms
from . import origins
from .listening import Listener
from .origins import Assembly, Identity, Kind, Origin, Site
from .stopwatch import Stopwatch

_MATRIX_OPTIONS = ("mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type")


class _ProjectorParameters(dict[str, Any]):
    """A projector makes its solver only when it is first used. These take its identity there."""

    identity: Identity
    #: Such a projector cannot be matrix-free, as Firedrake would try to assemble into that.
    reassembles: bool


def _name(field: Any) -> str:
    element = field.ufl_element()
    scalar = element.sub_elements[0] if field.block_size > 1 and element.sub_elements else element
    degree = max(degree) if isinstance(degree := scalar.degree(), tuple) else degree
    name = getattr(scalar, "_short_name", None) or str(scalar.sobolev_space).replace("DirectionalH", "H") + ":"
    return f"{name}{degree}" + f"^{field.block_size}" * (field.block_size > 1)


def _kind(space: Any, form: Any = None) -> Kind:
    return Kind(origins.space_name(space, _name), repr((space.ufl_element(), origins.derivatives_in(form))))


def _kind_of(form: Any) -> Kind:
    return _kind(form.arguments()[0].function_space(), form.a if isinstance(form, MatrixBase) else form)


def _matrix_free(form: Any, bcs: tuple[Any, ...], parameters: dict[str, Any] | None) -> PETSc.Mat:
    with pyadjoint.stop_annotating():
        return firedrake.assemble(form, bcs=bcs, mat_type="matfree", form_compiler_parameters=parameters).petscmat


def _unassembled(problem: Any, *, projects: bool) -> Callable[[], PETSc.Mat] | None:
    """A matrix that is declared constant does not follow its coefficients, as a matrix-free one would."""
    form, bcs = (problem.J.a, problem.J.bcs) if projects else (problem.J, problem.bcs)
    if not isinstance(form, ufl.Form) or problem.Jp is not None or facet_terms(form):
        return None
    if not all(isinstance(bc, firedrake.DirichletBC) for bc in bcs):
        return None
    if problem._constant_jacobian and (form.coefficients() or extract_firedrake_constants(form)):
        return None
    return functools.partial(_matrix_free, form, tuple(bcs), problem.form_compiler_parameters)


def _adapt_solvers(listener: Listener) -> None:
    own = firedrake.NonlinearVariationalSolver.__init__

    @functools.wraps(own)
    def create(self: Any, problem: Any, **keywords: Any) -> None:
        parameters: Any = keywords.get("solver_parameters")
        prefix = keywords.get("options_prefix")
        if prefix and not prefix.endswith("_"):
            prefix += "_"
        if projects := isinstance(parameters, _ProjectorParameters):
            identity = parameters.identity
        else:
            identity = Identity(prefix, Site.of_caller(), _kind_of(problem.J))
        assembled = isinstance(problem.J, MatrixBase) or isinstance(problem.Jp, MatrixBase)
        if options := listener.take(identity, ("snes_", *(() if assembled else _MATRIX_OPTIONS))):
            keywords["solver_parameters"] = flatten_parameters(parameters or {}) | options
        own(self, problem, **keywords)
        callbacks = (keywords.get(f"{when}_jacobian_callback") for when in ("pre", "post"))
        stays = self.parameters.get("mat_type") == "matfree" or self.snes.getType().startswith("vi") or any(callbacks)
        unassembled = (
            None if stays or (projects and parameters.reassembles) else _unassembled(problem, projects=projects)
        )
        origins.note_origin(self.snes.getKSP(), Origin(identity, unassembled, knows_form=True))

    firedrake.NonlinearVariationalSolver.__init__ = create


def _adapt_projectors(listener: Listener) -> None:
    own = ProjectorBase.__init__

    @functools.wraps(own)
    def create(self: Any, *arguments: Any, **keywords: Any) -> None:
        own(self, *arguments, **keywords)
        if not self.use_slate_for_inverse:  # which has no solver
            identity = Identity(None, Site.of_caller(), _kind(self.target.function_space()))
            options = listener.take(identity, ("mat_type",)) if self.constant_jacobian else {}
            self.solver_parameters = _ProjectorParameters(self.solver_parameters | options)
            self.solver_parameters.identity, self.solver_parameters.reassembles = identity, not self.constant_jacobian

    ProjectorBase.__init__ = create


def _assembly(form: Any, bcs: tuple[Any, ...], parameters: dict[str, Any] | None) -> Assembly:
    """The form holds its assembler, and so the matrix. If that held the form too, neither would ever be freed."""
    copy = functools.partial(ufl.Form, integrals := form.integrals())
    return Assembly(
        (integrals, *bcs),
        lambda: _kind_of(copy()),
        lambda: elements_from_form(copy(), bcs, form_compiler_parameters=parameters),
    )


def _adapt_assembly() -> None:
    own_allocate, own_assemble = ExplicitMatrixAssembler.allocate, ExplicitMatrixAssembler.assemble

    @functools.wraps(own_allocate)
    def allocate(self: Any) -> Any:
        watch, matrix = Stopwatch(), own_allocate(self)
        origins.charge(matrix.petscmat, watch)
        return matrix

    @functools.wraps(own_assemble)
    def assemble(self: Any, tensor: Any = None, *arguments: Any, **keywords: Any) -> Any:
        watch, matrix = Stopwatch(), own_assemble(self, tensor, *arguments, **keywords)
        if tensor is None:  # its allocation is in this time too
            origins.collect_charges(matrix.petscmat)
        origins.charge(matrix.petscmat, watch)
        if isinstance(self._form, ufl.Form):
            origins.note_assembly(
                matrix.petscmat, _assembly(self._form, tuple(self._bcs or ()), self._form_compiler_params)
            )
        return matrix

    ExplicitMatrixAssembler.allocate, ExplicitMatrixAssembler.assemble = allocate, assemble


def adapt(listener: Listener) -> None:
    _adapt_solvers(listener)
    _adapt_projectors(listener)
    _adapt_assembly()
