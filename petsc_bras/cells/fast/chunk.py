"""Fetch, check and factorise a chunk of element matrices: as many as fit the cache."""

import numpy as np

from ...core.elements import Elements
from ...core.errors import BrasError, Refusal, together
from ...core.numbering import FreeNumbering
from ...native.kernels import Array, kernels, triangle
from ...native.plugin import EPSILON
from .batches import Batches, Layout

#: The growth, sum_i M_ii (M^-1)_ii, is at least 1/lambda_min of the diagonally scaled M.
#: Beyond this, rounding decides its sign.
SINGULAR_GROWTH = 1 / (8 * EPSILON)
#: A cell is semidefinite if it is definite once its diagonal has been raised by this fraction.
SEMIDEFINITE_SHIFT = EPSILON ** (2 / 3)
#: The largest relative asymmetry that is put down to rounding.
SKEW_TOLERANCE = 4 * EPSILON ** (2 / 3)


def diagonal_positions(n: int) -> list[int]:
    """Return the positions of the diagonal entries in the packed lower triangle of an n by n matrix."""
    return [triangle(row + 1) - 1 for row in range(n)]


class Chunk:
    """The matrices of some batches, in lanes, with constrained DOFs dropped and interior DOFs eliminated.

    A bad matrix raises a BrasError on this rank alone.

    Attributes
    ----------
    index
        The cells' DOFs on the skeleton.
    packed
        The lower triangles of the matrices that remain on the skeleton.
    columns
        The interior DOFs' columns of the Cholesky factors, if there are such DOFs.
    whole_diagonal, diagonal
        The diagonal of M_K before the elimination: all of it, and its part on the skeleton.
    asymmetry
        The largest relative asymmetry of any cell.
    growth
        The largest growth that the factorisations so far have found.
    """

    def __init__(self, elements: Elements, batches: Batches, span: slice) -> None:
        self.batches = batches
        self.span = span
        self.index = batches.index[span]
        self.growth = 1.0
        self._group = elements.groups[batches.group]
        self._sign = elements.sign
        self._remedy = elements.remedy
        self._cells = batches.cells_of(span)
        self._dropped = batches.dropped(span)

        self.packed, self.whole_diagonal, squared_asymmetry = kernels.pack(
            self._group.matrices(self._cells), batches.order, self._dropped
        )
        self._check_symmetry(squared_asymmetry)
        self.asymmetry = float(squared_asymmetry.max()) ** 0.5
        self.diagonal = np.ascontiguousarray(self.whole_diagonal[:, batches.m :])

        if batches.m:
            self.columns, self.packed, growth = kernels.eliminate(self.packed, batches.m, batches.n)
            self._check_growth(growth)

    def masked_copy(self, values: Array) -> Array:
        """Return a copy of values on the cells' skeleton DOFs, with zeros for dropped DOFs and the padding."""
        if self._dropped is None:
            return self.batches.zero_padding(self.span, values.copy())
        return self.batches.zero_padding(self.span, np.where(self.index < 0, 0, values))

    def invert(self, weight: Array) -> Array:
        """Return the triangular factor F of W M^-1 W = F^H F, where W = diag(weight)."""
        factor, growth = kernels.invert(self.packed, self.diagonal, weight)
        self._check_growth(growth)
        return factor

    def check_semidefinite(self) -> None:
        """Raise if a cell is indefinite. It may be singular."""
        n = self.batches.n
        if not n:
            return
        shifted = self.packed.copy()
        shifted[:, diagonal_positions(n)] += SEMIDEFINITE_SHIFT * self.diagonal
        is_semidefinite = np.isfinite(kernels.eliminate(shifted, n, 0)[2])
        if not is_semidefinite.all():
            raise self._not_definite_error(int(np.argmin(is_semidefinite)))

    def matrices(self) -> Array:
        """Return `packed` ready to be summed, with zeros for dropped DOFs and the padding.

        This overwrites it, so nothing can be inverted afterwards.
        """
        if self._dropped is not None:
            self.packed[:, diagonal_positions(self.batches.n)] *= self.index >= 0
        return self.batches.zero_padding(self.span, self.packed)

    def _check_symmetry(self, squared_asymmetry: Array) -> None:
        if squared_asymmetry.max() <= SKEW_TOLERANCE**2:
            return

        first_bad = int(np.argmin(squared_asymmetry <= SKEW_TOLERANCE**2))
        if not np.isfinite(squared_asymmetry[first_bad]):
            raise self._not_definite_error(first_bad)
        raise BrasError(
            f"The element matrix of {self._name(first_bad)} is not symmetric (Hermitian). BRAS needs a symmetric "
            "form: precondition with its symmetric part, given as Jp or as a second matrix." + self._remedy,
            refusal=Refusal.NOT_SYMMETRIC,
        )

    def _check_growth(self, growth: Array) -> None:
        """Raise if a cell is singular or indefinite, and else update `growth`."""
        worst = float(growth.max())
        if not worst < SINGULAR_GROWTH:  # NaN too
            first_bad = int(np.argmin(growth < SINGULAR_GROWTH))
            raise self._not_definite_error(first_bad)
        self.growth = max(self.growth, worst)

    def _name(self, position: int) -> str:
        return self._group.name(int(self._cells[position]))

    def _not_definite_error(self, position: int) -> BrasError:
        matrix = self._group.matrices(self._cells[[position]])[0]
        kind = "positive" if self._sign > 0 else "negative"
        eigenvalues = np.linalg.eigvalsh(matrix) if np.isfinite(matrix).all() else np.full(1, np.nan)
        if eigenvalues[-1] < 0:
            return BrasError(
                f"The element matrix of {self._name(position)} is not {kind} definite like the others, but has the "
                "opposite sign, and BRAS cannot take mixed signs. Give the weight one sign, or if the signs are those "
                "of different fields, separate these with fieldsplit." + self._remedy,
                refusal=Refusal.NOT_DEFINITE,
            )
        if eigenvalues[0] < -1000 * EPSILON * eigenvalues[-1]:
            return BrasError(
                f"The element matrix of {self._name(position)} is not {kind} definite: it is indefinite, as those of "
                "Helmholtz and saddle-point problems are. Use -ksp_type preonly -pc_type bras_condensation."
                + self._remedy,
                refusal=Refusal.NOT_DEFINITE,
            )
        return BrasError(
            f"The element matrix of {self._name(position)} is not {kind} definite: it is singular or not finite. "
            "Check that the cell is not degenerate, that the weight is finite and not zero there, and that the form "
            "has enough quadrature points for every field. A stiffness term in H1 needs the coarse space, which "
            "-pc_bras_coarse never and -pc_bras_storage aij or tensor rule out. In H(div) or H(curl) it needs a "
            "mass term that it does not swamp." + self._remedy,
            refusal=Refusal.NOT_DEFINITE,
        )


def check_definite(elements: Elements, numbering: FreeNumbering) -> None:
    """Raise a BrasError that names the cell if an element matrix is not symmetric positive definite. Collective.

    Call it ahead of work in NumPy, whose errors could not name the cell.
    """
    layout = Layout(elements, numbering, condense=False, merge=True)
    with together(elements.comm):
        for batches in layout.classes:
            for span in batches.chunks():
                chunk = Chunk(elements, batches, span)
                chunk.invert(chunk.diagonal)
