"""DOLFINx's LinearProblem, without assembly where our solvers need none. Importing this imports DOLFINx."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from dolfinx.fem.petsc import LinearProblem as AssembledProblem
from petsc4py import PETSc

from ..core.elements import Elements
from ..core.errors import BrasError
from ..core.inner import destroy, imposed
from ..core.matrices import copy_null_spaces
from ..frontends.attached import attach_later, matrix_free
from ..frontends.derivatives import differentiates_test_function
from ..frontends.dolfinx.forms import elements_from_form

#: The PC types that need no entries of a matrix.
MATRIX_FREE = ("bras", "bras_hybridization", "bras_condensation")


def _elements(form: Any, bcs: Any, has_derivatives: bool) -> Elements:
    """Return the element matrices of a compiled form, which can no longer tell whether it has derivatives."""
    return dataclasses.replace(elements_from_form(form, bcs, None), has_derivatives=has_derivatives)


def _parts(vector: PETSc.Vec) -> list[PETSc.Vec]:
    """Return the ghosted vectors that a vector consists of."""
    if vector.getType() == PETSc.Vec.Type.NEST:
        return vector.getNestSubVecs()
    return [vector]


def _has_values(bc: Any) -> bool:
    """Return whether a condition's Function or Constant is not zero. Lifting would visit every cell even if it is."""
    values = bc.g.x.array if hasattr(bc.g, "x") else bc.g.value
    return bool(np.any(values))


def _function_for(load: Any) -> fem.Function:
    """Return a new Function in the space of a linear form."""
    return fem.Function(load.arguments()[0].ufl_function_space())


def _asks_for_matrix_free(prefix: str, options: dict[str, Any] | None) -> bool:
    """Return whether options choose one of `MATRIX_FREE`. As in DOLFINx, the database counts only if some are given."""
    if options is None or not prefix:
        return False
    with imposed(prefix, options):
        return PETSc.Options(prefix).getString("pc_type", "") in MATRIX_FREE


def _assemble_load(problem: AssembledProblem) -> None:
    """Assemble a problem's right-hand side, with its boundary values."""
    b = problem._b
    bcs = list(problem.bcs or ())
    is_blocked = isinstance(problem.L, Sequence)

    for part in _parts(b):
        with part.localForm() as local:
            local.set(0)
    fem_petsc.assemble_vector(b, problem.L)

    if bcs and b.comm.tompi4py().allreduce(any(map(_has_values, bcs))):
        if is_blocked:
            fem_petsc.apply_lifting(b, problem.a, bcs=fem.bcs_by_block(fem.extract_function_spaces(problem.a, 1), bcs))
        else:
            fem_petsc.apply_lifting(b, [problem.a], bcs=[bcs])
    for part in _parts(b):
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    if bcs and is_blocked:
        fem_petsc.set_bc(b, fem.bcs_by_block(fem.extract_function_spaces(problem.L), bcs))
    elif bcs:
        fem_petsc.set_bc(b, bcs)


def solve_without_assembly(problem: AssembledProblem) -> Any:
    """Do all that a problem's `solve` does, except to assemble its matrices. Collective."""
    _assemble_load(problem)
    problem._solver.solve(problem._b, problem._x)
    for part in _parts(problem._x):
        part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
    fem_petsc.assign(problem._x, problem._u)
    return problem._u


