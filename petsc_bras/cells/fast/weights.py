"""The weights, in the form in which the kernels take them."""

import numpy as np

from ...core.elements import Elements
from ...core.numbering import FreeNumbering, Numbering
from ...native.kernels import Array
from ..blockweights import BlockWeights
from .chunk import Chunk, check_definite


class Weighting:
    """The diagonal W and D of X = D^-1 (sum of P_K^T W M_K^-1 W P_K) D^-1. Collective to create.

    The caller sums D while it inverts the cells, and must invert those of the attribute `elements`. Block weights are
    folded into that record, which leaves W = D = I.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering, kind: str) -> None:
        self.kind = kind
        self.elements = elements
        if kind == "block":
            check_definite(elements, numbering)
            self.elements = BlockWeights(elements, numbering).folded()

    def of(self, chunk: Chunk) -> Array:
        """Return the diagonals of W on a chunk's cells, in lanes."""
        if self.kind == "diagonal":
            return chunk.masked_copy(chunk.diagonal)
        return chunk.masked_copy(np.ones_like(chunk.diagonal))

    def scale(self, numbering: Numbering, total: Array) -> Array:
        """Return D^-1, ghosted, from this rank's sum of the weights, which is overwritten. Collective."""
        if self.kind == "block":
            return np.ones_like(total)
        numbering.reduce(total)
        return np.divide(1, total, out=total, where=total != 0)

    @staticmethod
    def diagonal(scale: Array) -> Array:
        """Return D, given D^-1. Under diagonal weights it is M's own diagonal."""
        return np.divide(1, scale.real, out=np.zeros(len(scale)), where=scale != 0)
