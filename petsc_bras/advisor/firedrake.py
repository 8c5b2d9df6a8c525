"""Make Firedrake tell of its solvers and of its assembly, and let an options file win over a solver's parameters."""

import functools
import sys
import weakref
from collections.abc import Callable
from typing import Any

import firedrake
import pyadjoint
import ufl
from firedrake import functionspace
from firedrake.assemble import ExplicitMatrixAssembler
from firedrake.matrix import MatrixBase
from firedrake.projection import ProjectorBase
from petsc4py import PETSc
from petsctools import OptionsManager
from tsfc.ufl_utils import extract_firedrake_constants

from ..frontends.firedrake.forms import elements_from_form
from ..frontends.firedrake.judging import facet_terms
from ..native.kernels import Array
from . import deferred_assembly
from .deferred_assembly import Assembly, DeferredAssembly
from .identity import ExactForm, FormKind, Identity, Site, space_name, terms_in, with_copies
from .listener import Listener
from .records import MatrixSource, SolverRecord, matrix_record, note_solver, note_source
from .stopwatch import Stopwatch

#: Firedrake reads these itself.
_MATRIX_OPTIONS = ("mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type")
#: With options that start so, a SNES reads or replaces the Jacobian.
_JACOBIAN_OPTIONS = ("snes_test_", "snes_compare_", "snes_mf", "snes_fd", "snes_monitor_jac")
#: The modules whose use of a solver's SNES and context is known.
_TRUSTED = ("firedrake.variational_solver", "firedrake.solving", "firedrake.linear_solver", __name__)
#: The attribute that passes a file's options, and then the program's own KSP type, between two constructors.
_FILE_OPTIONS = "_petsc_bras_options"
_OWN_TYPE = "_petsc_bras_own_type"

#: The names that the program has given to its scalar elements.
_given_names: dict[Any, str] = {}


class _ProjectorParameters(dict[str, Any]):
    """A projector makes its solver only when it is first used. Its parameters take what is known of it there."""

    identity: Identity
    assembly: DeferredAssembly | None = None


def _scalar_element(space: Any) -> Any:
    element = space.ufl_element()
    if space.block_size > 1 and element.sub_elements:
        return element.sub_elements[0]
    return element


def _short_name(space: Any) -> str:
    element = _scalar_element(space)
    degree = element.degree()
    if isinstance(degree, tuple):
        degree = max(degree)
    name = getattr(element, "_short_name", None)
    if not name:
        name = str(element.sobolev_space).replace("DirectionalH", "H") + ":"
    return with_copies(f"{name}{degree}", space.block_size)


def _given_name(space: Any) -> str:
    """Return the name that the program has given to a space's element, or else Firedrake's."""
    name = _given_names.get(_scalar_element(space))
    if name is None:
        return _short_name(space)
    return with_copies(name, space.block_size)


def _kind(space: Any, form: Any = None) -> FormKind:
    details = repr((space.ufl_element(), terms_in(form)))
    return FormKind(space_name(space, _short_name), details, space_name(space, _given_name))


def _kind_of(form: Any) -> FormKind:
    space = form.arguments()[0].function_space()
    if isinstance(form, MatrixBase):
        return _kind(space, form.a)
    return _kind(space, form)


def _can_be_matrix_free(assembler: Any) -> bool:
    if not isinstance(assembler, ExplicitMatrixAssembler):
        return False
    form = assembler._form
    if not isinstance(form, ufl.Form) or form.base_form_operators() or facet_terms(form):
        return False
    return all(isinstance(bc, firedrake.DirichletBC) for bc in assembler._bcs or ())


def _inputs(form: Any) -> list[Array]:
    """Return writable views of the arrays that a form reads. Writing to them does not count as a change. Collective."""
    coordinates = [mesh.coordinates for domain in ufl.domain.extract_domains(form) for mesh in domain.meshes]
    arrays = []
    for function in (*form.coefficients(), *extract_firedrake_constants(form), *coordinates):
        for dat in function.dat:
            dat.data_ro_with_halos  # noqa: B018, as this brings the ghost values up to date
            arrays.append(dat._data)
    return arrays


def _exact_form(form: Any, bcs: tuple[Any, ...], parameters: dict[str, Any] | None) -> ExactForm:
    spaces = [argument.function_space() for argument in form.arguments()]
    description = [form.signature(), spaces, repr(parameters)]
    inputs = [*ufl.domain.extract_domains(form), *form.coefficients(), *extract_firedrake_constants(form)]
    inputs += [integral.subdomain_data() for integral in form.integrals()]
    for bc in bcs:
        if isinstance(bc, firedrake.DirichletBC):
            description.append((bc._indices, bc.nodes.tobytes()))
        else:
            inputs.append(bc)
    return ExactForm(description, inputs)


