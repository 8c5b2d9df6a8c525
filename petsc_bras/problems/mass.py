"""The mass system (w u, v) = f."""

from typing import Any

import firedrake as fd

from ..errors import BrasError
from .system import System, random_rhs


def function_space(mesh: Any, family: str, degree: int) -> Any:
    try:
        return fd.FunctionSpace(mesh, family, degree)
    except (ValueError, NotImplementedError) as error:
        raise BrasError(
            f"There is no {family} element of degree {degree} on {mesh.ufl_cell().cellname} cells ({error}). "
            "Choose another --family: Q and RTCF are for quadrilaterals, and Lagrange suits every cell."
        ) from None


def smooth_weight(mesh: Any) -> Any:
    """A field between 1/e and e that varies inside cells, so that no two element matrices are alike."""
    x = fd.SpatialCoordinate(mesh)
    return fd.Function(fd.FunctionSpace(mesh, "Lagrange", 1)).interpolate(fd.exp(fd.sin(7 * x[0]) * fd.cos(5 * x[1])))


def mass_system(mesh: Any, family: str, degree: int, weight: Any = 1) -> System:
    space = function_space(mesh, family, degree)
    return System(weight * fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx, random_rhs(space))


_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
#: The solvers that are compared, by label.
SOLVERS: dict[str, dict[str, Any]] = {
    "Jacobi": _CG | {"pc_type": "jacobi"},
    "ICC": _CG | {"pc_type": "bjacobi", "sub_pc_type": "icc"},
    "SSOR": {"ksp_type": "cg", "ksp_norm_type": "natural", "pc_type": "eisenstat"},
    "BRAS assembled": _CG | {"pc_type": "bras", "pc_bras_storage": "aij"},
    "BRAS with CG": _CG | {"pc_type": "bras"},
    "BRAS fast": {"mat_type": "matfree", "ksp_type": "bras", "pc_type": "bras"},
}
