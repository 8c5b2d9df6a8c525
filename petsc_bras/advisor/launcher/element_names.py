"""Remember what a DOLFINx program calls its elements. Basix keeps only its own name for each family."""

import functools
from typing import Any

#: The attribute of the module `basix.ufl` that holds the names, by the result of `key_of`.
ATTRIBUTE = "_petsc_bras_names"


def key_of(element: Any) -> tuple[object, ...]:
    """Return what tells a scalar Basix element from others."""
    return element.family.name, element.cell_type.name, element.degree, element.discontinuous


def record_in(basix_ufl: Any) -> None:
    """Make `basix.ufl.element` record the names that it is given."""
    own = basix_ufl.element
    names: dict[tuple[object, ...], str] = {}

    @functools.wraps(own)
    def element(family: Any, *arguments: Any, **keywords: Any) -> Any:
        made = own(family, *arguments, **keywords)
        if isinstance(family, str):
            # The coordinates' element is made first, so the program's own name comes later.
            names[key_of(made.basix_element)] = family
        return made

    basix_ufl.element = element
    setattr(basix_ufl, ATTRIBUTE, names)
