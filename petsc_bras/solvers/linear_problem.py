"""DOLFINx's LinearProblem, without assembly where our solvers need none. Importing this imports DOLFINx."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from dolfinx.fem.petsc import LinearProblem as AssembledProblem
from petsc4py import PETSc

from ..core.errors import BrasError
from ..core.inner import destroy, imposed
from ..core.matrices import copy_null_spaces
from ..frontends.attached import attach_later, matrix_free
from ..frontends.dolfinx.forms import elements_from_form

#: The PC types that need no entries of a matrix.
MATRIX_FREE = ("bras", "bras_hybridization")


def _parts(vector: PETSc.Vec) -> list[PETSc.Vec]:
    """The ghosted vectors that it consists of."""
    return vector.getNestSubVecs() if vector.getType() == PETSc.Vec.Type.NEST else [vector]


def _has_values(bc: Any) -> bool:
    """Lifting visits every cell, even for a condition whose Function or Constant is zero."""
    return bool(np.any(bc.g.x.array if hasattr(bc.g, "x") else bc.g.value))


class LinearProblem(AssembledProblem):
    """It takes the arguments of `dolfinx.fem.petsc.LinearProblem`. Collective throughout.

    Under -pc_type bras or bras_hybridization, `A` and `P_mat` are matrix-free, unless a form has interior-facet terms.
    Otherwise they are assembled, and know their elements.
    """

    _A: Any = None
    _P_mat: Any = None
    _b: Any = None
    _x: Any = None
    _solver: Any = None
    _kind: Any = None
    _is_matrix_free = False
    #: The conditions that the matrices' elements have.
    _known: tuple[Any, ...] = ()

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
        compiling = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        compiling |= {"entity_maps": entity_maps}
        self._kind, self._petsc_options_prefix = kind, petsc_options_prefix
        if self._asks_for_ours(petsc_options_prefix, petsc_options):
            a, self._L, P = (fem.form(form, dtype=PETSc.ScalarType, **compiling) for form in (a, L, P))
            self._a, self._preconditioner, self.bcs = a, P, [] if bcs is None else bcs
            self._is_matrix_free = self._make_matrix_free()
        if self._is_matrix_free:
            self._complete(L, u, petsc_options or {})
            return
        given = {"bcs": bcs, "u": u, "P": P, "kind": kind, "petsc_options": petsc_options}
        super().__init__(a, L, petsc_options_prefix=petsc_options_prefix, **given, **compiling)
        self._attach()

    def _asks_for_ours(self, prefix: str, options: dict[str, Any] | None) -> bool:
        """As in DOLFINx, the database is read only if some options are given."""
        if options is None or not prefix:
            return False
        with imposed(prefix, options):
            return PETSc.Options(prefix).getString("pc_type", "") in MATRIX_FREE

    def _conditions(self) -> tuple[Any, ...]:
        return tuple(self.bcs or ())

    def _attach(self) -> None:
        self._known = self._conditions()
        for matrix, form in ((self._A, self._a), (self._P_mat, self._preconditioner)):
            if matrix is not None:
                attach_later(matrix, functools.partial(elements_from_form, form, self._known, None))

    def _install(self, matrices: list[PETSc.Mat | None]) -> None:
        """In place of the present ones, whose null spaces they take over."""
        for new, old, name in zip(matrices, (self._A, self._P_mat), ("A_", "P_mat_"), strict=True):
            if new is not None:
                new.setOptionsPrefix(self._petsc_options_prefix + name)
            if old is not None:
                copy_null_spaces(old, new)
        self._A, self._P_mat = matrices
        if self._solver is not None:
            self._solver.setOperators(*matrices)

    def _make_matrix_free(self) -> bool:
        """Whether the forms allow it."""
        self._known, matrices = self._conditions(), []
        try:
            for form in (self._a, self._preconditioner):
                matrices.append(None if form is None else matrix_free(elements_from_form(form, self._known, None)))
        except BrasError:
            destroy(*matrices)
            return False
        self._install(matrices)
        return True

    def _complete(self, load: Any, u: Any, options: dict[str, Any]) -> None:
        """The rest of a matrix-free problem."""
        prefix, blocked = self._petsc_options_prefix, isinstance(self._L, Sequence)
        kind = self._kind if self._kind is None or isinstance(self._kind, str) else "nest"
        spaces = fem.extract_function_spaces(self._L)
        self._b, self._x = (fem_petsc.create_vector(spaces, kind=kind) for _ in range(2))
        self._b.setOptionsPrefix(prefix + "b_")
        self._x.setOptionsPrefix(prefix + "x_")
        if u is None:
            functions = [
                fem.Function(part.arguments()[0].ufl_function_space()) for part in (load if blocked else [load])
            ]
            u = functions if blocked else functions[0]
        self._u, self._solver = u, PETSc.KSP().create(self._A.comm)
        self._solver.setOptionsPrefix(prefix)
        self._solver.setOperators(self._A, self._P_mat)
        with imposed(prefix, options):
            self._solver.setFromOptions()

    def _follow_the_program(self) -> None:
        """Which may have chosen another PC, or other conditions."""
        if self._is_matrix_free and self._solver.getPC().getType() not in MATRIX_FREE:
            self._is_matrix_free, forms = False, (self._a, self._preconditioner)
            self._install([None if form is None else fem_petsc.create_matrix(form, kind=self._kind) for form in forms])
            self._attach()
        elif [*map(id, self._conditions())] != [*map(id, self._known)]:
            self._make_matrix_free() if self._is_matrix_free else self._attach()

    def _assemble_load(self) -> None:
        b, bcs = self._b, [*self._known]
        for part in _parts(b):
            with part.localForm() as local:
                local.set(0)
        fem_petsc.assemble_vector(b, self._L)
        blocked = isinstance(self._L, Sequence)
        if bcs and b.comm.tompi4py().allreduce(any(map(_has_values, bcs))):
            lifted = fem.bcs_by_block(fem.extract_function_spaces(self._a, 1), bcs) if blocked else [bcs]
            fem_petsc.apply_lifting(b, self._a if blocked else [self._a], bcs=lifted)
        for part in _parts(b):
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        if bcs:
            fem_petsc.set_bc(b, fem.bcs_by_block(fem.extract_function_spaces(self._L), bcs) if blocked else bcs)

    def solve(self) -> Any:
        """For the coefficients and boundary values as they are now. It returns `u`."""
        self._follow_the_program()
        if not self._is_matrix_free:
            return super().solve()
        self._assemble_load()
        self._solver.solve(self._b, self._x)
        for part in _parts(self._x):
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        fem_petsc.assign(self._x, self._u)
        return self._u
