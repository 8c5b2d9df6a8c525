"""The weights, in the form in which the kernels take them."""

import numpy as np

from ...core.elements import Elements
from ...core.numbering import FreeNumbering, Numbering
from ...native.kernels import Array
from ..blockweights import BlockWeights
from .chunk import Chunk, check_definite


class Weighting:
    """Diagonal weights, summed while the cells are inverted: X = D^-1 (sum of P_K^T W M_K^-1 W P_K) D^-1. Collective.

    `elements` is the record whose matrices are to be inverted. Block weights are folded into it, leaving W = D = I.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering, kind: str) -> None:
        self.kind, self.elements = kind, elements
        if kind == "block":
            check_definite(elements, numbering)
            self.elements = BlockWeights(elements, numbering).folded()

    def of(self, chunk: Chunk) -> Array:
        """The diagonals of W, in lanes."""
        return chunk.only_real(chunk.diagonal if self.kind == "diagonal" else np.ones_like(chunk.diagonal))

    def scale(self, numbering: Numbering, total: Array) -> Array:
        """D^-1, ghosted, from this rank's sum of the weights, which is overwritten."""
        if self.kind == "block":
            return np.ones_like(total)
        numbering.reduce(total)
        return np.divide(1, total, out=total, where=total != 0)

    @staticmethod
    def diagonal(scale: Array) -> Array:
        """D, which under diagonal weights is M's own diagonal, from its inverse."""
        return np.divide(1, scale.real, out=np.zeros(len(scale)), where=scale != 0)
