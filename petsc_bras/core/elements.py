"""The record of a rank's owned cells, which front ends write and the mathematics reads."""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..native.kernels import Array
from ..native.plugin import SCALAR
from .errors import BrasError

#: Work on many cells is done this many bytes at a time, so that they stay in cache.
CHUNK_BYTES = 1 << 20
#: The kernels number a rank's cells and DOFs in 32 bits.
LOCAL_LIMIT = 2**31 - 1


@dataclass(frozen=True, eq=False)
class CellGroup:
    """Owned cells that have the same number of DOFs, n."""

    #: (cells, n) indices into `Elements.lgmap`, as int32.
    dofs: Array
    #: Given ascending cell numbers, their (cells, n, n) matrices. Called chunk by chunk; must not communicate.
    matrices: Callable[[Array], Array]
    #: Names a cell for an error message.
    name: Callable[[int], str]


#: Given points of [0, 1] and the order of a derivative, its (points, n) values for each of n functions.
Basis = Callable[[Array, int], Array]


@dataclass(frozen=True, eq=False)
class Component:
    """Basis functions that are `sign` times products of one-dimensional ones, all along one direction."""

    #: Their places in a cell, with an axis for each of the `bases`.
    positions: Array
    bases: tuple[Basis, ...]
    sign: int = 1


class Pullback(enum.IntEnum):
    IDENTITY = 0
    DENSITY = 1
    CONTRAVARIANT = 2
    COVARIANT = 3


@dataclass(frozen=True, eq=False)
class WeightedMass:
    """The form (w u, v), under Gauss's rule with `points` along each axis."""

    pullback: Pullback
    points: int
    #: That of the cell's map along each axis.
    geometry: Basis
    #: Given cell numbers, (cells, nodes, coordinates) of that map, and w as (cells, points or 1).
    coordinates: Callable[[Array], Array]
    weights: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Factors:
    """A record of one group of quadrilaterals or hexahedra, without dense matrices."""

    components: tuple[Component, ...]
    #: As `CellGroup.matrices` and `Elements.prepare`, but for the (cells, n) diagonals.
    diagonals: Callable[[Array], Array]
    prepare: Callable[[], int]
    #: Whether the form is a scalar weight's mass form, whose diagonals cost far less than its matrices. Collective.
    is_cheap_mass: Callable[[], bool] = lambda: False
    #: The form, if it can be applied from this alone. Collective.
    mass: Callable[[], WeightedMass | None] = lambda: None


def no_factors(reason: str) -> BrasError:
    return BrasError(f"-pc_bras_storage tensor cannot serve this operator: {reason}. Use auto or element.")


@dataclass(frozen=True, eq=False)
class Elements:
    """The element matrices of an operator. Opaque to users, who get one from an `elements_from_*` function.

    Collective to create.
    """

    comm: MPI.Intracomm
    #: The number of the operator's rows that this rank owns.
    size: int
    groups: tuple[CellGroup, ...]
    #: The global row of each local index; negative for a DOF that is not in the operator.
    lgmap: Array
    #: Local indices under Dirichlet conditions. It is enough that one rank lists a DOF.
    constrained: Array
    #: Brings the inputs of `matrices` up to date, and returns a checksum of them. Collective.
    prepare: Callable[[], int]
    #: Where the matrices come from, for -ksp_view.
    origin: str
    #: The objects that the record was made from, by which a front end recognises that it is still valid.
    inputs: tuple[object, ...] = field(default=(), repr=False)
    #: -1 if `matrices` gives the negatives of the operator's.
    sign: int = 1
    #: Gives the tensor structure, or raises `no_factors` on all ranks. None if the front end knows of none.
    factors: Callable[[], Factors] | None = None
    #: The field of each local index, as uint8. Fields may have different units. None if the front end does not know.
    fields: Array | None = None
    #: The form's kinds of interior-facet term, if any. They are folded into the cells, and may leave a remainder.
    facet_terms: str = ""
    #: Why the record has no cells, if so. Some of its fields alone may have them.
    refusal: BrasError | None = None
    #: Given this record with some rows left out of `lgmap`, it gives the cells of the fields that remain. Collective.
    narrowed: Callable[["Elements"], "Elements"] | None = None

    def __post_init__(self) -> None:
        largest = max(self.size, len(self.lgmap), *(len(group.dofs) for group in self.groups))
        check_local_size(self.comm.allreduce(largest, op=MPI.MAX))
        # The given communicator may go before we do. PETSc's copy of it lasts as long as any object on that copy.
        anchor = PETSc.Vec().create(self.comm)
        vars(self).update(_anchor=anchor, comm=anchor.comm.tompi4py())

    def check_usable(self) -> None:
        if self.refusal is not None:
            raise BrasError(str(self.refusal), refusal=self.refusal.refusal)

    @property
    def remedy(self) -> str:
        """To add to the refusal of a cell."""
        if not self.facet_terms:
            return ""
        return (
            f" The cause may be the form's {self.facet_terms} terms, which are folded into the cells: give the form "
            "without them as Jp (P in DOLFINx), under -ksp_type fgmres."
        )


def check_local_size(count: int) -> None:
    if count >= LOCAL_LIMIT:
        raise BrasError(f"A rank has {count} cells or DOFs, and the limit is {LOCAL_LIMIT - 1}. Use more ranks.")


def spans(total: int, step: int) -> Iterator[slice]:
    step = max(step, 1)
    return (slice(first, min(first + step, total)) for first in range(0, total, step))


def chunks(total: int, entries: int) -> Iterator[slice]:
    """Runs of items that have `entries` numbers each, and fit the cache together."""
    return spans(total, CHUNK_BYTES // max(entries * SCALAR.itemsize, 1))


def cell_chunks(elements: Elements) -> Iterator[tuple[int, Array]]:
    """All cells in their own order, as (group, cell numbers), for work that NumPy does."""
    for number, group in enumerate(elements.groups):
        for span in chunks(len(group.dofs), group.dofs.shape[1] ** 2):
            yield number, np.arange(span.start, span.stop)


def sample_cells(elements: Elements, count: int) -> Iterator[tuple[int, Array]]:
    """Up to `count` cells of each group, spread over it, as (group, cell numbers)."""
    for number, group in enumerate(elements.groups):
        if cells := len(group.dofs):
            yield number, np.unique(np.arange(1, 2 * count, 2, dtype=np.int64) * cells // (2 * count))
