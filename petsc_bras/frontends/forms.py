"""Element matrices from a form, of whichever library it is. Neither is imported unless the program has done so."""

import sys
from typing import Any

from ..core.elements import Elements
from ..core.errors import BrasError
from .dolfinx import forms as dolfinx
from .firedrake import forms as firedrake


def elements_from_form(form: Any, bcs: Any = (), *, form_compiler_parameters: dict[str, Any] | None = None) -> Elements:
    """The record of a bilinear form under a Dirichlet condition or a list of them. Collective.

    The form is Firedrake's or DOLFINx's; the latter may be compiled, and may be a list of rows of blocks. The record
    holds no numbers: they are computed from the present coefficients and coordinates whenever they are needed.
    """
    if "dolfinx" in sys.modules and dolfinx.recognises(form):
        return dolfinx.elements_from_form(form, bcs, form_compiler_parameters)
    if "firedrake" not in sys.modules:
        raise BrasError(
            f"BRAS needs a bilinear UFL form of Firedrake or DOLFINx, and this {type(form).__name__} is none."
        )
    return firedrake.elements_from_form(form, bcs, form_compiler_parameters=form_compiler_parameters)
