"""The metric contrast of a mesh, which bounds what its geometry can do to BRAS."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ...core.errors import BrasError, together
from ...native.kernels import Array

#: The eigenvalues of the metric G_K under each pullback, from the singular values s of J_K and their product.
_METRICS = {
    "IdentityPullback": lambda s, volume: volume,
    "L2Piola": lambda s, volume: 1 / volume,
    "CovariantPiola": lambda s, volume: volume / s**2,
    "ContravariantPiola": lambda s, volume: s**2 / volume,
}


def _jacobians(mesh: Any, degree: int) -> Array:
    """J_K of the owned cells, at the equispaced points of this degree."""
    import firedrake as fd

    shape = mesh.geometric_dimension, mesh.topological_dimension
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.TensorFunctionSpace(mesh, family, degree, shape=shape, variant="equispaced")
    return fd.Function(space).interpolate(fd.Jacobian(mesh)).dat.data_ro.real.reshape(-1, *shape)


def metric_contrast(space: Any, *, reference: Any = None) -> float:
    """beta / alpha, where alpha I <= G_K <= beta I on all cells, for a Firedrake function space. Collective.

    With multiplicity weights, lambda_max(X M) is at most this times its value where every cell is the reference cell,
    or times its value on `reference`, a mesh with the same topology. Cells that are not affine are sampled.
    """
    import firedrake as fd

    element = space.ufl_element() if isinstance(space, fd.functionspaceimpl.WithGeometry) else None
    metric = _METRICS.get(type(element.pullback).__name__) if element is not None and len(space) == 1 else None
    if metric is None:
        raise BrasError(
            "metric_contrast() takes a Firedrake space in H1, H(curl), H(div) or L2. Give one field at a time."
        )
    meshes = [space.mesh()] if reference is None else [space.mesh(), reference]
    if meshes[-1].topology is not meshes[0].topology:
        raise BrasError(
            "`reference` must have the space's own topology. Make one mesh from the other, by Mesh(coordinates)."
        )
    affine = all(mesh.is_piecewise_linear_simplex_domain() for mesh in meshes)
    degree = 0 if affine else 2 * max(mesh.ufl_coordinate_element().embedded_subdegree for mesh in meshes)
    jacobians = [_jacobians(mesh, degree) for mesh in meshes]
    with together(space.comm), np.errstate(divide="ignore", invalid="ignore"):
        if reference is not None:
            jacobians[0] = jacobians[0] @ np.linalg.inv(np.linalg.qr(jacobians[1], mode="r"))
        singular = np.linalg.svd(jacobians[0], compute_uv=False)
        if not (singular > 0).all():
            raise BrasError("The mesh has a degenerate cell, so its metric contrast is infinite.")
        values = metric(singular, singular.prod(axis=1, keepdims=True))
    beta = space.comm.allreduce(values.max(initial=0), op=MPI.MAX)
    return float(beta / space.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN))
