"""The extension of a coarse space into the cells: the bindings of src/extension.c."""

import numpy as np

from .kernels import SINGLE, Array, Kernels, aligned, kernels
from .parts import Part


def reordered(packed: Array, order: Array, using: Kernels = kernels) -> Array:
    """Return Hermitian matrices, given as triangles in lanes, with their DOFs taken in this order."""
    result = aligned(packed.shape)
    using.c.reorder_triangles(len(packed), len(order), order.astype(np.int32), packed, result)
    return result


class Extension:
    """The blocks W Psi of some cells, which take values on their primal DOFs to their dual ones.

    Parameters
    ----------
    index
        In lanes, each cell's dual DOFs and then its primal ones. None may be negative.
    dual_count
        The number of dual DOFs in a cell.
    using
        The kernels.

    Attributes
    ----------
    extension, restriction
        The parts that apply the blocks, and their adjoints. `store` must have been called for all batches.
    """

    def __init__(self, index: Array, dual_count: int, using: Kernels = kernels) -> None:
        batches, n, lanes = index.shape
        self._sizes = [dual_count, n - dual_count]
        self._blocks = aligned((batches, dual_count * (n - dual_count), lanes), SINGLE)
        self._c = using.c

        arrays: list[Array | None] = [index, self._blocks]
        self.extension = Part("extension", using.c.apply_extension, batches, self._sizes, arrays)
        self.restriction = Part("restriction", using.c.apply_restriction, batches, self._sizes, arrays)

    def store(self, span: slice, columns: Array, factor: Array) -> None:
        """Set the batches `span`, from the results of `Kernels.eliminate` and `Kernels.invert` on their dual DOFs."""
        self._c.extension_blocks(len(columns), *self._sizes, columns, factor, self._blocks[span])