def _assembly_of(assembler: Any, matrix: Any) -> Assembly:
    form = assembler._form
    bcs = tuple(assembler._bcs or ())
    parameters = assembler._form_compiler_params

    def matrix_free() -> PETSc.Mat:
        with pyadjoint.stop_annotating():
            operator = firedrake.assemble(form, bcs=bcs, mat_type="matfree", form_compiler_parameters=parameters)
        # The context refers to itself, and so would keep the form and its matrix until Python collects garbage.
        context = operator.petscmat.getPythonContext()
        context.objs_actionT[-1] = weakref.proxy(context)
        return operator.petscmat

    return Assembly(
        matrix=matrix.petscmat,
        assemble=lambda: assembler.assemble(matrix),
        inputs=lambda: _inputs(form),
        matrix_free=matrix_free,
        conditions=bcs,
        exact_form=lambda: _exact_form(form, bcs, parameters),
    )


def _leaves_jacobian_to_ksp(snes: PETSc.SNES) -> bool:
    """Return whether a SNES never multiplies by its Jacobian, as a backtracking line search does."""
    if snes.getType() == "newtonls":
        return snes.getLineSearch().getType() in ("basic", "none") and not snes.hasNPC()
    return snes.getType() == "ksponly"


def _reassembles_for_ksp_alone(solver: Any) -> bool:
    """Return whether a solver assembles its matrix for each solve, and only its KSP uses that."""
    context = solver._ctx
    if context.Jp is not None or solver._problem._constant_jacobian or not _leaves_jacobian_to_ksp(solver.snes):
        return False
    if context._pre_jacobian_callback is not None or context._post_jacobian_callback is not None:
        return False
    return not any(name.startswith(_JACOBIAN_OPTIONS) for name in solver.parameters)


def _defer_jacobian(solver: Any, deferred: DeferredAssembly) -> None:
    assembler = solver._ctx._assembler_jac

    def assemble(matrix: Any) -> None:
        if not deferred.skips(_assembly_of(assembler, matrix)):
            assembler.assemble(matrix)

    solver._ctx._assemble_jac = assemble
    setattr(solver, deferred_assembly.ATTRIBUTE, deferred)


def _solver_identity(problem: Any, keywords: dict[str, Any]) -> Identity:
    parameters = keywords.get("solver_parameters")
    if isinstance(parameters, _ProjectorParameters):
        return parameters.identity
    prefix = keywords.get("options_prefix")
    if prefix and not prefix.endswith("_"):
        prefix += "_"
    return Identity(prefix, Site.of_caller(), _kind_of(problem.J))


def _file_options(listener: Listener, identity: Identity, problem: Any) -> dict[str, str | None]:
    """Return the options of the file for a new solver."""
    options = listener.options_for(identity)
    if isinstance(problem.J, MatrixBase) or isinstance(problem.Jp, MatrixBase):
        options = {name: value for name, value in options.items() if name not in _MATRIX_OPTIONS}
    for name in options:
        if name.startswith(("snes_", *_MATRIX_OPTIONS)):
            listener.note_used(identity, name)
    return options


def _adapt_options() -> None:
    """Add a file's options after Firedrake's defaults, and not to the dictionary that an adjoint copies."""
    own = OptionsManager.__init__

    @functools.wraps(own)
    def create(self: Any, parameters: Any, *arguments: Any, **keywords: Any) -> None:
        own(self, parameters, *arguments, **keywords)
        options = vars(self).pop(_FILE_OPTIONS, None)
        if options:
            setattr(self, _OWN_TYPE, parameters.get("ksp_type", "gmres"))
            self.to_delete.update(options.keys() - self.parameters.keys())
            self.parameters.update(options)

    OptionsManager.__init__ = create


def _adapt_solvers(listener: Listener) -> None:
    solver_class = firedrake.NonlinearVariationalSolver
    own = solver_class.__init__

    @functools.wraps(own)
    def create(self: Any, problem: Any, **keywords: Any) -> None:
        identity = _solver_identity(problem, keywords)
        setattr(self, _FILE_OPTIONS, _file_options(listener, identity, problem))
        own(self, problem, **keywords)

        record = SolverRecord(identity, knows_form=True, own_type=vars(self).pop(_OWN_TYPE, None))
        parameters = keywords.get("solver_parameters")
        if isinstance(parameters, _ProjectorParameters):
            record.assembly = parameters.assembly
        elif _reassembles_for_ksp_alone(self) and _can_be_matrix_free(self._ctx._assembler_jac):
            record.assembly = listener.deferred_assembly(identity)
            if record.assembly is not None:
                _defer_jacobian(self, record.assembly)
        note_solver(self.snes.getKSP(), record)

    solver_class.__init__ = create
    for name in ("snes", "_ctx"):
        deferred_assembly.watch_attribute(solver_class, name, _TRUSTED)


