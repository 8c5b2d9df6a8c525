"""The sum of a record's cells as a PETSc matrix, without assembly."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from ..native import plugin
from ..native.kernels import Array, kernels
from ..native.plugin import SCALAR
from .elements import Elements, cell_chunks
from .errors import together
from .halo import Halo
from .numbering import FreeNumbering

#: The element matrices are kept once they have been computed for so many products. Our solvers seldom need as many.
PRODUCTS_BEFORE_KEEPING = 4
#: A function `(x, y)` that adds to y the product of a Hermitian matrix with x, on this rank's rows. Collective.
AddProduct = Callable[[Array, Array], None]


class CellMatrix:
    """Python context of a matrix that is a sum of cells, with 1 on the constrained rows. Collective throughout.

    A preconditioner that has computed the same element matrices can `share` its own, faster product.
    """

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self._checksum: int | None = None
        self._products = 0
        self._kept: list[tuple[Array, Array]] | None = None
        self._shared: AddProduct | None = None

    @functools.cached_property
    def _numbering(self) -> FreeNumbering:
        return FreeNumbering(self.elements)

    @functools.cached_property
    def _halo(self) -> Halo:
        return self._numbering.halo([np.arange(self._numbering.size, self._numbering.total)])

    def update(self, matrix: PETSc.Mat) -> None:
        """Read the inputs of the element matrices. If they have changed, drop all that was computed from them."""
        checksum = self.elements.prepare()
        if plugin.any_bits(matrix, checksum != self._checksum):
            self._checksum = checksum
            self._products = 0
            self._kept = None
            self._shared = None

    def share(self, add_product: AddProduct) -> None:
        """Use this product, of the element matrices as of the last `update`, until they change or it is withdrawn."""
        self._shared = add_product
        self._kept = None

    def withdraw(self, add_product: AddProduct) -> None:
        """Stop using this product."""
        if self._shared == add_product:
            self._shared = None

    def expect_many_products(self) -> None:
        """Keep the element matrices, as of the last `update`, the first time that a product computes them."""
        self._products = PRODUCTS_BEFORE_KEEPING

    def _computed_chunks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the indices and the matrices of runs of cells. The buffers' last entry stands for no DOF."""
        numbering = self._numbering
        for number, cells in cell_chunks(self.elements):
            group = self.elements.groups[number]
            index = numbering.local[group.dofs[cells]]
            index[index < 0] = numbering.total
            yield index, np.ascontiguousarray(group.matrices(cells), SCALAR)

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        self._products += 1
        if self._kept is None and self._products > PRODUCTS_BEFORE_KEEPING:
            self._kept = list(self._computed_chunks())
        if self._kept is None:
            return self._computed_chunks()
        return iter(self._kept)

    def _finish(self, result: PETSc.Vec, on_fixed: Array | float) -> None:
        """Set `result` to the sum of the ranks' buffers, and to `on_fixed` on the constrained rows."""
        values = self._halo.y[: self._numbering.size].copy()
        self._halo.flush(values)
        values[self._numbering.fixed] = on_fixed
        result.array[:] = values

    def _multiply_by_cells(self, x: Array, y: PETSc.Vec, *, transposed: bool) -> None:
        halo = self._halo
        halo.y.fill(0)
        halo.x[: len(x)] = x
        halo.fetch(x)
        with together(self.elements.comm):
            for index, matrices in self._chunks():
                kernels.c.apply_dense(*index.shape, index, matrices, transposed, halo.x, halo.y)
        self._finish(y, x[self._numbering.fixed])

    def _multiply(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec, *, transposed: bool) -> None:
        self.update(matrix)
        if self._shared is None:
            self._multiply_by_cells(x.array_r, y, transposed=transposed)
            return

        y.zeroEntries()
        if transposed:
            self._shared(x.array_r.conj(), y.array)
            y.conjugate()
        else:
            self._shared(x.array_r, y.array)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(matrix, x, y, transposed=False)

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(matrix, x, y, transposed=True)

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        self.update(matrix)
        halo = self._halo
        halo.y.fill(0)
        with together(self.elements.comm):
            for index, matrices in self._chunks():
                # A cell that is its own periodic neighbour holds a DOF twice.
                is_same_dof = index[:, :, None] == index[:, None]
                kernels.accumulate(index, (matrices * is_same_dof).sum(axis=2), halo.y)
        self._finish(diagonal, 1.0)

    def destroy(self, matrix: PETSc.Mat) -> None:
        if "_halo" in vars(self):
            self._halo.destroy()
            del self._halo
        self._kept = None
        self._shared = None


def cell_matrix_of(matrix: PETSc.Mat) -> CellMatrix | None:
    """Return a matrix's context, if that is a `CellMatrix`."""
    if matrix.getType() != PETSc.Mat.Type.PYTHON:
        return None
    context = matrix.getPythonContext()
    if isinstance(context, CellMatrix):
        return context
    return None


def cells_of(matrix: PETSc.Mat) -> Elements | None:
    """Return the record that a matrix is the sum of, if its context is a `CellMatrix`."""
    context = cell_matrix_of(matrix)
    if context is None:
        return None
    return context.elements
