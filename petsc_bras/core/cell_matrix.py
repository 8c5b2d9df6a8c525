"""The sum of a record's cells as a PETSc matrix, without assembly."""

import functools
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..native.kernels import Array, kernels
from ..native.plugin import SCALAR
from .elements import Elements, cell_chunks
from .errors import together
from .halo import Halo
from .numbering import FreeNumbering

#: The element matrices are kept once they have been computed for so many products. Our solvers seldom need as many.
PRODUCTS_BEFORE_KEEPING = 4


class CellMatrix:
    """The context of a Python matrix, which has 1 on the constrained rows. Collective throughout."""

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self._checksum: int | None = None
        self._products = 0
        self._kept: list[tuple[Array, Array]] | None = None

    @functools.cached_property
    def _layout(self) -> tuple[FreeNumbering, Halo]:
        numbering = FreeNumbering(self.elements)
        return numbering, numbering.halo([np.arange(numbering.size, numbering.total)])

    def _computed(self) -> Iterator[tuple[Array, Array]]:
        """Runs of cells: their indices, in which the buffers' last entry stands for none, and their matrices."""
        numbering = self._layout[0]
        for number, cells in cell_chunks(self.elements):
            group = self.elements.groups[number]
            index = numbering.local[group.dofs[cells]]
            index[index < 0] = numbering.total
            yield index, np.ascontiguousarray(group.matrices(cells), SCALAR)

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        self._products += 1
        if self._kept is None and self._products > PRODUCTS_BEFORE_KEEPING:
            self._kept = [*self._computed()]
        return self._computed() if self._kept is None else iter(self._kept)

    def _start(self) -> tuple[FreeNumbering, Halo]:
        if (checksum := self.elements.prepare()) != self._checksum:
            self._checksum, self._products, self._kept = checksum, 0, None
        self._layout[1].y.fill(0)
        return self._layout

    def _finish(self, result: PETSc.Vec, on_fixed: Array | float) -> None:
        numbering, halo = self._layout
        values = halo.y[: numbering.size].copy()
        halo.flush(values)
        values[numbering.fixed] = on_fixed
        result.array[:] = values

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec, *, transposed: bool) -> None:
        (numbering, halo), given = self._start(), x.array_r
        halo.x[: numbering.size] = given
        halo.fetch(given)
        with together(numbering.comm):
            for index, matrices in self._chunks():
                kernels.c.apply_dense(*index.shape, index, matrices, transposed, halo.x, halo.y)
        self._finish(y, given[numbering.fixed])

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(x, y, transposed=False)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(x, y, transposed=True)

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """A cell that is its own periodic neighbour holds a DOF twice."""
        numbering, halo = self._start()
        with together(numbering.comm):
            for index, matrices in self._chunks():
                kernels.accumulate(index, (matrices * (index[:, :, None] == index[:, None])).sum(axis=2), halo.y)
        self._finish(diagonal, 1.0)

    def destroy(self, matrix: PETSc.Mat) -> None:
        if (layout := vars(self).pop("_layout", None)) is not None:
            layout[1].destroy()
        self._kept = None


def cells_of(matrix: PETSc.Mat) -> Elements | None:
    """The record that a matrix is the sum of, if it is one of these."""
    context = matrix.getPythonContext() if matrix.getType() == PETSc.Mat.Type.PYTHON else None
    return context.elements if isinstance(context, CellMatrix) else None
