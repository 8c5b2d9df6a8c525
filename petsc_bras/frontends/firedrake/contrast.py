"""The metric contrast of a mesh, which bounds what its geometry can do to BRAS."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from ...core.errors import BrasError, together
from ...native.kernels import Array

#: For each pullback, the eigenvalues of the metric G_K, given the singular values s of J_K and their product.
_METRIC_EIGENVALUES = {
    "IdentityPullback": lambda s, volume: volume,
    "L2Piola": lambda s, volume: 1 / volume,
    "CovariantPiola": lambda s, volume: volume / s**2,
    "ContravariantPiola": lambda s, volume: s**2 / volume,
}


def metric_contrast(space: Any, *, reference: Any = None) -> float:
    """Return the metric contrast of a Firedrake function space.

    Collective. Pulled back to the reference cell, the mass form of a cell K has a metric G_K. The contrast is
    beta / alpha, where alpha I <= G_K <= beta I on all cells. With multiplicity weights, lambda_max(X M) is at most the
    contrast times its value where every cell is the reference cell. Cells that are not affine are sampled.

    Parameters
    ----------
    space : firedrake.FunctionSpace
        A space in H1, H(curl), H(div) or L2, with a single field.
    reference : firedrake.MeshGeometry, optional
        A mesh with the same topology as that of `space`, to compare with in place of the reference cell. The bound is
        then relative to the value of lambda_max(X M) on this mesh.

    Returns
    -------
    float
        The contrast, which is at least 1 and the same on all ranks.

    Raises
    ------
    BrasError
        If `space` is not such a space, `reference` has another topology, or a cell is degenerate.

    Examples
    --------
    >>> space = FunctionSpace(UnitSquareMesh(8, 8), "CG", 2)
    >>> round(petsc_bras.metric_contrast(space), 6)
    1.0
    """
    metric_eigenvalues = _metric_of(space)
    meshes = [space.mesh()]
    if reference is not None:
        if reference.topology is not space.mesh().topology:
            raise BrasError(
                "`reference` must have the space's own topology. Make one mesh from the other, by Mesh(coordinates)."
            )
        meshes.append(reference)

    degree = _sampling_degree(meshes)
    jacobians = _jacobians(space.mesh(), degree)
    reference_jacobians = None
    if reference is not None:
        reference_jacobians = _jacobians(reference, degree)

    with together(space.comm), np.errstate(divide="ignore", invalid="ignore"):
        if reference_jacobians is not None:
            # R of J = Q R has the same metric as J, and is square even on a manifold.
            jacobians = jacobians @ np.linalg.inv(np.linalg.qr(reference_jacobians, mode="r"))
        singular_values = np.linalg.svd(jacobians, compute_uv=False)
        if not (singular_values > 0).all():
            raise BrasError("The mesh has a degenerate cell, so its metric contrast is infinite.")
        eigenvalues = metric_eigenvalues(singular_values, singular_values.prod(axis=1, keepdims=True))

    beta = space.comm.allreduce(eigenvalues.max(initial=0), op=MPI.MAX)
    alpha = space.comm.allreduce(eigenvalues.min(initial=np.inf), op=MPI.MIN)
    return float(beta / alpha)


def _metric_of(space: Any) -> Callable[[Array, Array], Array]:
    """Return a space's entry in `_METRIC_EIGENVALUES`."""
    import firedrake as fd

    if isinstance(space, fd.functionspaceimpl.WithGeometry) and len(space) == 1:
        pullback = type(space.ufl_element().pullback).__name__
        if pullback in _METRIC_EIGENVALUES:
            return _METRIC_EIGENVALUES[pullback]
    raise BrasError("metric_contrast() takes a Firedrake space in H1, H(curl), H(div) or L2. Give one field at a time.")


def _sampling_degree(meshes: list[Any]) -> int:
    """Return the degree of the points at which to sample the Jacobians. One point is enough for an affine cell."""
    if all(mesh.is_piecewise_linear_simplex_domain() for mesh in meshes):
        return 0
    return 2 * max(mesh.ufl_coordinate_element().embedded_subdegree for mesh in meshes)


def _jacobians(mesh: Any, degree: int) -> Array:
    """Return J_K of the owned cells, at the equispaced points of this degree."""
    import firedrake as fd

    shape = (mesh.geometric_dimension, mesh.topological_dimension)
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    space = fd.TensorFunctionSpace(mesh, family, degree, shape=shape, variant="equispaced")
    jacobian = fd.Function(space).interpolate(fd.Jacobian(mesh))
    return jacobian.dat.data_ro.real.reshape(-1, *shape)