class LinearProblem(AssembledProblem):
    """DOLFINx's `LinearProblem`, with no assembled matrix where our solvers need none.

    Under ``-pc_type bras``, ``bras_hybridization`` or ``bras_condensation``, `A` and `P_mat` are matrix-free, unless a
    form has interior-facet terms. Otherwise they are assembled, and have their element matrices attached. Collective
    throughout.

    Parameters
    ----------
    a, L
        The bilinear and the linear form, or their blocks.
    petsc_options_prefix : str
        The options prefix of the solver.
    bcs, u, P, kind, petsc_options, form_compiler_options, jit_options, entity_maps : optional
        As for `dolfinx.fem.petsc.LinearProblem`. The name of an option may start with a dash.

    Examples
    --------
    >>> options = {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": 1e-12}
    >>> problem = petsc_bras.LinearProblem(a, L, petsc_options_prefix="mass_", petsc_options=options)
    >>> solution = problem.solve()
    """

    _A: Any = None
    _P_mat: Any = None
    _b: Any = None
    _x: Any = None
    _solver: Any = None
    _kind: Any = None
    _is_matrix_free = False
    #: The conditions that the matrices' elements have.
    _known_conditions: tuple[Any, ...] = ()

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        petsc_options_prefix: str,
        bcs: Any = None,
        u: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Any = None,
    ) -> None:
        compiler_arguments = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        self._kind = kind
        self._has_derivatives = differentiates_test_function(a if P is None else P)
        self._petsc_options_prefix = petsc_options_prefix

        if _asks_for_matrix_free(petsc_options_prefix, petsc_options):
            a = fem.form(a, dtype=PETSc.ScalarType, **compiler_arguments)
            P = fem.form(P, dtype=PETSc.ScalarType, **compiler_arguments)
            self._a = a
            self._preconditioner = P
            self._L = fem.form(L, dtype=PETSc.ScalarType, **compiler_arguments)
            self.bcs = [] if bcs is None else bcs
            self._is_matrix_free = self._make_matrix_free()

        if self._is_matrix_free:
            self._create_vectors(L, u)
            self._create_solver(petsc_options or {})
            return
        arguments = {"bcs": bcs, "u": u, "P": P, "kind": kind, "petsc_options": petsc_options}
        super().__init__(a, L, petsc_options_prefix=petsc_options_prefix, **arguments, **compiler_arguments)
        self._attach()

    def _conditions(self) -> tuple[Any, ...]:
        return tuple(self.bcs or ())

    def _attach(self) -> None:
        """Attach the element matrices to the assembled matrices."""
        self._known_conditions = self._conditions()
        for matrix, form in ((self._A, self._a), (self._P_mat, self._preconditioner)):
            if matrix is not None:
                attach_later(matrix, functools.partial(_elements, form, self._known_conditions, self._has_derivatives))

    def _replace_matrices(self, matrices: list[PETSc.Mat | None]) -> None:
        """Put new matrices in place of `A` and `P_mat`. They take over the null spaces."""
        old_matrices = (self._A, self._P_mat)
        for new, old, name in zip(matrices, old_matrices, ("A_", "P_mat_"), strict=True):
            if new is not None:
                new.setOptionsPrefix(self._petsc_options_prefix + name)
            if old is not None:
                copy_null_spaces(old, new)

        self._A = matrices[0]
        self._P_mat = matrices[1]
        if self._solver is not None:
            self._solver.setOperators(self._A, self._P_mat)
            # The solver, and perhaps the program, still hold the old matrices. On several ranks, PETSc keeps a matrix
            # after its last holder has dropped it, until this is called. So this frees those of the change before.
            PETSc.garbage_cleanup(self._A.comm)

    def _make_matrix_free(self) -> bool:
        """Replace the matrices by new matrix-free ones, and return whether the forms allow that."""
        self._known_conditions = self._conditions()
        matrices: list[PETSc.Mat | None] = [None, None]
        try:
            for index, form in enumerate((self._a, self._preconditioner)):
                if form is not None:
                    matrices[index] = matrix_free(_elements(form, self._known_conditions, self._has_derivatives))
        except BrasError:
            destroy(*matrices)
            return False
        self._replace_matrices(matrices)
        return True

    def _make_assembled(self) -> None:
        """Replace the matrix-free matrices by ones that DOLFINx's `solve` can assemble."""
        self._is_matrix_free = False
        forms = (self._a, self._preconditioner)
        matrices = [None if form is None else fem_petsc.create_matrix(form, kind=self._kind) for form in forms]
        self._replace_matrices(matrices)
        self._attach()

    def _create_vectors(self, load: Any, u: Any) -> None:
        """Create `b`, `x` and, unless it is given, `u`. `load` is the linear form before it was compiled."""
        kind = self._kind
        if kind is not None and not isinstance(kind, str):  # the types of a nest's blocks
            kind = "nest"
        spaces = fem.extract_function_spaces(self._L)
        self._b = fem_petsc.create_vector(spaces, kind=kind)
        self._x = fem_petsc.create_vector(spaces, kind=kind)
        self._b.setOptionsPrefix(self._petsc_options_prefix + "b_")
        self._x.setOptionsPrefix(self._petsc_options_prefix + "x_")

        if u is not None:
            self._u = u
        elif isinstance(self._L, Sequence):
            self._u = [_function_for(part) for part in load]
        else:
            self._u = _function_for(load)

    def _create_solver(self, options: dict[str, Any]) -> None:
        self._solver = PETSc.KSP().create(self._A.comm)
        self._solver.setOptionsPrefix(self._petsc_options_prefix)
        self._solver.setOperators(self._A, self._P_mat)
        with imposed(self._petsc_options_prefix, options):
            self._solver.setFromOptions()

    def _update_matrices(self) -> None:
        """Follow the program if it has chosen another PC, or other conditions."""
        if self._is_matrix_free and self._solver.getPC().getType() not in MATRIX_FREE:
            self._make_assembled()
            return

        if list(map(id, self._conditions())) == list(map(id, self._known_conditions)):
            return
        if not self._is_matrix_free:
            self._attach()
        elif not self._make_matrix_free():
            self._make_assembled()

    def solve(self) -> Any:
        """Solve for the coefficients and boundary values as they are now.

        Returns
        -------
        dolfinx.fem.Function or a sequence of them
            The solution `u`.
        """
        self._update_matrices()
        if self._is_matrix_free:
            return solve_without_assembly(self)
        return super().solve()
