"""Detect that all element matrices of a class lie in the span of a few, as on affine cells."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...core.elements import Elements
from ...native.kernels import Array, kernels, triangle
from ...native.plugin import SCALAR
from .batches import Batches
from .chunk import EPSILON, Chunk

#: The spans have dimension 1 for scalar maps, and d (d + 1) / 2 for Piola maps.
RANKS = (1, 3, 6)
#: Rebuilding an entry from more matrices than there are lanes is slower than reading it: by 30% for 6 on AVX2.
LARGEST_RANK = kernels.lanes
SAMPLE_CELLS = 48
#: The largest root-mean-square error of an entry, relative to the diagonal, that counts as rounding.
ENTRY_TOLERANCE = 16 * EPSILON


@dataclass(frozen=True)
class SharedBasis:
    """`matrices` (entries, rank) holds packed triangles, each 1 at its own pivot and 0 at the others'."""

    matrices: Array
    pivots: Array
    n: int

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def fit(self, packed: Array) -> Array | None:
        """The cells' coefficients in lanes, as the kernels take them, or None if some cell is not in the span."""
        coefficients, misfit = kernels.fit(packed, self.n, self.matrices, self.pivots)
        if not misfit.max() <= triangle(self.n) * ENTRY_TOLERANCE**2:
            return None
        coefficients[:, 1:] /= coefficients[:, :1]
        return coefficients

    @functools.cached_property
    def _inverted(self) -> tuple[Array, float]:
        packed = np.repeat(self.matrices[None], kernels.lanes, axis=2)
        diagonal = packed[:, [triangle(i + 1) - 1 for i in range(self.n)]].copy()
        factor, growth = kernels.invert(packed, diagonal, np.ones_like(diagonal))
        return kernels.gram(factor, self.n)[0, :, :1].copy(), float(growth[0])

    @property
    def inverse(self) -> Array:
        """For rank 1: the packed inverse of the shared matrix."""
        return self._inverted[0]

    @property
    def growth(self) -> float:
        """What the basis tells of its cells' growth: all of it for rank 1 (NaN if indefinite), and else nothing."""
        return self._inverted[1] if self.rank == 1 else 1.0


def detect(elements: Elements, batches: Batches) -> SharedBasis | None:
    """A basis that fits a sample of the cells and is worth using. Every cell must still pass `fit`."""
    wanted = SAMPLE_CELLS // kernels.lanes
    if batches.masked or batches.n < 2 or batches.count <= wanted:
        return None
    picks = np.linspace(0, batches.count - 2, wanted).astype(int).tolist()
    packed = np.concatenate([Chunk(elements, batches, slice(b, b + 1)).packed for b in picks])
    sample = packed.transpose(1, 0, 2).reshape(triangle(batches.n), -1)
    sample = sample / np.abs(sample).max(axis=0, initial=np.finfo(SCALAR).tiny)
    if not np.isfinite(sample).all():
        return None
    vectors = scipy.linalg.svd(sample, full_matrices=False)[0]
    for rank in (rank for rank in RANKS if 2 * rank <= len(sample) and rank <= LARGEST_RANK):
        pivots = [0]  # a diagonal entry, so that the first coefficient is positive
        if rank > 1:
            others = vectors[1:, :rank] @ scipy.linalg.null_space(vectors[:1, :rank])
            pivots.extend(1 + scipy.linalg.qr(others.T, mode="r", pivoting=True)[1][: rank - 1])
        # Least squares fits each entry to its own size; the singular vectors are accurate only beside the largest.
        inverse = np.linalg.pinv(sample[pivots])
        matrices = sample @ inverse
        matrices += (sample - matrices @ sample[pivots]) @ inverse
        basis = SharedBasis(matrices, np.array(pivots, np.int32), batches.n)
        if basis.fit(packed) is not None:
            return basis
    return None
