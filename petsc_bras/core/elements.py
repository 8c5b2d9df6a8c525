"""The element record: the matrices and DOFs of a rank's owned cells. Front ends create it, and the solvers read it."""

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
    #: Returns the (cells, n, n) matrices of ascending cell numbers. It is called by chunks, and must not communicate.
    matrices: Callable[[Array], Array]
    #: Returns the name of a cell, for an error message.
    name: Callable[[int], str]


#: A basis of n functions on [0, 1]. Given points and the order of a derivative, it returns the (points, n) values.
Basis = Callable[[Array, int], Array]


@dataclass(frozen=True, eq=False)
class Component:
    """Basis functions that are `sign` times products of one-dimensional ones, all along one direction."""

    #: Their places in a cell, with an axis for each of the `bases`.
    positions: Array
    #: The one-dimensional basis along each axis.
    bases: tuple[Basis, ...]
    sign: int = 1


class Pullback(enum.IntEnum):
    """How basis functions are mapped from the reference cell: as in H1, L2, H(div) and H(curl), in this order."""

    IDENTITY = 0
    DENSITY = 1
    CONTRAVARIANT = 2
    COVARIANT = 3


@dataclass(frozen=True, eq=False)
class WeightedMass:
    """The form (w u, v), integrated by a Gauss rule."""

    pullback: Pullback
    #: The number of quadrature points along each axis.
    points: int
    #: The basis of the cell's coordinate map along each axis.
    geometry: Basis
    #: Returns the nodes of that map for some cell numbers, as (cells, nodes, coordinates).
    coordinates: Callable[[Array], Array]
    #: Returns w for some cell numbers, as (cells, points or 1).
    weights: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Factors:
    """The tensor-product structure of one group of quadrilaterals or hexahedra, which needs no dense matrices."""

    components: tuple[Component, ...]
    #: Returns the (cells, n) diagonals of the element matrices. It is called as `CellGroup.matrices` is.
    diagonals: Callable[[Array], Array]
    #: Brings the inputs of `diagonals` up to date, and returns a checksum of them. Collective.
    prepare: Callable[[], int]
    #: Returns whether this is a mass form with a scalar weight, whose diagonals cost far less than its matrices.
    #: Collective.
    is_cheap_mass: Callable[[], bool] = lambda: False
    #: Returns the form if it can be applied by sum factorisation, and else None. Collective.
    mass: Callable[[], WeightedMass | None] = lambda: None


def no_factors(reason: str) -> BrasError:
    """Return the error for an operator that has no tensor-product structure."""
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
    #: Returns the tensor structure, or raises `no_factors` on all ranks. None if the front end knows of none.
    factors: Callable[[], Factors] | None = None
    #: The field of each local index, as uint8. Fields may have different units. None if the front end does not know.
    fields: Array | None = None
    #: The form's kinds of interior-facet term, if any. They are folded into the cells, and may leave a remainder.
    facet_terms: str = ""
    #: Whether the form is known to differentiate its test function, which a mass form does not.
    has_derivatives: bool = False
    #: The number of consecutive rows that belong to one node, or 0 if the front end does not know.
    block_size: int = 0
    #: If those rows are the directions of a displacement, returns the (nodes, directions) coordinates of the owned
    #: nodes. Collective.
    coordinates: Callable[[], Array] | None = None
    #: Why the record has no cells, if so. Some of its fields alone may have them.
    refusal: BrasError | None = None
    #: Given this record with some rows left out of `lgmap`, returns the record of the fields that remain. Collective.
    narrowed: Callable[["Elements"], "Elements"] | None = None

    def __post_init__(self) -> None:
        largest = max(self.size, len(self.lgmap), *(len(group.dofs) for group in self.groups))
        check_local_size(self.comm.allreduce(largest, op=MPI.MAX))

        # The given communicator may be freed before this record. PETSc's copy of it lasts as long as any object on that
        # copy, so the record keeps one. The class is frozen, hence `vars`.
        anchor = PETSc.Vec().create(self.comm)
        vars(self).update(_anchor=anchor, comm=anchor.comm.tompi4py())

    def check_usable(self) -> None:
        """Raise a BrasError with the reason if the record has no cells."""
        if self.refusal is not None:
            raise BrasError(str(self.refusal), refusal=self.refusal.refusal)

    @property
    def remedy(self) -> str:
        """The sentence, if any, to add to an error about a bad element matrix."""
        if not self.facet_terms:
            return ""
        return (
            f" The cause may be the form's {self.facet_terms} terms, which are folded into the cells: give the form "
            "without them as Jp (P in DOLFINx), under -ksp_type fgmres."
        )


def check_local_size(count: int) -> None:
    """Raise a BrasError if the kernels cannot number so many cells or DOFs on one rank."""
    if count >= LOCAL_LIMIT:
        raise BrasError(f"A rank has {count} cells or DOFs, and the limit is {LOCAL_LIMIT - 1}. Use more ranks.")


def spans(total: int, step: int) -> Iterator[slice]:
    """Return the slices that divide `total` items into runs of `step`, or of 1 if that is more."""
    step = max(step, 1)
    return (slice(first, min(first + step, total)) for first in range(0, total, step))


def chunks(total: int, entries: int) -> Iterator[slice]:
    """Return the slices that divide `total` items, of `entries` numbers each, into runs that fit the cache."""
    item_bytes = max(entries * SCALAR.itemsize, 1)
    return spans(total, CHUNK_BYTES // item_bytes)


def cell_chunks(elements: Elements) -> Iterator[tuple[int, Array]]:
    """Yield all cells in their own order, a chunk at a time, as (group number, cell numbers), for work in NumPy."""
    for number, group in enumerate(elements.groups):
        cell_count, n = group.dofs.shape
        for span in chunks(cell_count, n**2):
            yield number, np.arange(span.start, span.stop)


def sample_cells(elements: Elements, count: int) -> Iterator[tuple[int, Array]]:
    """Yield up to `count` cells of each group, spread evenly over it, as (group number, cell numbers)."""
    for number, group in enumerate(elements.groups):
        cell_count = len(group.dofs)
        if cell_count:
            midpoints = np.arange(1, 2 * count, 2, dtype=np.int64) * cell_count // (2 * count)
            yield number, np.unique(midpoints)
