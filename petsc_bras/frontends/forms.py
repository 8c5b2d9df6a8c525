"""Element matrices from a form of Firedrake or DOLFINx. Neither library is imported unless the program has done so."""

import sys
from typing import Any

from ..core.elements import Elements
from ..core.errors import BrasError
from .dolfinx import forms as dolfinx
from .firedrake import forms as firedrake


def elements_from_form(form: Any, bcs: Any = (), *, form_compiler_parameters: dict[str, Any] | None = None) -> Elements:
    """Return the element matrices of a bilinear form of Firedrake or DOLFINx.

    Collective. The result stores no matrices: they are computed from the present coefficients and coordinates whenever
    they are needed.

    Parameters
    ----------
    form : ufl.Form, dolfinx.fem.Form or list of lists of them
        A bilinear form with the same test and trial space. In DOLFINx it may be compiled already, and may be a square
        list of rows of blocks, with None for a zero block.
    bcs : DirichletBC or sequence of DirichletBC, optional
        The Dirichlet conditions that the operator is assembled with.
    form_compiler_parameters : dict, optional
        Parameters for the form compiler. Give those that the operator is assembled with.

    Returns
    -------
    Elements
        An opaque object, to pass to `attach`, `matrix_free`, `inverse_matrix` or `mass_factor`.

    Raises
    ------
    BrasError
        If the form is not a sum of square element matrices over one mesh: for instance if it is zero, is not bilinear,
        has different test and trial spaces, or has a field in the Real space. Also if a condition is not a DirichletBC.
        For a DOLFINx list of blocks, some of these are raised only when the result is used, because the other blocks
        may still serve a fieldsplit.

    Examples
    --------
    In Firedrake:

    >>> space = FunctionSpace(UnitSquareMesh(8, 8), "CG", 2)
    >>> form = inner(TrialFunction(space), TestFunction(space)) * dx
    >>> bc = DirichletBC(space, 0, "on_boundary")
    >>> mass = assemble(form, bcs=bc).petscmat
    >>> petsc_bras.attach(mass, petsc_bras.elements_from_form(form, bc))
    """
    if "dolfinx" in sys.modules and dolfinx.recognises(form):
        return dolfinx.elements_from_form(form, bcs, form_compiler_parameters)
    if "firedrake" in sys.modules:
        return firedrake.elements_from_form(form, bcs, form_compiler_parameters=form_compiler_parameters)
    raise BrasError(f"BRAS needs a bilinear UFL form of Firedrake or DOLFINx, and this {type(form).__name__} is none.")
