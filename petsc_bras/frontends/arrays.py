"""Element matrices from plain arrays."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..core.elements import CellGroup, Elements, chunks
from ..core.errors import BrasError, together
from ..native.kernels import Array, kernels
from ..native.plugin import INDEX, SCALAR


class _CellType(NamedTuple):
    """The user's arrays for one type of cell, once they have been checked."""

    matrices: Array
    dofs: Array
    signs: Array | None


def elements_from_arrays(
    matrices: ArrayLike | Sequence[ArrayLike],
    dofs: ArrayLike | Sequence[ArrayLike],
    size: int,
    *,
    lgmap: ArrayLike | PETSc.LGMap | None = None,
    signs: ArrayLike | Sequence[ArrayLike | None] | None = None,
    constrained: ArrayLike = (),
    comm: MPI.Intracomm | PETSc.Comm | None = None,
) -> Elements:
    """Return the element matrices of an operator, given as plain arrays.

    Collective. Each rank gives its own cells, and every cell must be given on exactly one rank. The operator must be
    the sum of the element matrices.

    Parameters
    ----------
    matrices : array_like or list of array_like
        The element matrices, of shape (cells, n, n). For several types of cell, give a list with one array for each.
        The arrays are not copied: change them in place with the operator, and the next set-up reads them again.
    dofs : array_like or list of array_like
        The DOFs of each cell, of shape (cells, n), or a list likewise. They are global rows of the operator, or
        indices into `lgmap` if that is given.
    size : int
        The number of the operator's rows that this rank owns.
    lgmap : array_like or petsc4py.PETSc.LGMap, optional
        The global row of each local index, or -1 for a DOF that is not in the operator.
    signs : array_like or list of array_like, optional
        The orientations: +1 or -1 for each entry of `dofs`. A cell's basis function is the global one times its sign.
    constrained : array_like, optional
        The DOFs under Dirichlet conditions, numbered like `dofs`. It is enough that one rank lists a DOF. The
        operator's diagonal need not be 1 on these rows.
    comm : mpi4py.MPI.Intracomm or petsc4py.PETSc.Comm, optional
        The operator's communicator. The default is ``PETSc.COMM_WORLD``.

    Returns
    -------
    Elements
        An opaque object, to pass to `attach`, `matrix_free`, `inverse_matrix` or `mass_factor`.

    Raises
    ------
    BrasError
        On every rank, if on any rank an array has the wrong shape or type, an index is out of range, a sign is not +1
        or -1, `size` is not a non-negative integer, or there are more than 2^31 - 2 cells or DOFs.

    Examples
    --------
    The P1 mass matrix of two cells of unit length, on one rank:

    >>> matrices = np.tile([[2.0, 1.0], [1.0, 2.0]], (2, 1, 1)) / 6
    >>> elements = petsc_bras.elements_from_arrays(matrices, [[0, 1], [1, 2]], size=3)
    >>> petsc_bras.matrix_free(elements).getSize()
    (3, 3)
    """
    mpi_comm = _mpi_comm(comm)
    with together(mpi_comm):
        if not isinstance(size, int | np.integer) or size < 0:
            raise BrasError(f"`size` must be the number of rows that this rank owns, not {size!r}.")
    global_size = mpi_comm.allreduce(int(size))

    with together(mpi_comm):
        index_limit = global_size
        if lgmap is not None:
            if isinstance(lgmap, PETSc.LGMap):
                lgmap = lgmap.getIndices()
            lgmap = _checked_indices("lgmap", lgmap, -1, global_size).ravel()
            index_limit = len(lgmap)
        cell_types = _checked_cell_types(matrices, dofs, signs, index_limit)
        fixed = _checked_indices("constrained", constrained, 0, index_limit).ravel()

    local_dofs = [cell_type.dofs for cell_type in cell_types]
    if lgmap is None:
        lgmap, local_dofs, fixed = numbered_locally(local_dofs, fixed)

    groups = []
    for number, cell_type in enumerate(cell_types):
        name_suffix = ""
        if len(cell_types) > 1:
            name_suffix += f" of type {number}"
        if mpi_comm.size > 1:
            name_suffix += f" on rank {mpi_comm.rank}"
        group = CellGroup(
            dofs=np.array(local_dofs[number], np.int32, order="C"),
            matrices=functools.partial(_signed_matrices, cell_type.matrices, cell_type.signs),
            name=functools.partial(_cell_name, name_suffix),
        )
        groups.append(group)

    return Elements(
        comm=mpi_comm,
        size=int(size),
        groups=tuple(groups),
        lgmap=lgmap,
        constrained=fixed,
        prepare=functools.partial(_checksum, [cell_type.matrices for cell_type in cell_types]),
        origin="arrays",
    )


