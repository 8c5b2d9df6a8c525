"""The ways to store a class of cells' M_K and X_K, most compact first. The first that suits the cells is used.

The growth of a cell, sum_i M_ii (M^-1)_ii, measures how much rounding its inverse can bear: see chunk.py.
"""

from collections.abc import Callable, Sequence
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


def _is_in_single_range(diagonal: Array) -> bool:
    return bool(diagonal.real.min() > 1 / SINGLE_RANGE and diagonal.real.max() < SINGLE_RANGE)


def is_roundable(diagonal: Array, growth: float) -> bool:
    """Return whether the inverses of cells with these diagonals in lanes, and this growth, bear single precision."""
    return _is_in_single_range(diagonal) and growth <= MILD_GROWTH * diagonal.shape[1]


@dataclass
class Traits:
    """What is known so far of a class of cells. A further chunk can rule formats out, but never in."""

    #: (batches, n, lanes): their DOFs on the skeleton.
    index: Array
    #: The pattern of their sum, if compact rows are wanted and possible.
    rows: RowPattern | None
    #: Matrices that span all of theirs.
    basis: SharedBasis | None
    #: The largest growth of any of them.
    growth: float = 1.0
    #: Whether all their diagonal entries are within SINGLE_RANGE.
    in_single_range: bool = True

    def observe(self, chunk: Chunk) -> None:
        """Take account of one more chunk."""
        self.growth = max(self.growth, chunk.growth)
        if not _is_in_single_range(chunk.whole_diagonal):
            self.in_single_range = False

    def _is_mild(self, growth: float) -> bool:
        return growth <= MILD_GROWTH * max(self.index.shape[1], 1)

    @property
    def rank(self) -> int:
        """The rank of the basis, or 0 if there is none that is safe to use."""
        if self.basis is not None and self._is_mild(self.basis.growth) and self._is_mild(self.growth):
            return self.basis.rank
        return 0

    @property
    def roundable(self) -> bool:
        """Whether the entries of X may be rounded to single precision."""
        return self.in_single_range and self._is_mild(self.growth)


class Buffer(Protocol):
    """The memory that receives a class's values, a chunk at a time."""

    def store(self, span: slice, values: Array) -> None:
        """Take the values of some batches, in lanes."""

    def finish(self, scale: Array | None) -> Part:
        """Return the part to apply, with diag(scale) on both sides of it if that is given."""


class ChunkData(NamedTuple):
    """What a format computes its values from."""

    chunk: Chunk
    #: The cells' coefficients in the shared basis, if there is one.
    coefficients: Array
    #: The diagonals of their weights W, if X is being stored.
    weight: Array


#: Returns a buffer for cells with these traits, given the buffer of the last fill, if any. It may reuse that one,
#: because fresh pages cost as much as the arithmetic.
BufferFactory = Callable[[Traits, Buffer | None], Buffer]


class Format(NamedTuple):
    """One way to store cells: when it can be used, its buffer, and the values to store there."""

    suits: Callable[[Traits], bool]
    make_buffer: BufferFactory
    values: Callable[[ChunkData], Array]


def first_suitable(formats: Sequence[Format], traits: Traits) -> Format:
    """Return the first format that suits cells with these traits."""
    return next(form for form in formats if form.suits(traits))


def _row_buffer(dtype: DTypeLike) -> BufferFactory:
    """Return the factory of buffers that sum the cells into compact rows."""

    def make_buffer(traits: Traits, old: Buffer | None) -> Buffer:
        assert traits.rows is not None
        return RowSums(traits.rows, dtype)

    return make_buffer


def _block_buffer(
    encoding: Encoding, dtype: DTypeLike, shared: Callable[[SharedBasis], Array] | None = None
) -> BufferFactory:
    """Return the factory of buffers with a block for each cell. `shared` gives the matrices that all cells share."""

    def make_buffer(traits: Traits, old: Buffer | None) -> Buffer:
        shared_matrices = None
        if shared and traits.basis:
            shared_matrices = shared(traits.basis)

        if isinstance(old, Blocks) and old.encoding == encoding:
            old.share(shared_matrices)
            return old
        return Blocks(encoding, dtype, traits.index, shared_matrices)

    return make_buffer


def _matrices(data: ChunkData) -> Array:
    """Return M_K."""
    return data.chunk.matrices()


def _coefficients(data: ChunkData) -> Array:
    """Return the coefficients of M_K in the shared basis."""
    return data.chunk.batches.zero_padding(data.chunk.span, data.coefficients)


def _inverse_factors(data: ChunkData) -> Array:
    """Return the triangular F with F^H F = W M_K^-1 W."""
    return data.chunk.invert(data.weight)


def _inverses(data: ChunkData) -> Array:
    """Return W M_K^-1 W."""
    return kernels.gram(_inverse_factors(data), data.chunk.batches.n)


def _inverse_scales(data: ChunkData) -> Array:
    """Return the s with diag(s) B^-1 diag(s) = W M_K^-1 W, where M_K is a multiple of the shared matrix B."""
    return data.weight / np.sqrt(data.coefficients)


def _shared_format(rank: int, encoding: Encoding) -> Format:
    return Format(
        suits=lambda traits: traits.rank == rank,
        make_buffer=_block_buffer(encoding, SCALAR, lambda basis: basis.matrices),
        values=_coefficients,
    )


#: The formats of M_K. The last suits any cells.
MASS = (
    Format(
        suits=lambda traits: traits.rows is not None,
        make_buffer=_row_buffer(SCALAR),
        values=_matrices,
    ),
    _shared_format(1, Encoding.SHARED1),
    _shared_format(3, Encoding.SHARED3),
    _shared_format(6, Encoding.SHARED6),
    Format(
        suits=lambda traits: True,
        make_buffer=_block_buffer(Encoding.PACKED, SCALAR),
        values=_matrices,
    ),
)

#: The formats of W M_K^-1 W, which D^-1 scales in the end. The last suits any cells.
INVERSE = (
    Format(
        suits=lambda traits: traits.rows is not None and traits.roundable,
        make_buffer=_row_buffer(SINGLE),
        values=_inverses,
    ),
    Format(
        suits=lambda traits: traits.rows is not None,
        make_buffer=_row_buffer(SCALAR),
        values=_inverses,
    ),
    Format(
        suits=lambda traits: traits.rank == 1 and traits.roundable,
        make_buffer=_block_buffer(Encoding.SCALED, SINGLE, lambda basis: basis.inverse),
        values=_inverse_scales,
    ),
    Format(
        suits=lambda traits: traits.roundable,
        make_buffer=_block_buffer(Encoding.PACKED_SINGLE, SINGLE),
        values=_inverses,
    ),
    # Rounding cannot make a product of factors indefinite.
    Format(
        suits=lambda traits: traits.in_single_range and traits.growth <= SINGLE_FACTOR_GROWTH,
        make_buffer=_block_buffer(Encoding.FACTOR_SINGLE, SINGLE),
        values=_inverse_factors,
    ),
    Format(
        suits=lambda traits: True,
        make_buffer=_block_buffer(Encoding.FACTOR_DOUBLE, SCALAR),
        values=_inverse_factors,
    ),
)
