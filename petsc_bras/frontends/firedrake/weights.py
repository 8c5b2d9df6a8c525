"""Recognise a weighted mass form, (w u, v) with a scalar w, and find the quadrature that Firedrake gives it."""

from typing import Any

import numpy as np

_POINTS: dict[tuple[str, Any], frozenset[int]] = {}


def _coefficient(integrand: Any, arguments: tuple[Any, ...], indices: tuple[tuple[int, ...], ...]) -> Any:
    """The integrand, simplified, with a unit vector in place of each argument."""
    import ufl
    from ufl.algorithms import expand_indices

    units = {}
    for argument, index in zip(arguments, indices, strict=True):
        unit = np.zeros(argument.ufl_shape)
        unit[index] = 1
        units[argument] = ufl.as_tensor(unit.tolist()) if index else ufl.as_ufl(1.0)
    return expand_indices(ufl.replace(integrand, units))


def scalar_weight(integrand: Any, arguments: tuple[Any, ...]) -> Any:
    """w if the integrand is w (u, v), and else None."""
    import ufl
    from ufl.algorithms import extract_arguments
    from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
    from ufl.corealg.traversal import unique_pre_traversal

    integrand = apply_algebra_lowering(integrand)
    if any(
        isinstance(node, ufl.classes.Derivative) and extract_arguments(node) for node in unique_pre_traversal(integrand)
    ):
        return None
    indices = [*np.ndindex(arguments[0].ufl_shape)]
    try:
        weight, *others = (_coefficient(integrand, arguments, (i, i)) for i in indices)
        couplings = [_coefficient(integrand, arguments, (i, j)) for i in indices for j in indices if i != j]
    except (ValueError, NotImplementedError):  # UFL cannot expand every operator
        return None
    isotropic = all(bool(weight == other) for other in others)
    return weight if isotropic and all(isinstance(term, ufl.classes.Zero) for term in couplings) else None


def can_be_interpolated(weight: Any) -> bool:
    """Whether the weight has a value at any point of a cell, and not only under the form's own quadrature."""
    import ufl
    from ufl.corealg.traversal import unique_pre_traversal

    return not any(
        isinstance(node, ufl.classes.CellAvg | ufl.classes.FacetAvg | ufl.classes.QuadratureWeight)
        or (isinstance(node, ufl.Coefficient) and "Quadrature" in repr(node.ufl_element()))
        for node in unique_pre_traversal(weight)
    )


def gauss_points(integral: Any, parameters: dict[str, Any] | None) -> frozenset[int]:
    """The numbers of points that the integral has along its axes. Empty if its rule is not Gauss's."""
    import firedrake
    import ufl
    from tsfc.ufl_utils import compute_form_data

    settings = dict(firedrake.parameters["form_compiler"]) | (parameters or {}) | integral.metadata()
    if settings.get("quadrature_rule", "auto") not in ("auto", "default", None):
        return frozenset()
    form, degree = ufl.Form([integral]), settings.get("quadrature_degree", "auto")
    if (key := (form.signature(), degree)) not in _POINTS:
        if degree in ("auto", "default", None, -1):
            degree = compute_form_data(form).integral_data[0].integrals[0].metadata()["estimated_polynomial_degree"]
        degrees = np.ravel(np.hstack(degree if isinstance(degree, tuple) else [degree]))
        _POINTS[key] = frozenset(int(part) // 2 + 1 for part in degrees)
    return _POINTS[key]
