"""X as a distributed AIJ matrix, from the kernels' inverses."""

import contextlib

from petsc4py import PETSc

from ...core.elements import Elements
from ...core.errors import together
from ...core.matrices import cell_pattern
from ...core.numbering import FreeNumbering
from ...native import plugin
from ...native.kernels import Array, kernels
from ..choice import choose_weights
from ..method import check_weights
from ..signs import positive
from .batches import Layout
from .chunk import Chunk
from .weights import Weighting


class AssembledInverse:
    """Owns `matrix`, whose pattern is made once and whose values `fill` renews. Collective."""

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements, self._numbering = elements, numbering
        self._layout = Layout(elements, numbering, condense=False, merge=True)
        self.matrix = cell_pattern(elements, numbering)

    def fill(self, weights: str) -> None:
        """Renew all but the constrained rows, which `constrain` must then set. The rest is as in `SummedCells`."""
        numbering, matrix = self._numbering, self.matrix
        weighting = Weighting(elements := positive(self._elements), numbering, weights)
        total = numbering.zeros()
        matrix.zeroEntries()
        with contextlib.ExitStack() as finish, together(numbering.comm):
            finish.callback(matrix.assemble)  # after an error too, or it could not be filled again
            for batches in self._layout.classes:
                for span in batches.chunks():
                    chunk = Chunk(weighting.elements, batches, span)
                    weight = weighting.of(chunk)
                    kernels.accumulate(chunk.index, weight, total)
                    blocks = kernels.gram(chunk.invert(weight), batches.n)
                    plugin.insert(matrix, len(blocks), batches.n, kernels.lanes, chunk.index, blocks)
        vector = matrix.createVecLeft()
        vector.array[:] = weighting.scale(numbering, total)[: numbering.size]
        self.diagonal, self.sign = weighting.diagonal(vector.array_r), elements.sign
        matrix.diagonalScale(vector, vector)
        vector.destroy()
        matrix.scale(elements.sign)

    def constrain(self, fixed_diagonal: Array | float) -> None:
        """`fixed_diagonal` is the operator's own diagonal on the constrained rows."""
        diagonal = self.matrix.getDiagonal()
        diagonal.array[self._numbering.fixed] = 1 / fixed_diagonal
        self.matrix.setDiagonal(diagonal)
        diagonal.destroy()
        self.matrix.setOption(PETSc.Mat.Option.HERMITIAN, True)

    def destroy(self) -> None:
        self.matrix.destroy()


def inverse_matrix(elements: Elements, *, weights: str = "diagonal") -> PETSc.Mat:
    """The BRAS approximation X of the inverse, as a new AIJ matrix with 1 on constrained rows. Collective."""
    check_weights(weights)
    elements.prepare()
    assembled = AssembledInverse(elements, FreeNumbering(elements))
    assembled.fill(choose_weights(elements, weights))
    assembled.constrain(1.0)
    return assembled.matrix
