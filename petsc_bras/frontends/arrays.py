"""Element matrices from plain arrays."""

import functools
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..core.elements import CellGroup, Elements, chunks
from ..core.errors import BrasError, together
from ..native.kernels import Array, kernels
from ..native.plugin import INDEX, SCALAR


def _indices(what: str, values: ArrayLike, low: int, high: int) -> Array:
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        raise BrasError(f"`{what}` must hold integers, not {array.dtype}.")
    if array.size and not (low <= int(array.min()) and int(array.max()) < high):
        bad = array.min() if int(array.min()) < low else array.max()
        raise BrasError(f"`{what}` holds the index {bad}, which is out of range: it must be from {low} to {high - 1}.")
    return array.astype(INDEX)


def _checked(
    matrices: ArrayLike, dofs: ArrayLike, signs: ArrayLike | None, limit: int
) -> tuple[Array, Array, Array | None]:
    blocks, indices = np.asarray(matrices), _indices("dofs", dofs, 0, limit)
    if not blocks.size and not indices.size:
        return np.zeros((0, 1, 1)), np.zeros((0, 1), INDEX), None
    if indices.ndim != 2 or blocks.shape != (*indices.shape, indices.shape[1]):
        raise BrasError(
            f"`matrices` must have the shape (cells, n, n) and `dofs` (cells, n), not {blocks.shape} and "
            f"{indices.shape}."
        )
    if not np.can_cast(blocks.dtype, SCALAR, "same_kind"):
        raise BrasError(f"`matrices` holds {blocks.dtype}, but this PETSc's scalars are {SCALAR}.")
    if signs is None:
        return blocks, indices, None
    flips = np.asarray(signs)
    if flips.shape != indices.shape or not np.isin(flips, (-1, 1)).all():
        raise BrasError(f"`signs` must hold +1 or -1 for each entry of `dofs`, in the shape {indices.shape}.")
    return blocks, indices, flips.astype(np.int8)


def _take(blocks: Array, signs: Array | None, cells: Array) -> Array:
    return blocks[cells] if signs is None else blocks[cells] * signs[cells, :, None] * signs[cells, None, :]


def _name(suffix: str, cell: int) -> str:
    return f"cell {cell}{suffix}"


def _is_list_of_types(dofs: object) -> bool:
    return isinstance(dofs, list | tuple) and (not dofs or any(np.ndim(item) == 2 for item in dofs))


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
    """The record of this rank's own cells, each of which must be given on exactly one rank. Collective.

    matrices: (cells, n, n), or a list of such arrays, one for each type of cell. They are not copied, and are read
        again at each set-up.
    dofs: (cells, n), or a list likewise: global rows, or indices into `lgmap` if that is given.
    size: the number of the operator's rows that this rank owns.
    lgmap: the global row of each local index, or -1 for a DOF that is not in the operator.
    signs: +1 or -1 for each entry of `dofs`, where a cell's basis function is the global one times that sign.
    constrained: DOFs under Dirichlet conditions, numbered like `dofs`. One rank's word is enough.
    comm: the operator's communicator; PETSc's world by default.
    """
    ranks = PETSc.COMM_WORLD if comm is None else comm
    ranks = ranks.tompi4py() if isinstance(ranks, PETSc.Comm) else ranks
    with together(ranks):
        if not isinstance(size, int | np.integer) or size < 0:
            raise BrasError(f"`size` must be the number of rows that this rank owns, not {size!r}.")
    rows = ranks.allreduce(int(size))
    with together(ranks):
        if lgmap is not None:
            lgmap = _indices("lgmap", lgmap.getIndices() if isinstance(lgmap, PETSc.LGMap) else lgmap, -1, rows).ravel()
        limit = rows if lgmap is None else len(lgmap)
        types: list = [(matrices, dofs, signs)]
        if _is_list_of_types(dofs):
            lists: list = [matrices, dofs, [None] * len(dofs) if signs is None else signs]  # type: ignore[arg-type]
            if len({len(items) for items in lists}) > 1:
                raise BrasError("`matrices`, `dofs` and `signs` must list the same number of cell types.")
            types = list(zip(*lists, strict=True))
        checked = [_checked(blocks, indices, flips, limit) for blocks, indices, flips in types]
        fixed = _indices("constrained", constrained, 0, limit).ravel()
    local = [indices for _, indices, _ in checked]
    if lgmap is None:
        lgmap = np.unique(np.concatenate([fixed, *(indices.ravel() for indices in local)]))
        local, fixed = [np.searchsorted(lgmap, indices) for indices in local], np.searchsorted(lgmap, fixed)
    groups = []
    for number, ((blocks, _, flips), indices) in enumerate(zip(checked, local, strict=True)):
        suffix = (f" of type {number}" if len(checked) > 1 else "") + (
            f" on rank {ranks.rank}" if ranks.size > 1 else ""
        )
        take, name = functools.partial(_take, blocks, flips), functools.partial(_name, suffix)
        groups.append(CellGroup(np.array(indices, np.int32, order="C"), take, name))

    def prepare() -> int:
        # In chunks, as an array that is broadcast or strided must be copied to be read.
        return hash(tuple(kernels.checksum(a[span]) for a, _, _ in checked for span in chunks(len(a), a[:1].size)))

    return Elements(ranks, int(size), tuple(groups), lgmap, fixed, prepare, "arrays")
