"""The averaging operator E = (P^T W P)^-1 P^T W of X = E M_br^-1 E^T."""

import numpy as np

from ..elements import Elements
from ..errors import BrasError
from ..native.kernels import Array
from .chunk import Chunk
from .numbering import Numbering

WEIGHTS = ("multiplicity", "diagonal")


class Weighting:
    """Diagonal weights, summed while the cells are inverted: X = D^-1 (sum of P_K^T W M_K^-1 W P_K) D^-1.

    `elements` is the record whose matrices are to be inverted.
    """

    def __init__(self, elements: Elements, numbering: Numbering, kind: str) -> None:
        if kind not in WEIGHTS:
            raise BrasError(f"The weights must be one of {', '.join(WEIGHTS)}, not {kind!r}.")
        self.kind, self.elements = kind, elements

    def of(self, chunk: Chunk) -> Array:
        """The diagonals of W, in lanes."""
        return chunk.only_real(chunk.diagonal if self.kind == "diagonal" else np.ones_like(chunk.diagonal))

    def scale(self, numbering: Numbering, total: Array) -> Array:
        """D^-1, ghosted, from this rank's sum of the weights, which is overwritten. Collective."""
        numbering.reduce(total)
        return np.divide(1, total, out=total, where=total != 0)
