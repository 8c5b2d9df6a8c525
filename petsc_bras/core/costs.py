"""What work is predicted to cost, in nanoseconds on one core of the Zen 3 in docs/performance.md.

Only ratios of these matter. They come from sizes and counts alone, so that runs repeat and ranks agree.
"""

import math
from typing import NamedTuple

import numpy as np

from ..native.fronts import Fronts
from ..native.kernels import Array
from ..native.plugin import SCALAR
from ..precond.factor.entities import QUICK
from ..precond.factor.remainder import HAS_MUMPS

#: A complex number is twice as long to read, and takes four times the arithmetic.
_WIDTH = SCALAR.itemsize / 8
#: A multiplication and an addition in BLAS; and one in PETSc's own factorisation, or in the interface's.
_DENSE_STEP, _SPARSE_STEP = 0.065 * _WIDTH**2, 0.8 * _WIDTH**2
#: Python's share in making a plan or a factor, and in each use of one.
SET_UP_CALLS, SOLVE_CALLS = 4e5, 2e4


class Forecast(NamedTuple):
    """Of a factor on one rank: to make it, to substitute with it, and the most bytes that it takes."""

    price: float
    work: float
    size: float


def cells_product(cells: int, n: int) -> float:
    """Of one operator on cells with n DOFs."""
    return cells * (0.6 * n + 0.1 * n * n) * _WIDTH**2


def vectors(size: int, passes: int) -> float:
    return 0.35 * _WIDTH * size * passes


def survey(indices: int) -> float:
    """Finding the entities and their graph, for cells that have so many DOFs in all."""
    return SET_UP_CALLS + 35 * indices


def ordering(name: str, entities: int, links: int) -> float:
    return SET_UP_CALLS + (250 * entities + 70 * links if name == QUICK else 3500 * entities + 300 * links)


def _forecast(entries: float, fronts: float, squares: float, steps: float, held: float, sides: int) -> Forecast:
    """`squares` counts the entries of all fronts' triangles, and `held` the numbers beside the factor at the peak."""
    price = SET_UP_CALLS + sides * (_WIDTH * (3 * entries + 2.5 * squares) + _DENSE_STEP * steps + 900 * fronts)
    work = SOLVE_CALLS + 0.95 * _WIDTH * entries + 40 * fronts
    return Forecast(price, work, sides * SCALAR.itemsize * (entries + held))


def guessed(size: int, entities: int, links: int, widest: Array, sides: int) -> Forecast:
    """Before any ordering, from the square and the cube of the widest level. It errs on the low side.

    A level is thicker than a separator where entities have more neighbours than the facets of tetrahedra do.
    """
    weight, thickness = size / max(entities, 1), math.sqrt(max(links / max(entities, 1) / 7, 1))
    square, cube = widest[0] / thickness**2, widest[1] / thickness**3
    entries = 2.5 * square + size * (6 + 5 * weight)
    return _forecast(entries, size / max(2 * weight, 8), 3 * entries, 0.5 * cube, square, sides)


def hoped(quick: Forecast) -> Forecast:
    """For the thorough ordering, from the quick one's. It gains much only in 3D, where the price is high."""
    return Forecast(*np.multiply(quick, (0.3, 0.5, 0.4) if quick.price > 25 * quick.work else (0.9, 0.9, 0.85)))


def counted(fronts: Fronts, sides: int, *, cells: float, ranks: int, interface: int) -> Forecast:
    """`cells` counts the entries of the cells' triangles, and `interface` the DOFs that all ranks leave to PETSc."""
    below, whole = fronts.below.astype(float), (fronts.pivots + fronts.below).astype(float)
    squares, steps = float(whole @ whole) / 2, float(np.sum(whole**3 - below**3)) / 6
    own = _forecast(fronts.entries, len(whole), squares + cells, steps, fronts.stack + fronts.widest**2 + cells, sides)
    if not interface:
        return own
    # The interface's factor is about as dense as its largest part, and fills in further at each doubling of the ranks.
    left = float(fronts.size - fronts.private if HAS_MUMPS else interface)
    entries = left**2 * np.log2(ranks) / 2
    price = (
        10 * SET_UP_CALLS
        + 250 * left**2
        + sides * entries * left / 3 * (2 * _DENSE_STEP if HAS_MUMPS else _SPARSE_STEP)
    )
    size = (40 + 3 * SCALAR.itemsize) * float(fronts.size - fronts.private) ** 2 + 2 * sides * SCALAR.itemsize * entries
    return Forecast(own.price + price, own.work + 10 * SOLVE_CALLS + 2 * _WIDTH * entries, own.size + size)
