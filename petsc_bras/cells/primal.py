"""The choice of the primal DOFs, which the coarse space keeps continuous between cells.

They are those of the lowest-dimensional mesh entities that have any: the vertices in H1, and the edges in 3D H(curl).
Where these entities are facets, as in H(div), only the first DOF of each is primal. That should be its mean flux.

The entities are told from the cells that share each DOF, so every front end is served alike. A vertex lies in all the
cells that any of its edges lies in, and an edge in all those of any of its faces.
"""

from typing import NamedTuple

import numpy as np

from ..core.elements import CellGroup, Elements, sample_cells
from ..core.errors import together
from ..core.numbering import Numbering
from ..native.kernels import Array
from .choice import neighbours

#: The entities are read from this many cells of each group.
SAMPLE_CELLS = 12


class CellEntities(NamedTuple):
    """The mesh entities that the positions in a cell belong to."""

    #: (n, n): whether two positions are of one field and on one entity.
    same_entity: Array
    #: Flags for the positions whose DOFs are primal.
    primal: Array

    def among(self, positions: Array) -> "CellEntities":
        """Return the same for some of the positions."""
        return CellEntities(self.same_entity[np.ix_(positions, positions)], self.primal[positions])


class _Sharing(NamedTuple):
    """How the positions in a cell are shared with other cells."""

    #: (n, n): whether each cell that holds the DOF at position i also holds that at position j, of the same field.
    within: Array
    #: For each position, the most cells that hold its DOF.
    most_cells: Array


#: The sharing of the groups, by their number and their DOFs for each cell.
_Findings = dict[tuple[int, int], _Sharing]


def _sharing_of_cell(elements: Elements, group: CellGroup, cell: int, nearby: Array, counts: Array) -> _Sharing:
    """Return the sharing of one cell, given its neighbours here, and the cells of all ranks at each of its DOFs."""
    dofs = group.dofs[cell]
    touching = nearby[np.isin(group.dofs[nearby], dofs).any(axis=1)]
    holds = np.equal.outer(group.dofs[touching], dofs).any(axis=1).astype(float)
    holds[:, elements.lgmap[dofs] < 0] = 0

    within = holds.T @ (1 - holds) == 0
    within &= np.less_equal.outer(counts, counts)
    if elements.fields is not None:
        within &= np.equal.outer(elements.fields[dofs], elements.fields[dofs])
    return _Sharing(within, counts)


def _combined(first: _Findings, second: _Findings) -> _Findings:
    """Return what holds for the cells of both."""
    both = first | second
    for key in first.keys() & second.keys():
        within = first[key].within & second[key].within
        both[key] = _Sharing(within, np.maximum(first[key].most_cells, second[key].most_cells))
    return both


def _entities(sharing: _Sharing) -> CellEntities:
    same_entity = sharing.within & sharing.within.T
    touches_lower_entity = (sharing.within & ~same_entity).any(axis=1)
    is_first_of_entity = ~np.tril(same_entity, -1).any(axis=1)
    is_kept = (sharing.most_cells > 2) | (is_first_of_entity & (sharing.most_cells == 2))
    return CellEntities(same_entity, is_kept & ~touches_lower_entity)


def cell_entities(elements: Elements) -> list[CellEntities]:
    """Return the entities and the primal positions of each group. Collective."""
    numbering = Numbering(elements.comm, elements.size, elements.lgmap)
    counts = numbering.count(elements).real

    findings: _Findings = {}
    with together(elements.comm):
        for number, cells in sample_cells(elements, SAMPLE_CELLS):
            group = elements.groups[number]
            nearby = neighbours(group, cells, len(elements.lgmap))
            for cell in cells:
                sharing = _sharing_of_cell(elements, group, cell, nearby, counts[numbering.local[group.dofs[cell]]])
                findings = _combined(findings, {(number, group.dofs.shape[1]): sharing})
    findings = elements.comm.allreduce(findings, op=_combined)

    entities = []
    for number, group in enumerate(elements.groups):
        n = group.dofs.shape[1]
        if (number, n) in findings:
            entities.append(_entities(findings[number, n]))
        else:
            entities.append(CellEntities(np.eye(n, dtype=bool), np.zeros(n, bool)))
    return entities
