"""Tell a stiffness form from a mass form, in UFL."""

from typing import Any


def differentiates_test_function(form: Any) -> bool:
    """Return whether a UFL form has a spatial derivative of its test function. Anything but such a form has none."""
    import ufl
    from ufl.algorithms import extract_type
    from ufl.classes import Argument, CompoundDerivative

    if not isinstance(form, ufl.Form):
        return False
    for derivative in extract_type(form, CompoundDerivative):
        if any(argument.number() == 0 for argument in extract_type(derivative, Argument)):
            return True
    return False