def numbered_locally(rows: list[Array], fixed: Array) -> tuple[Array, list[Array], Array]:
    """Return the distinct global rows as a local-to-global map, and then both arguments as indices into that map."""
    lgmap = np.unique(np.concatenate([fixed, *(indices.ravel() for indices in rows)]))
    local_dofs = [np.searchsorted(lgmap, indices) for indices in rows]
    return lgmap, local_dofs, np.searchsorted(lgmap, fixed)


def _mpi_comm(comm: MPI.Intracomm | PETSc.Comm | None) -> MPI.Intracomm:
    if comm is None:
        comm = PETSc.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        return comm.tompi4py()
    return comm


def _checked_indices(name: str, values: ArrayLike, low: int, high: int) -> Array:
    """Return the argument called `name` as PETSc indices, which must lie in [low, high)."""
    array = np.asarray(values)
    if array.size:
        if array.dtype.kind not in "iu":
            raise BrasError(f"`{name}` must hold integers, not {array.dtype}.")
        smallest = int(array.min())
        largest = int(array.max())
        if smallest < low or largest >= high:
            index = smallest if smallest < low else largest
            raise BrasError(
                f"`{name}` holds the index {index}, which is out of range: it must be from {low} to {high - 1}."
            )
    return array.astype(INDEX)


def _checked_cell_types(matrices: Any, dofs: Any, signs: Any, index_limit: int) -> list[_CellType]:
    """Check the arguments, which are either the arrays of one type of cell or lists of such arrays."""
    is_list_of_types = isinstance(dofs, list | tuple) and (not dofs or any(np.ndim(item) == 2 for item in dofs))
    if not is_list_of_types:
        return [_checked_cell_type(matrices, dofs, signs, index_limit)]

    if signs is None:
        signs = [None] * len(dofs)
    if len({len(matrices), len(dofs), len(signs)}) > 1:
        raise BrasError("`matrices`, `dofs` and `signs` must list the same number of cell types.")
    return [
        _checked_cell_type(own_matrices, own_dofs, own_signs, index_limit)
        for own_matrices, own_dofs, own_signs in zip(matrices, dofs, signs, strict=True)
    ]


def _checked_cell_type(matrices: ArrayLike, dofs: ArrayLike, signs: ArrayLike | None, index_limit: int) -> _CellType:
    matrices = np.asarray(matrices)
    dofs = _checked_indices("dofs", dofs, 0, index_limit)
    if not matrices.size and not dofs.size:
        # A rank without cells may give empty arrays of any shape.
        return _CellType(np.zeros((0, 1, 1)), np.zeros((0, 1), INDEX), None)

    if dofs.ndim != 2 or matrices.shape != (*dofs.shape, dofs.shape[1]):
        raise BrasError(
            f"`matrices` must have the shape (cells, n, n) and `dofs` (cells, n), not {matrices.shape} and "
            f"{dofs.shape}."
        )
    if not np.can_cast(matrices.dtype, SCALAR, "same_kind"):
        raise BrasError(f"`matrices` holds {matrices.dtype}, but this PETSc's scalars are {SCALAR}.")
    if signs is None:
        return _CellType(matrices, dofs, None)

    signs = np.asarray(signs)
    if signs.shape != dofs.shape or not np.isin(signs, (-1, 1)).all():
        raise BrasError(f"`signs` must hold +1 or -1 for each entry of `dofs`, in the shape {dofs.shape}.")
    return _CellType(matrices, dofs, signs.astype(np.int8))


def _signed_matrices(matrices: Array, signs: Array | None, cells: Array) -> Array:
    """Return the matrices of some cells, in the orientation of the global basis functions."""
    if signs is None:
        return matrices[cells]
    return matrices[cells] * signs[cells, :, None] * signs[cells, None, :]


def _cell_name(suffix: str, cell: int) -> str:
    return f"cell {cell}{suffix}"


def _checksum(matrices_by_type: list[Array]) -> int:
    """Return a checksum of the user's matrices."""
    checksums = []
    for matrices in matrices_by_type:
        # Work in chunks, because an array that is broadcast or strided must be copied to be read.
        for span in chunks(len(matrices), matrices[:1].size):
            checksums.append(kernels.checksum(matrices[span]))
    return hash(tuple(checksums))
