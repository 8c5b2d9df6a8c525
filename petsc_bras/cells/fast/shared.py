"""Detect that all element matrices of a class lie in the span of a few, as on affine cells."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...core.elements import Elements
from ...native.kernels import Array, kernels, triangle
from ...native.plugin import EPSILON, SCALAR
from .batches import Batches
from .chunk import Chunk, diagonal_positions

#: The spans have dimension 1 for scalar maps, and d (d + 1) / 2 for Piola maps.
RANKS = (1, 3, 6)
#: Rebuilding an entry from more matrices than there are lanes is slower than reading it: by 30% for 6 on AVX2.
LARGEST_RANK = kernels.lanes
#: The basis is computed from this many cells.
SAMPLE_CELLS = 48
#: The largest root-mean-square error of an entry, relative to the diagonal, that counts as rounding.
ENTRY_TOLERANCE = 16 * EPSILON


@dataclass(frozen=True)
class SharedBasis:
    """A few n by n matrices, of which the element matrices are linear combinations."""

    #: (entries, rank): their packed triangles. Each is 1 at its own pivot and 0 at the others'.
    matrices: Array
    #: The entries of a packed element matrix that are its coefficients.
    pivots: Array
    n: int

    @property
    def rank(self) -> int:
        """The number of matrices."""
        return len(self.pivots)

    def fit(self, packed: Array) -> Array | None:
        """Return the cells' coefficients in lanes, or None if some cell is not in the span.

        The kernels take the c of c_0 (B_0 + c_1 B_1 + ...).
        """
        coefficients, misfit = kernels.fit(packed, self.n, self.matrices, self.pivots)
        if not misfit.max() <= triangle(self.n) * ENTRY_TOLERANCE**2:
            return None
        coefficients[:, 1:] /= coefficients[:, :1]
        return coefficients

    @functools.cached_property
    def _inverse_and_growth(self) -> tuple[Array, float]:
        # The kernels work on whole batches, so every lane gets a copy of the one matrix.
        packed = np.repeat(self.matrices[None], kernels.lanes, axis=2)
        diagonal = packed[:, diagonal_positions(self.n)].copy()
        factor, growth = kernels.invert(packed, diagonal, np.ones_like(diagonal))
        inverse = kernels.gram(factor, self.n)[0, :, :1].copy()
        return inverse, float(growth[0])

    @property
    def inverse(self) -> Array:
        """The packed inverse of the shared matrix. The rank must be 1."""
        return self._inverse_and_growth[0]

    @property
    def growth(self) -> float:
        """The growth of every cell if the rank is 1, or NaN if they are indefinite. A larger basis cannot tell: 1."""
        if self.rank == 1:
            return self._inverse_and_growth[1]
        return 1.0


def _choose_pivots(singular_vectors: Array, rank: int) -> list[int]:
    """Return `rank` entries that determine a matrix in the span of the leading singular vectors."""
    pivots = [0]  # a diagonal entry, so that the first coefficient is positive
    if rank > 1:
        zero_at_first = singular_vectors[1:, :rank] @ scipy.linalg.null_space(singular_vectors[:1, :rank])
        _, permutation = scipy.linalg.qr(zero_at_first.T, mode="r", pivoting=True)
        pivots.extend(1 + permutation[: rank - 1])
    return pivots


def _fit_matrices(sample: Array, pivots: list[int]) -> Array:
    """Return the B that minimises B sample[pivots] - sample, with one step of iterative refinement.

    Least squares fits each entry to its own size; the singular vectors are accurate only beside the largest.
    """
    inverse = np.linalg.pinv(sample[pivots])
    matrices = sample @ inverse
    matrices += (sample - matrices @ sample[pivots]) @ inverse
    return matrices


def detect_basis(elements: Elements, batches: Batches) -> SharedBasis | None:
    """Return a basis that fits a sample of the cells and is worth using, or None. Every cell must still pass `fit`."""
    sample_batches = SAMPLE_CELLS // kernels.lanes
    if batches.masked or batches.n < 2 or batches.count <= sample_batches:
        return None

    # The last batch is left out, as it may hold padding.
    picks = np.linspace(0, batches.count - 2, sample_batches).astype(int).tolist()
    packed = np.concatenate([Chunk(elements, batches, slice(pick, pick + 1)).packed for pick in picks])

    # One column for each cell, scaled to a largest entry of 1.
    sample = packed.transpose(1, 0, 2).reshape(triangle(batches.n), -1)
    sample = sample / np.abs(sample).max(axis=0, initial=np.finfo(SCALAR).tiny)
    if not np.isfinite(sample).all():
        return None

    singular_vectors = scipy.linalg.svd(sample, full_matrices=False)[0]
    for rank in RANKS:
        if 2 * rank > len(sample) or rank > LARGEST_RANK:
            continue
        pivots = _choose_pivots(singular_vectors, rank)
        basis = SharedBasis(_fit_matrices(sample, pivots), np.array(pivots, np.int32), batches.n)
        if basis.fit(packed) is not None:
            return basis
    return None
