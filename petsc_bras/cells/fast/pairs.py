"""Join neighbouring cells in pairs, as the cells of a coarser record of the same operator.

A pair's common DOFs are gathered once instead of twice, those of its common facet can be eliminated, and BRAS on larger
cells needs fewer iterations. But the set-up takes two or three times as long, and a pair's matrix has more entries
than its cells' unless the facet is a large part of them.
"""

import functools
from dataclasses import replace

import numpy as np

from ...core.elements import LOCAL_LIMIT, CellGroup, Elements, chunks
from ...core.errors import together
from ...core.numbering import FreeNumbering
from ...native.kernels import Array, kernels, triangle
from ...native.plugin import SCALAR

#: Fewer cells than this are solved in less time than pairing them takes.
FEWEST_CELLS = 256
#: The most entries that a pair's matrix on the skeleton may have, as a multiple of those of its two cells.
MOST_ENTRIES = 1.12
#: The same for cells that share one matrix, and so read no entries at all.
MOST_ENTRIES_IF_SHARED = 0.9
#: Beyond this many DOFs a cell, the pairs' factorisation costs more than many solves save.
LARGEST_CELL = 48
#: The kinds of the positions in a cell are read from about this many cells.
_SAMPLE_CELLS = 64

# The kinds of position in a cell, as src/pairs.c numbers them: their DOFs lie in one cell, in two, or in more.
_INSIDE = 0
_FACET = 1
_ELSEWHERE = 2


def _position_kinds(dofs: Array, counts: Array) -> Array:
    """Return the kind of each position in a cell, given the number of cells that hold each DOF."""
    stride = max(len(dofs) // _SAMPLE_CELLS, 1)
    most_cells = counts[dofs[::stride]].max(axis=0)
    return np.minimum(most_cells - 1, _ELSEWHERE).astype(np.uint8)


def _facet_sizes(dofs: Array, kinds: Array, index_count: int) -> tuple[int, int]:
    """Return how many DOFs two cells have in common across a facet, and how many of those a pair can eliminate.

    Both are read from the first cell and the neighbour that has the most DOFs in common with it.
    """
    in_first_cell = np.zeros(index_count, bool)
    in_first_cell[dofs[0]] = True
    common = np.concatenate([in_first_cell[dofs[span]].sum(axis=1, dtype=np.uint8) for span in chunks(*dofs.shape)])
    neighbour = 1 + common[1:].argmax()
    eliminated = in_first_cell[dofs[neighbour]] & (kinds == _FACET)
    return int(common[neighbour]), int(eliminated.sum())


def _shares_one_matrix(group: CellGroup) -> bool:
    """Return whether the matrices look like multiples of one, which the kernels apply without reading any."""
    first, last = group.matrices(np.array([0, len(group.dofs) - 1]))
    tolerance = 1e-10 * abs(first[0, 0] * last[0, 0])
    return bool(np.allclose(first * last[0, 0], last * first[0, 0], rtol=0, atol=tolerance))


def _pairs_are_faster(group: CellGroup, kinds: Array, common: int, eliminated: int) -> bool:
    """Return whether a pair's matrix on the skeleton is small enough beside those of its two cells."""
    if not eliminated:
        return False

    cell_skeleton = int((kinds != _INSIDE).sum())
    pair_skeleton = 2 * cell_skeleton - common - eliminated
    entries = triangle(pair_skeleton) / max(2 * triangle(cell_skeleton), 1)
    if entries > MOST_ENTRIES:
        return False
    if entries > MOST_ENTRIES_IF_SHARED:
        return not _shares_one_matrix(group)
    return True


def _matched(dofs: Array, index_count: int, least: int) -> tuple[Array, Array]:
    """Match cells greedily. Return the (pairs, 2) cells that have at least `least` common DOFs, and those numbers."""
    first = np.zeros(index_count + 2, np.int32)
    positions = np.empty(dofs.size, np.int32)
    kernels.c.rows_transpose(dofs.size, dofs, index_count, first, positions)

    partner = np.full(len(dofs), -1, np.int32)
    common = np.zeros(len(dofs), np.int32)
    kernels.c.pair_cells(*dofs.shape, least, dofs, first, positions, partner, common)

    first_cells = np.flatnonzero(common)
    members = np.column_stack([first_cells, partner[first_cells]]).astype(np.int32)
    return members, common[first_cells]


def _pair_matrices(group: CellGroup, members: Array, places: Array, size: int, pairs: Array) -> Array:
    """Return the `size` by `size` matrices of some pairs, each of which is the sum of its two cells'."""
    sums = np.zeros((len(pairs), size, size), SCALAR)
    own_places = places[pairs]
    for side, cells in enumerate(members[pairs].T):
        ascending, order = np.unique(cells, return_inverse=True)
        matrices = np.ascontiguousarray(group.matrices(ascending)[order], SCALAR)
        kernels.c.pair_matrices(len(pairs), places.shape[2], size, side, own_places, matrices, sums)
    return sums


def _unpaired_cells(group: CellGroup, members: Array) -> CellGroup:
    is_single = np.ones(len(group.dofs), bool)
    is_single[members] = False
    singles = np.flatnonzero(is_single)
    return CellGroup(
        dofs=group.dofs[singles],
        matrices=lambda cells: group.matrices(singles[cells]),
        name=lambda cell: group.name(singles[cell]),
    )


def _pair_group(group: CellGroup, counts: Array) -> list[CellGroup]:
    """Return a group of pairs and one of the cells that are left over, or the group itself if pairs would be slower."""
    dofs = group.dofs
    cell_count, n = dofs.shape
    if cell_count < FEWEST_CELLS or n > LARGEST_CELL or dofs.size >= LOCAL_LIMIT:
        return [group]

    kinds = _position_kinds(dofs, counts)
    common, eliminated = _facet_sizes(dofs, kinds, len(counts))
    if not _pairs_are_faster(group, kinds, common, eliminated):
        return [group]

    members, found_common = _matched(dofs, len(counts), common)
    members = members[found_common == common]

    size = 2 * n - common
    pair_dofs = np.empty((len(members), size), np.int32)
    places = np.empty((len(members), 2, n), np.uint8)  # of each cell's DOFs among its pair's
    sizes_agree = kernels.c.pair_dofs(len(members), n, size, dofs, members, kinds, pair_dofs, places)
    if not sizes_agree:
        return [group]

    pairs = CellGroup(
        dofs=pair_dofs,
        matrices=functools.partial(_pair_matrices, group, members, places, size),
        name=lambda pair: group.name(members[pair, 0]),
    )
    return [pairs, _unpaired_cells(group, members)]


def paired(elements: Elements, numbering: FreeNumbering) -> Elements:
    """Return the record with pairs wherever they are faster, or else `elements` itself. Collective.

    The record must be prepared.
    """
    # A constrained DOF counts as one of a single cell, which tells nothing of its position's kind.
    counts = np.maximum(numbering.count(elements).real[numbering.local], 1).astype(np.int32)

    groups: list[CellGroup] = []
    with together(elements.comm):
        for group in elements.groups:
            groups.extend(part for part in _pair_group(group, counts) if len(part.dofs))

    changed = any(group not in elements.groups for group in groups)
    if not elements.comm.allreduce(changed):
        return elements
    return replace(elements, groups=tuple(groups))
