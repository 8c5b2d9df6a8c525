"""How stiff the element matrices are: whether they are like a mass matrix, or like `mass + dt * stiffness`.

A cell's stiffness is the energy of a rough function over that of the smoothest one. It is about 1 for a mass matrix,
and grows as dt / h^2. BRAS needs iterations in proportion to its square root.
"""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..core.elements import Elements, cell_chunks, sample_cells
from ..core.errors import together
from ..native.kernels import Array
from ..native.plugin import EPSILON

#: The stiffness is measured on this many cells of each group.
SAMPLE_CELLS = 16
#: The stiffest part of the domain decides the iterations. So this quantile of the sample counts, and not its median.
QUANTILE = 0.85
#: Cells count as stiff from this stiffness on. For Lagrange elements that is about dt = h^2.
LEAST_STIFFNESS = 10
#: Beyond this stiffness, a cell is singular but for rounding.
SINGULAR_STIFFNESS = 1e-4 / EPSILON
#: The scaled mass matrix of a usual element has no eigenvalue much below this.
LEAST_MASS_EIGENVALUE = 0.05
#: BRAS takes about so many iterations for each unit of the square root of the stiffness.
ITERATIONS_PER_ROOT = 9
#: The size of the mesh limits the iterations, so no more than these are predicted.
MOST_ITERATIONS = 400


class Stiffness(NamedTuple):
    """The stiffness of the stiffer cells. All ranks agree on it."""

    value: float
    #: Whether the smoothest function has all its DOFs equal, as a constant has in a Lagrange space.
    is_nodal: bool

    @property
    def is_stiff(self) -> bool:
        """Whether a coarse space could pay."""
        return self.value >= LEAST_STIFFNESS

    @property
    def is_singular(self) -> bool:
        """Whether BRAS alone cannot serve such cells."""
        return self.value > SINGULAR_STIFFNESS

    @property
    def bras_iterations(self) -> float:
        """The iterations to expect of BRAS alone, or 0 if the cells are not stiff."""
        if not self.is_stiff:
            return 0
        return min(ITERATIONS_PER_ROOT * math.sqrt(self.value), MOST_ITERATIONS)


def _against_constant(matrices: Array) -> Array:
    """Return each cell's stiffness if the smoothest function has all its DOFs equal."""
    rough = np.abs(np.einsum("cii->c", matrices))
    smooth = np.abs(matrices.sum(axis=(1, 2)))
    return rough / (smooth + EPSILON * rough)


def _against_lowest_mode(matrices: Array) -> Array:
    """Return each cell's stiffness in any space. A thin cell's mass matrix in H(div) or H(curl) would seem stiff."""
    root = np.sqrt(np.abs(np.einsum("cii->ci", matrices)))
    scaled = np.nan_to_num(matrices / root[:, :, None] / root[:, None, :], posinf=0, neginf=0)
    least = np.abs(np.linalg.eigvalsh(scaled)).min(axis=1)
    return LEAST_MASS_EIGENVALUE / (least + EPSILON)


def _quantile(values: Array) -> float:
    """Return the QUANTILE of some stiffnesses. A cell that is zero or not finite counts as not stiff."""
    return float(np.sort(np.nan_to_num(values, posinf=0))[int(QUANTILE * (len(values) - 1))])


def stiffness_of(elements: Elements) -> Stiffness:
    """Return the stiffness of a sample of the cells, in the group and on the rank where it is largest. Collective."""
    nodal = 1.0
    general = 1.0
    with together(elements.comm), np.errstate(all="ignore"):
        for number, cells in sample_cells(elements, SAMPLE_CELLS):
            matrices = elements.groups[number].matrices(cells)
            nodal = max(nodal, _quantile(_against_constant(matrices)))
            if elements.has_derivatives:
                general = max(general, _quantile(_against_lowest_mode(matrices)))

    nodal = elements.comm.allreduce(nodal, op=MPI.MAX)
    general = elements.comm.allreduce(general, op=MPI.MAX)
    if nodal >= LEAST_STIFFNESS:
        return Stiffness(nodal, is_nodal=True)
    return Stiffness(general, is_nodal=False)


def has_pure_stiffness(elements: Elements) -> bool:
    """Return whether some cell takes a constant to zero, as a stiffness matrix without a mass term does. Collective."""
    found = False
    with together(elements.comm), np.errstate(all="ignore"):
        for number, cells in cell_chunks(elements):
            found = bool((_against_constant(elements.groups[number].matrices(cells)) > SINGULAR_STIFFNESS).any())
            if found:
                break
    return bool(elements.comm.allreduce(found))
