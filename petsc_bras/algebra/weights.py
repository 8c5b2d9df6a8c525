"""The averaging operator E = (P^T W P)^-1 P^T W of X = E M_br^-1 E^T."""

import numpy as np

from ..elements import Elements
from ..errors import BrasError
from ..native.kernels import Array
from .blockweights import BlockWeights
from .chunk import Chunk
from .numbering import FreeNumbering, Numbering

WEIGHTS = ("multiplicity", "diagonal", "block")


def check_weights(kind: str) -> None:
    if kind not in WEIGHTS:
        raise BrasError(f"The weights must be one of {', '.join(WEIGHTS)}, not {kind!r}.")


class Weighting:
    """Diagonal weights, summed while the cells are inverted: X = D^-1 (sum of P_K^T W M_K^-1 W P_K) D^-1. Collective.

    `elements` is the record whose matrices are to be inverted. Block weights are folded into it, leaving W = D = I.
    """

    def __init__(self, elements: Elements, numbering: FreeNumbering, kind: str) -> None:
        check_weights(kind)
        self.kind = kind
        self.elements = BlockWeights(elements, numbering).folded() if kind == "block" else elements

    def of(self, chunk: Chunk) -> Array:
        """The diagonals of W, in lanes."""
        return chunk.only_real(chunk.diagonal if self.kind == "diagonal" else np.ones_like(chunk.diagonal))

    def scale(self, numbering: Numbering, total: Array) -> Array:
        """D^-1, ghosted, from this rank's sum of the weights, which is overwritten."""
        if self.kind == "block":
            return np.ones_like(total)
        numbering.reduce(total)
        return np.divide(1, total, out=total, where=total != 0)