def _is_made_by_project() -> bool:
    """Return whether the projector that is being made belongs to `project`, which uses it once and keeps it hidden."""
    frame = sys._getframe(2)
    while frame.f_back is not None and frame.f_globals.get("__name__") == ProjectorBase.__module__:
        if frame.f_code.co_qualname == "project":
            return True
        frame = frame.f_back
    return False


def _adapt_projectors(listener: Listener, assembling: list[_ProjectorParameters]) -> None:
    """While the projector of `project` makes its matrix, its parameters are in `assembling`."""
    own_create = ProjectorBase.__init__
    own_matrix = ProjectorBase.A.func

    @functools.wraps(own_create)
    def create(self: Any, *arguments: Any, **keywords: Any) -> None:
        own_create(self, *arguments, **keywords)
        if self.use_slate_for_inverse:  # which has no solver
            return
        identity = Identity(None, Site.of_caller(), _kind(self.target.function_space()))
        parameters = _ProjectorParameters(self.solver_parameters)
        parameters.identity = identity
        self.solver_parameters = parameters

        # A projector that assembles again cannot be matrix-free, as Firedrake would try to assemble into that.
        mat_type = listener.options_for(identity).get("mat_type")
        if mat_type is not None and self.constant_jacobian:
            listener.note_used(identity, "mat_type")
            parameters["mat_type"] = mat_type
        if _is_made_by_project():
            parameters.assembly = listener.deferred_assembly(identity)

    @functools.wraps(own_matrix)
    def matrix(self: Any) -> Any:
        if getattr(self.solver_parameters, "assembly", None) is not None:
            assembling.append(self.solver_parameters)
        try:
            return own_matrix(self)
        finally:
            assembling.clear()

    ProjectorBase.__init__ = create
    ProjectorBase.A.func = matrix


def _source(assembler: Any) -> MatrixSource:
    """Return what an assembler assembles. It holds a copy of the form, as the form itself holds the matrix."""
    integrals = assembler._form.integrals()
    bcs = tuple(assembler._bcs or ())
    parameters = assembler._form_compiler_params
    return MatrixSource(
        (integrals, *bcs),
        lambda: _kind_of(ufl.Form(integrals)),
        lambda: _exact_form(ufl.Form(integrals), bcs, parameters),
        lambda: elements_from_form(ufl.Form(integrals), bcs, form_compiler_parameters=parameters),
    )


def _adapt_assembly(assembling: list[_ProjectorParameters]) -> None:
    own_allocate = ExplicitMatrixAssembler.allocate
    own_assemble: Callable[..., Any] = ExplicitMatrixAssembler.assemble

    @functools.wraps(own_allocate)
    def allocate(self: Any) -> Any:
        watch = Stopwatch()
        matrix = own_allocate(self)
        matrix_record(matrix.petscmat).allocation_seconds += watch.trusted_seconds
        return matrix

    @functools.wraps(own_assemble)
    def assemble(self: Any, tensor: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if assembling and tensor is None and _can_be_matrix_free(self):
            deferred = assembling.pop().assembly
            tensor = self.allocate()
            if deferred is not None and deferred.skips(_assembly_of(self, tensor)):
                return tensor

        watch = Stopwatch()
        matrix = own_assemble(self, tensor, *arguments, **keywords)
        record = matrix_record(matrix.petscmat)
        if tensor is None:  # its allocation is in this time too
            record.allocation_seconds = 0.0
        record.assembly_seconds += watch.trusted_seconds
        if isinstance(self._form, ufl.Form):
            note_source(matrix.petscmat, _source(self))
        return matrix

    ExplicitMatrixAssembler.allocate = allocate
    ExplicitMatrixAssembler.assemble = assemble


def _adapt_spaces() -> None:
    own = functionspace.make_scalar_element

    @functools.wraps(own)
    def make(mesh: Any, family: Any, degree: Any, vfamily: Any, vdegree: Any, *arguments: Any, **keywords: Any) -> Any:
        element = own(mesh, family, degree, vfamily, vdegree, *arguments, **keywords)
        # Firedrake makes spaces of its own too, as for the coordinates.
        if isinstance(family, str) and not _is_made_by_firedrake():
            name = f"{family}{'' if degree is None else degree}"
            if vfamily is not None and vdegree is not None:
                name += f"*{vfamily}{vdegree}"
            _given_names[element] = name
        return element

    functionspace.make_scalar_element = make


def _is_made_by_firedrake() -> bool:
    """Return whether the space that is being made was asked for by Firedrake itself."""
    frame = sys._getframe(2)
    while frame.f_back is not None and frame.f_globals.get("__name__") == functionspace.__name__:
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")).startswith("firedrake.")


def adapt(listener: Listener) -> None:
    """Wrap Firedrake's classes and functions in place."""
    assembling: list[_ProjectorParameters] = []
    _adapt_spaces()
    _adapt_options()
    _adapt_solvers(listener)
    _adapt_projectors(listener, assembling)
    _adapt_assembly(assembling)
