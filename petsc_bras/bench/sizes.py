"""What the Firedrake and the DOLFINx benchmarks share about their unit meshes."""

from collections.abc import Callable

import numpy as np

#: How far, in cell widths, the benchmarks move each vertex along each axis.
PERTURBATION = 0.15


def cells_to_a_side(count: Callable[[int], int], dim: int, dofs: float) -> int:
    """Return the n for which `count(n)`, the DOFs on a mesh of n cells to a side, is nearest to `dofs`.

    The count is a polynomial of degree `dim`, so it is fitted on the smallest meshes.
    """
    sides = range(1, dim + 2)
    polynomial = np.polyfit(sides, [count(n) for n in sides], dim)
    candidates = np.arange(1, 2 * dofs ** (1 / dim) + 2)
    errors = np.abs(np.polyval(polynomial, candidates) - dofs)
    return int(candidates[errors.argmin()])
