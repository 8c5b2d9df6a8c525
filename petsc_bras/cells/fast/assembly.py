"""X as a distributed AIJ matrix, from the kernels' inverses."""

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
    """X as the AIJ `matrix`, which this object owns. Its pattern is made once, and `fill` renews it. Collective."""

    def __init__(self, elements: Elements, numbering: FreeNumbering) -> None:
        self._elements = elements
        self._numbering = numbering
        self._layout = Layout(elements, numbering, condense=False, merge=True)
        self.matrix = cell_pattern(elements, numbering)

    def fill(self, weights: str) -> None:
        """Renew all but the constrained rows, which `constrain` must then set.

        This also sets `sign`, which is -1 for negative definite cells, and `diagonal`, which under diagonal weights is
        that of `sign` times M on the owned rows.
        """
        numbering = self._numbering
        elements = positive(self._elements)
        weighting = Weighting(elements, numbering, weights)

        weight_sums = numbering.zeros()
        self.matrix.zeroEntries()
        try:
            with together(numbering.comm):
                self._add_cell_inverses(weighting, weight_sums)
        finally:
            self.matrix.assemble()  # after an error too, or it could not be filled again

        scale = self.matrix.createVecLeft()
        scale.array[:] = weighting.scale(numbering, weight_sums)[: numbering.size]
        self.diagonal = weighting.diagonal(scale.array_r)
        self.matrix.diagonalScale(scale, scale)
        scale.destroy()

        self.sign = elements.sign
        self.matrix.scale(elements.sign)

    def _add_cell_inverses(self, weighting: Weighting, weight_sums: Array) -> None:
        """Add each W M_K^-1 W to the matrix, and each W to `weight_sums`. Not collective."""
        for batches in self._layout.classes:
            for span in batches.chunks():
                chunk = Chunk(weighting.elements, batches, span)
                weight = weighting.of(chunk)
                kernels.accumulate(chunk.index, weight, weight_sums)
                blocks = kernels.gram(chunk.invert(weight), batches.n)
                plugin.insert(self.matrix, len(blocks), batches.n, kernels.lanes, chunk.index, blocks)

    def constrain(self, fixed_diagonal: Array | float) -> None:
        """Set the constrained rows to the inverse of `fixed_diagonal`, which is the operator's own diagonal there."""
        diagonal = self.matrix.getDiagonal()
        diagonal.array[self._numbering.fixed] = 1 / fixed_diagonal
        self.matrix.setDiagonal(diagonal)
        diagonal.destroy()
        self.matrix.setOption(PETSc.Mat.Option.HERMITIAN, True)

    def destroy(self) -> None:
        """Destroy the matrix."""
        self.matrix.destroy()


def inverse_matrix(elements: Elements, *, weights: str = "diagonal") -> PETSc.Mat:
    """Assemble X, the BRAS approximation of the inverse of a mass matrix.

    Collective.

    Parameters
    ----------
    elements
        The element matrices, from `elements_from_form` or `elements_from_arrays`. They must be symmetric (Hermitian),
        and all positive definite or all negative definite.
    weights : {"diagonal", "multiplicity", "block", "auto"}
        How the cells' inverses are averaged, as for ``-pc_bras_weights``.

    Returns
    -------
    PETSc.Mat
        X as a new AIJ matrix, with 1 on constrained rows. The caller owns it. It does not follow later changes of the
        elements.

    Raises
    ------
    BrasError
        On every rank, if the weights are unknown, if an element matrix is not symmetric or not definite like the
        others, or if a row is in no cell and not constrained.

    See Also
    --------
    inverse_factor : A Gram factor of X.
    schur_matrix : The approximate Schur complement that X gives.

    Examples
    --------
    >>> elements = petsc_bras.elements_from_form(inner(u, v) * dx)
    >>> inverse = petsc_bras.inverse_matrix(elements)
    >>> inverse.mult(b, x)
    """
    check_weights(weights)
    elements.prepare()
    assembled = AssembledInverse(elements, FreeNumbering(elements))
    assembled.fill(choose_weights(elements, weights))
    assembled.constrain(1.0)
    return assembled.matrix
