"""What the Firedrake and DOLFINx front ends share: element matrices made of several fields' blocks, and errors."""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import scipy.sparse.csgraph
from mpi4py import MPI

from ..core.errors import BrasError, Refusal
from ..native.kernels import Array
from ..native.plugin import SCALAR

#: For each field of a cell, the rows that it has in the element matrix.
Places = dict[int, slice]
#: `Elements.fields` has one byte for each DOF, so all later fields share this number.
LAST_FIELD = 255


def coupled_fields(
    blocks: Collection[tuple[int, int]], offsets: Array, dofs_of: Callable[[int], Array], wanted: Sequence[int]
) -> Iterator[tuple[Array, Places]]:
    """Yield the cells' DOFs for each set of fields that are coupled to one another.

    Parameters
    ----------
    blocks
        The (row, column) pairs of fields in which the form has terms.
    offsets
        The local index at which each field starts, and lastly the total.
    dofs_of
        Returns the (cells, n) DOFs of a field, in that field's own numbering.
    wanted
        Only sets that contain one of these fields are yielded.

    Yields
    ------
    dofs
        The (cells, n) local indices of all the fields in the set, side by side.
    places
        The columns of `dofs` that each field has.
    """
    field_count = len(offsets) - 1
    coupling = np.zeros((field_count, field_count))
    for block in blocks:
        coupling[block] = 1
    _, set_of_field = scipy.sparse.csgraph.connected_components(coupling, directed=False)

    for label in np.unique(set_of_field[list(wanted)]):
        parts = []
        places = {}
        start = 0
        for field in np.flatnonzero(set_of_field == label).tolist():
            if field == 0:
                parts.append(dofs_of(field))  # its offset is zero, so a copy is saved
            else:
                parts.append(dofs_of(field) + offsets[field])
            stop = start + parts[-1].shape[1]
            places[field] = slice(start, stop)
            start = stop

        if len(parts) == 1:
            yield np.ascontiguousarray(parts[0], np.int32), places
        else:
            yield np.ascontiguousarray(np.hstack(parts), np.int32), places


def unrolled(nodes: Array, block_size: int) -> Array:
    """Return the (cells, n * block_size) DOFs of (cells, n) nodes, each of which has `block_size` consecutive DOFs."""
    if block_size == 1:
        return nodes
    dofs = nodes[:, :, None] * block_size + np.arange(block_size, dtype=nodes.dtype)
    return dofs.reshape(len(nodes), nodes.shape[1] * block_size)


def matrix_size(places: Places) -> int:
    """Return the number of rows of an element matrix with these fields."""
    return max(place.stop for place in places.values())


def joined(count: int, places: Places, terms: Sequence[tuple[tuple[int, int], Array]]) -> Array:
    """Return the element matrices of `count` cells, as the sum of terms that each fill one block.

    A term is a (row, column) pair of fields, with that block's values for all the cells. Those may be overwritten.
    """
    # Adding to a block in its place is slow, as its rows are short. So each block is summed first.
    sums: dict[tuple[int, int], Array] = {}
    for block, values in terms:
        if block in sums:
            sums[block] += values
        else:
            sums[block] = values
    if len(places) == 1 and sums:
        return sums.popitem()[1]

    n = matrix_size(places)
    matrices = np.zeros((count, n, n), SCALAR)
    for (row, column), values in sums.items():
        matrices[:, places[row], places[column]] = values
    return matrices


def cell_name(cell: int, points: Array, comm: MPI.Intracomm) -> str:
    """Return the words by which an error message names a cell, given the coordinates of its nodes."""
    name = f"cell {cell}"
    if comm.size > 1:
        name += f" on rank {comm.rank}"
    centre = ", ".join(f"{value:.6g}" for value in np.atleast_1d(points.mean(axis=0)))
    return f"{name}, near ({centre}),"


def unfoldable(terms: Collection[str], where: str) -> BrasError:
    """Return the error for a form with terms that cannot be made part of any element matrix."""
    return BrasError(
        f"The form has terms ({', '.join(sorted(terms))}) {where}, which BRAS cannot give to its cells. Give the form "
        "without them as Jp (P in DOLFINx), under -ksp_type fgmres."
    )


def different_spaces() -> BrasError:
    """Return the error for a form whose test and trial spaces differ."""
    return BrasError("BRAS needs the same test and trial space. Give a mass form on one space as Jp (P in DOLFINx).")


def real_block() -> BrasError:
    """Return the error for a form with a field in the Real space."""
    return BrasError(
        "BRAS cannot invert a Real block, which belongs to no cell. Split it off with fieldsplit.",
        refusal=Refusal.REAL_BLOCK,
    )


def several_meshes() -> BrasError:
    """Return the error for a form whose fields are not all on one mesh."""
    return BrasError(
        "The form's fields are on several meshes. Use fieldsplit, with one mesh to a split.",
        refusal=Refusal.SEVERAL_MESHES,
    )


def zero_form() -> BrasError:
    """Return the error for a form without any terms."""
    return BrasError(
        "The form is zero, so it is not positive definite. Under fieldsplit, BRAS belongs on the mass block: make "
        "that split 0, with -pc_fieldsplit_0_fields if need be.",
        refusal=Refusal.NOT_DEFINITE,
    )
