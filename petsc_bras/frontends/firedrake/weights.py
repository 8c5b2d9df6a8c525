"""Recognise a weighted mass form, (w u, v) with a scalar w, and find the quadrature that Firedrake gives it."""

from typing import Any

import numpy as np

#: The results of `gauss_points`, by the integral's signature and its requested degree. Estimating a degree is slow.
_POINT_COUNTS: dict[tuple[str, Any], frozenset[int]] = {}


def scalar_weight(integrand: Any, arguments: tuple[Any, ...]) -> Any:
    """Return w if the integrand is w (u, v) for the arguments u and v, and otherwise None."""
    import ufl
    from ufl.algorithms import extract_arguments
    from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
    from ufl.corealg.traversal import unique_pre_traversal

    integrand = apply_algebra_lowering(integrand)
    for node in unique_pre_traversal(integrand):
        if isinstance(node, ufl.classes.Derivative) and extract_arguments(node):
            return None

    # The integrand is v^T W u for a matrix W, which must be w times the identity.
    components = list(np.ndindex(arguments[0].ufl_shape))
    try:
        diagonal = [_matrix_entry(integrand, arguments, (i, i)) for i in components]
        off_diagonal = [_matrix_entry(integrand, arguments, (i, j)) for i in components for j in components if i != j]
    except (ValueError, NotImplementedError):  # UFL cannot expand every operator
        return None

    weight = diagonal[0]
    if not all(bool(weight == entry) for entry in diagonal[1:]):
        return None
    if not all(isinstance(entry, ufl.classes.Zero) for entry in off_diagonal):
        return None
    return weight


def _matrix_entry(integrand: Any, arguments: tuple[Any, ...], components: tuple[tuple[int, ...], ...]) -> Any:
    """Return the integrand, simplified, with each argument replaced by the unit vector of one component."""
    import ufl
    from ufl.algorithms import expand_indices

    units = {}
    for argument, component in zip(arguments, components, strict=True):
        if argument.ufl_shape:
            unit = np.zeros(argument.ufl_shape)
            unit[component] = 1
            units[argument] = ufl.as_tensor(unit.tolist())
        else:
            units[argument] = ufl.as_ufl(1.0)
    return expand_indices(ufl.replace(integrand, units))


def can_be_interpolated(weight: Any) -> bool:
    """Return whether the weight has a value at any point of a cell, and not only under the form's own quadrature."""
    import ufl
    from ufl.corealg.traversal import unique_pre_traversal

    for node in unique_pre_traversal(weight):
        if isinstance(node, ufl.classes.CellAvg | ufl.classes.FacetAvg | ufl.classes.QuadratureWeight):
            return False
        if isinstance(node, ufl.Coefficient) and "Quadrature" in repr(node.ufl_element()):
            return False
    return True


def gauss_points(integral: Any, parameters: dict[str, Any] | None) -> frozenset[int]:
    """Return the distinct numbers of points that an integral's rule has along the axes; none unless it is Gauss's."""
    import firedrake
    import ufl
    from tsfc.ufl_utils import compute_form_data

    settings = dict(firedrake.parameters["form_compiler"]) | (parameters or {}) | integral.metadata()
    if settings.get("quadrature_rule", "auto") not in ("auto", "default", None):
        return frozenset()

    form = ufl.Form([integral])
    degree = settings.get("quadrature_degree", "auto")
    key = (form.signature(), degree)
    if key in _POINT_COUNTS:
        return _POINT_COUNTS[key]

    if degree in ("auto", "default", None, -1):
        processed_integral = compute_form_data(form).integral_data[0].integrals[0]
        degree = processed_integral.metadata()["estimated_polynomial_degree"]

    # On an extruded mesh the degree is a tuple, with an entry for each factor of the cell.
    degrees = np.ravel(np.hstack(degree if isinstance(degree, tuple) else [degree]))
    # Gauss's rule with n points is exact up to degree 2 n - 1.
    _POINT_COUNTS[key] = frozenset(int(part) // 2 + 1 for part in degrees)
    return _POINT_COUNTS[key]
