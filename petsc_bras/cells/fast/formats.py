"""The ways to store a class of cells' M_K and X_K, most compact first. The first that suits the cells is used."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ...native.kernels import SINGLE, Array, kernels
from ...native.parts import Blocks, Encoding, Part
from ...native.plugin import SCALAR
from .chunk import Chunk
from .rows import RowPattern, RowSums
from .shared import SharedBasis

#: Up to this growth per DOF, X may be rounded entry by entry, and M replaced by a fit, without harm.
MILD_GROWTH = 1e3
#: A rounded factor errs by 6e-8 times the square root of the growth: 0.1% at this limit.
SINGLE_FACTOR_GROWTH = 3e8
#: Diagonal entries between 1/RANGE and RANGE keep X and its factor within single precision's exponents.
SINGLE_RANGE = 1e30


@dataclass
class Traits:
    """What is known of the cells so far. Each chunk can only make it worse."""

    #: (batches, n, lanes): their DOFs on the skeleton.
    index: Array
    #: The pattern of their sum, if compact rows are wanted and possible.
    rows: RowPattern | None
    #: Matrices that span all of theirs.
    basis: SharedBasis | None
    growth: float = 1.0
    in_single_range: bool = True

    def observe(self, chunk: Chunk) -> None:
        diagonal = chunk.whole_diagonal.real
        self.growth = max(self.growth, chunk.growth)
        self.in_single_range &= bool(diagonal.min() > 1 / SINGLE_RANGE and diagonal.max() < SINGLE_RANGE)

    def is_mild(self, growth: float = 1.0) -> bool:
        limit = MILD_GROWTH * max(self.index.shape[1], 1)
        return self.growth <= limit and growth <= limit

    @property
    def rank(self) -> int:
        """That of the basis, or 0 if there is none that is safe to use."""
        return self.basis.rank if self.basis is not None and self.is_mild(self.basis.growth) else 0

    @property
    def roundable(self) -> bool:
        return self.in_single_range and self.is_mild()


class Room(Protocol):
    def store(self, span: slice, values: Array) -> None:
        """Take the values of some batches, in lanes."""

    def finish(self, scale: Array | None) -> Part:
        """The part to apply, with `scale` on both sides of it."""


class Given(NamedTuple):
    """Some cells, their coefficients in the basis if there is one, and for X the diagonals of their weights W."""

    chunk: Chunk
    coefficients: Array
    weight: Array


class Format(NamedTuple):
    suits: Callable[[Traits], bool]
    #: It may take over the room of the last fill, because fresh pages cost as much as the arithmetic.
    room: Callable[[Traits, Room | None], Room]
    values: Callable[[Given], Array]


def _rows(dtype: DTypeLike) -> Callable[[Traits, Room | None], Room]:
    def room(cells: Traits, old: Room | None) -> Room:
        assert cells.rows is not None
        return RowSums(cells.rows, dtype)

    return room


def _blocks(
    encoding: Encoding, dtype: DTypeLike, shared: Callable[[SharedBasis], Array] | None = None
) -> Callable[[Traits, Room | None], Room]:
    def room(cells: Traits, old: Room | None) -> Room:
        common = shared(cells.basis) if shared and cells.basis else None
        if not (isinstance(old, Blocks) and old.encoding == encoding):
            return Blocks(encoding, dtype, cells.index, common)
        old.share(common)
        return old

    return room


def _matrices(given: Given) -> Array:
    return given.chunk.matrices()


def _factors(given: Given) -> Array:
    return given.chunk.invert(given.weight)


def _inverses(given: Given) -> Array:
    return kernels.gram(_factors(given), given.chunk.batches.n)


def _shared(rank: int, encoding: Encoding) -> Format:
    return Format(
        lambda cells: cells.rank == rank,
        _blocks(encoding, SCALAR, lambda basis: basis.matrices),
        lambda given: given.chunk.batches.mute(given.chunk.span, given.coefficients),
    )


MASS = (
    Format(lambda cells: cells.rows is not None, _rows(SCALAR), _matrices),
    _shared(1, Encoding.SHARED1),
    _shared(3, Encoding.SHARED3),
    _shared(6, Encoding.SHARED6),
    Format(lambda cells: True, _blocks(Encoding.PACKED, SCALAR), _matrices),
)
#: These hold W M_K^-1 W, which D^-1 scales in the end.
INVERSE = (
    Format(lambda cells: cells.rows is not None and cells.roundable, _rows(SINGLE), _inverses),
    Format(lambda cells: cells.rows is not None, _rows(SCALAR), _inverses),
    Format(
        lambda cells: cells.rank == 1 and cells.roundable,
        _blocks(Encoding.SCALED, SINGLE, lambda basis: basis.inverse),
        lambda given: given.weight / np.sqrt(given.coefficients),
    ),
    Format(lambda cells: cells.roundable, _blocks(Encoding.PACKED_SINGLE, SINGLE), _inverses),
    # Rounding cannot make a product of factors indefinite.
    Format(
        lambda cells: cells.in_single_range and cells.growth <= SINGLE_FACTOR_GROWTH,
        _blocks(Encoding.FACTOR_SINGLE, SINGLE),
        _factors,
    ),
    Format(lambda cells: True, _blocks(Encoding.FACTOR_DOUBLE, SCALAR), _factors),
)
