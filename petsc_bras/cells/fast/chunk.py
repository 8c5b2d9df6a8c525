"""Fetch, check and factorise a cache-sized run of element matrices."""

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
#: The largest relative asymmetry that is put down to rounding.
SKEW_TOLERANCE = 4 * EPSILON ** (2 / 3)


class Chunk:
    """The matrices of some batches, in lanes, with constrained DOFs dropped and interior DOFs eliminated.

    `packed` is what remains on the skeleton, and `diagonal` M_K's own diagonal there. `growth` is the largest so far.
    Faults are raised on this rank alone.
    """

    def __init__(self, elements: Elements, batches: Batches, span: slice) -> None:
        self.batches, self.span, self._group = batches, span, elements.groups[batches.group]
        self._sign, self._remedy = elements.sign, elements.remedy
        self._cells = batches.cells_of(span)
        self._dropped = batches.dropped(span)
        self.index, self.growth = batches.index[span], 1.0
        m, n = batches.m, batches.n
        self.packed, diagonal, skew = kernels.pack(self._group.matrices(self._cells), batches.order, self._dropped)
        if not skew.max() <= SKEW_TOLERANCE**2:
            cell = int(np.argmin(skew <= SKEW_TOLERANCE**2))
            if not np.isfinite(skew[cell]):
                raise self._indefinite(cell)
            raise BrasError(
                f"The element matrix of {self._name(cell)} is not symmetric (Hermitian). BRAS needs a symmetric "
                "form: precondition with its symmetric part, given as Jp or as a second matrix." + self._remedy,
                refusal=Refusal.NOT_SYMMETRIC,
            )
        self.whole_diagonal, self.asymmetry = diagonal, float(skew.max()) ** 0.5
        self.diagonal = np.ascontiguousarray(diagonal[:, m:])
        if m:
            self.columns, self.packed, growth = kernels.eliminate(self.packed, m, n)
            self._check(growth)

    def _name(self, position: int) -> str:
        return self._group.name(int(self._cells[position]))

    def _indefinite(self, position: int) -> BrasError:
        matrix, kind = self._group.matrices(self._cells[[position]])[0], "positive" if self._sign > 0 else "negative"
        if np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[-1] < 0:
            return BrasError(
                f"The element matrix of {self._name(position)} is not {kind} definite like the others, but has the "
                "opposite sign, and BRAS cannot take mixed signs. Give the weight one sign, or if the signs are those "
                "of different fields, separate these with fieldsplit." + self._remedy,
                refusal=Refusal.NOT_DEFINITE,
            )
        return BrasError(
            f"The element matrix of {self._name(position)} is not {kind} definite: it is singular, indefinite or "
            "not finite. Check that the cell is not degenerate, that the weight is finite and not zero there, and that "
            "the form has a mass term with enough quadrature points for every field." + self._remedy,
            refusal=Refusal.NOT_DEFINITE,
        )

    def _check(self, growth: Array) -> None:
        worst = float(growth.max())
        if not worst < SINGULAR_GROWTH:
            raise self._indefinite(int(np.argmin(growth < SINGULAR_GROWTH)))
        self.growth = max(self.growth, worst)

    def only_real(self, values: Array) -> Array:
        """A copy of per-DOF values, with zeros for dropped DOFs and the padding."""
        values = values.copy() if self._dropped is None else np.where(self.index < 0, 0, values)
        return self.batches.mute(self.span, values)

    def invert(self, weight: Array) -> Array:
        """The triangular factor F of W M^-1 W = F^H F, where W = diag(weight)."""
        factor, growth = kernels.invert(self.packed, self.diagonal, weight)
        self._check(growth)
        return factor

    def matrices(self) -> Array:
        """`packed`, ready to be summed: zero for dropped DOFs and the padding. Nothing can be inverted afterwards."""
        if self._dropped is not None:
            self.packed[:, [triangle(i + 1) - 1 for i in range(self.batches.n)]] *= self.index >= 0
        return self.batches.mute(self.span, self.packed)


def check_definite(elements: Elements, numbering: FreeNumbering) -> None:
    """Raise for a bad element matrix, ahead of work in NumPy that could not name its cell. Collective."""
    layout = Layout(elements, numbering, condense=False, merge=True)
    with together(elements.comm):
        for batches in layout.classes:
            for span in batches.chunks():
                chunk = Chunk(elements, batches, span)
                chunk.invert(chunk.diagonal)
