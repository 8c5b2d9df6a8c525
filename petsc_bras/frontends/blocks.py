"""What the front ends of forms share: cells made of several fields' blocks, and the refusals of a form."""

import functools
import operator
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import scipy.sparse.csgraph
from mpi4py import MPI

from ..core.errors import BrasError, Refusal
from ..native.kernels import Array
from ..native.plugin import SCALAR

#: For each field of a cell, where its DOFs are.
Places = dict[int, slice]


def coupled_fields(
    blocks: Collection[tuple[int, int]], offsets: Array, dofs_of: Callable[[int], Array], wanted: Sequence[int]
) -> Iterator[tuple[Array, Places]]:
    """For each set of wanted fields that the blocks couple, its cells' DOFs. Field f's start at offsets[f]."""
    coupled = np.zeros((len(offsets) - 1,) * 2)
    for block in blocks:
        coupled[block] = 1
    labels = scipy.sparse.csgraph.connected_components(coupled, directed=False)[1]
    for label in np.unique(labels[[*wanted]]):
        fields = np.flatnonzero(labels == label).tolist()
        dofs = [dofs_of(f) + offsets[f] if f else dofs_of(f) for f in fields]
        ends = np.cumsum([0, *(part.shape[1] for part in dofs)])
        places = {f: slice(ends[k], ends[k + 1]) for k, f in enumerate(fields)}
        yield np.ascontiguousarray(np.hstack(dofs) if len(dofs) > 1 else dofs[0], np.int32), places


def unrolled(nodes: Array, width: int) -> Array:
    """The DOFs of (cells, n) nodes that have `width` each."""
    if width == 1:
        return nodes
    return (nodes[:, :, None] * width + np.arange(width, dtype=nodes.dtype)).reshape(len(nodes), nodes.shape[1] * width)


def joined(count: int, places: Places, terms: Sequence[tuple[tuple[int, int], Array]]) -> Array:
    """`count` cells' matrices, from the terms of their blocks, which it may overwrite."""
    if len(places) == 1 and terms:
        return functools.reduce(operator.iadd, (term for _, term in terms))
    n = max(place.stop for place in places.values())
    matrices = np.zeros((count, n, n), SCALAR)
    for (row, column), term in terms:
        matrices[:, places[row], places[column]] += term
    return matrices


def unfoldable(terms: Collection[str], where: str) -> BrasError:
    return BrasError(
        f"The form has terms ({', '.join(sorted(terms))}) {where}, which BRAS cannot give to its cells. Give the form "
        "without them as Jp (P in DOLFINx), under -ksp_type fgmres."
    )


def different_spaces() -> BrasError:
    return BrasError("BRAS needs the same test and trial space. Give a mass form on one space as Jp (P in DOLFINx).")


def real_block() -> BrasError:
    return BrasError(
        "BRAS cannot invert a Real block, which belongs to no cell. Split it off with fieldsplit.",
        refusal=Refusal.REAL_BLOCK,
    )


def several_meshes() -> BrasError:
    return BrasError(
        "The form's fields are on several meshes. Use fieldsplit, with one mesh to a split.",
        refusal=Refusal.SEVERAL_MESHES,
    )


def zero_form() -> BrasError:
    return BrasError(
        "The form is zero, so it is not positive definite. Under fieldsplit, BRAS belongs on the mass block: make "
        "that split 0, with -pc_fieldsplit_0_fields if need be.",
        refusal=Refusal.NOT_DEFINITE,
    )


def cell_name(cell: int, points: Array, comm: MPI.Intracomm) -> str:
    centre = ", ".join(f"{value:.6g}" for value in np.atleast_1d(points.mean(axis=0)))
    return f"cell {cell}" + (f" on rank {comm.rank}" if comm.size > 1 else "") + f", near ({centre}),"
