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
#: The most entries that a pair's matrix on the skeleton may have, as a multiple of those of its two cells; and the same
#: for cells that share one matrix, and so read no entries at all.
MOST_ENTRIES, MOST_ENTRIES_IF_SHARED = 1.12, 0.9
#: Beyond this many DOFs a cell, the pairs' factorisation costs more than many solves save.
LARGEST_CELL = 48
_SAMPLE_CELLS = 64
_INSIDE, _FACET, _ELSEWHERE = range(3)


def _matched(dofs: Array, rows: int, least: int) -> tuple[Array, Array]:
    """The pairs that have at least `least` DOFs in common, as (pairs, 2), and those numbers."""
    first, positions = np.zeros(rows + 2, np.int32), np.empty(dofs.size, np.int32)
    kernels.c.rows_transpose(dofs.size, dofs, rows, first, positions)
    partner, common = np.full(len(dofs), -1, np.int32), np.zeros(len(dofs), np.int32)
    kernels.c.pair_cells(*dofs.shape, least, dofs, first, positions, partner, common)
    firsts = np.flatnonzero(common)
    return np.column_stack([firsts, partner[firsts]]).astype(np.int32), common[firsts]


def _pair_matrices(group: CellGroup, members: Array, place: Array, size: int, pairs: Array) -> Array:
    sums, places = np.zeros((len(pairs), size, size), SCALAR), place[pairs]
    for side, cells in enumerate(members[pairs].T):
        ascending, order = np.unique(cells, return_inverse=True)
        matrices = np.ascontiguousarray(group.matrices(ascending)[order], SCALAR)
        kernels.c.pair_matrices(len(pairs), place.shape[2], size, side, places, matrices, sums)
    return sums


def _is_shared(group: CellGroup) -> bool:
    """Whether the matrices look like multiples of one, which the kernels apply without reading any."""
    first, last = group.matrices(np.array([0, len(group.dofs) - 1]))
    return bool(np.allclose(first * last[0, 0], last * first[0, 0], rtol=0, atol=1e-10 * abs(first[0, 0] * last[0, 0])))


def _plan(group: CellGroup, counts: Array) -> tuple[int, Array] | None:
    """The DOFs of a facet and the kind of each position in a cell, or None if pairs would be slower."""
    (cells, n), dofs = group.dofs.shape, group.dofs
    if cells < FEWEST_CELLS or n > LARGEST_CELL or dofs.size >= LOCAL_LIMIT:
        return None
    kind = np.minimum(counts[dofs[:: max(cells // _SAMPLE_CELLS, 1)]].max(axis=0) - 1, _ELSEWHERE).astype(np.uint8)
    # The first cell and its neighbours, of which the closest shares a facet with it.
    marked = np.zeros(len(counts), bool)
    marked[dofs[0]] = True
    common = np.concatenate([marked[dofs[span]].sum(axis=1, dtype=np.uint8) for span in chunks(cells, n)])
    facet = int(common[closest := 1 + common[1:].argmax()])
    eliminated = int((marked[dofs[closest]] & (kind == _FACET)).sum())
    skeleton = int((kind != _INSIDE).sum())
    entries = triangle(2 * skeleton - facet - eliminated) / max(2 * triangle(skeleton), 1)
    if not eliminated or entries > MOST_ENTRIES or (entries > MOST_ENTRIES_IF_SHARED and _is_shared(group)):
        return None
    return facet, kind


def _split(group: CellGroup, counts: Array) -> tuple[CellGroup, ...]:
    """The group's pairs and the cells that are left over, or else the group itself."""
    if (plan := _plan(group, counts)) is None:
        return (group,)
    (facet, kind), dofs, (cells, n) = plan, group.dofs, group.dofs.shape
    members, common = _matched(dofs, len(counts), facet)
    members, size = members[common == facet], 2 * n - facet
    joined, place = np.empty((len(members), size), np.int32), np.empty((len(members), 2, n), np.uint8)
    if not kernels.c.pair_dofs(len(members), n, size, dofs, members, kind, joined, place):
        return (group,)
    single = np.ones(cells, bool)
    single[members] = False
    rest = np.flatnonzero(single)
    return (
        CellGroup(
            joined, functools.partial(_pair_matrices, group, members, place, size), lambda k: group.name(members[k, 0])
        ),
        CellGroup(dofs[rest], lambda some: group.matrices(rest[some]), lambda k: group.name(rest[k])),
    )


def paired(elements: Elements, numbering: FreeNumbering) -> Elements:
    """The record with pairs wherever they are faster, or else `elements` itself, which must be prepared. Collective."""
    # A constrained DOF counts as one of a single cell, which tells nothing of its position's kind.
    counts = np.maximum(numbering.count(elements).real[numbering.local], 1).astype(np.int32)
    with together(elements.comm):
        groups = [part for group in elements.groups for part in _split(group, counts) if len(part.dofs)]
    changed = any(group not in elements.groups for group in groups)
    return replace(elements, groups=tuple(groups)) if elements.comm.allreduce(changed) else elements
