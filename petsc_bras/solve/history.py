"""The span of earlier solutions of a reduced system S y = f, and the projection of a new load on it.

With a basis V of that span, the guess is y0 = V c, where (V^H S V) c = V^H f. If S is Hermitian and definite, no other
vector in the span has a smaller error in the energy norm (Fischer, Comput. Methods Appl. Mech. Engrg. 163, 1998).

Successive solutions are almost parallel, and would make a useless basis. So each solve adds its correction y - y0,
which is almost orthogonal to the rest. A full basis is compressed to the main directions of recent solutions.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from ..core.errors import together
from ..native import plugin
from ..native.kernels import CACHE_LINE, Array, aligned, kernels
from ..native.plugin import EPSILON, SCALAR

#: Compression keeps this share of a full basis.
KEPT_SHARE = 0.7
#: In choosing what to keep, a solution counts this much beside the next one.
MEMORY = 0.3
#: The diagonal of the Gram matrix is raised by this fraction, so that dependent vectors do no harm.
RIDGE = 32 * EPSILON
#: Compression drops the combinations of unit vectors whose energy is less than this.
LEAST_ENERGY = EPSILON**0.5
#: The basis starts with room for one vector, and grows by this factor.
GROWTH = 4

#: A function that returns the product of a matrix with a vector. The result is valid until its next call.
Product = Callable[[Array], Array]
(_solve_dense,) = scipy.linalg.get_lapack_funcs(["gesv"], dtype=SCALAR)


class History:
    """A basis of the earlier solutions of one reduced system. Collective over the ranks of the object `on`.

    Use `project` and `add` in turn. Each vector has this rank's `size` rows, and at least one more entry of zero.
    """

    def __init__(self, size: int, capacity: int, on: PETSc.Object) -> None:
        self._size = size
        self._capacity = max(capacity, 2)
        self._on = on
        self._comm = on.comm.tompi4py()
        entries_per_line = CACHE_LINE // SCALAR.itemsize
        self._stride = (size // entries_per_line + 1) * entries_per_line

        self._basis = np.zeros((0, self._stride), SCALAR)
        #: The number of vectors in the basis.
        self.count = 0
        #: V^H S V. Its last column is computed only by the next projection, from the `_image` of the last vector.
        self._gram = np.zeros((self._capacity, self._capacity), SCALAR)
        self._image: Array | None = None
        self._is_hermitian = True
        #: The columns hold the coefficients of the latest solutions, from the oldest to the newest.
        self._solutions = np.zeros((self._capacity, 2 * self._capacity), SCALAR)
        self._solution_count = 0
        #: Those of the last guess.
        self._coefficients = np.zeros(0, SCALAR)

    def new_buffers(self, number: int, length: int) -> Array:
        """Return some vectors of zeros. If any rank is out of memory, all raise BrasError."""
        with together(self._comm):
            return np.zeros((number, length), SCALAR)

    def _dots(self, f: Array, g: Array) -> Array:
        """Return V^H f and V^H g as two columns, from one pass over the basis and one reduction."""
        dots = np.zeros((self.count, 2), SCALAR)
        kernels.c.history_dots(self.count, self._stride, self._size, self._basis, f, g, dots)
        if plugin.IS_PARALLEL:
            plugin.sum_over_ranks(self._on, dots.nbytes // 8, dots)
        return dots

    def project(self, f: Array, guess: Array) -> None:
        """Set `guess` to the projection of the solution for the load f."""
        count = self.count
        dots = self._dots(f, f if self._image is None else self._image)
        if self._image is not None:
            if self._is_hermitian:
                self._gram[count - 1, :count] = dots[:, 1].conj()
            self._gram[:count, count - 1] = dots[:, 1]
            self._image = None

        # The vectors' sizes differ by many orders, so the system is scaled to a unit diagonal.
        gram = self._gram[:count, :count]
        scale = _unit_scale(gram)
        scaled = gram * scale * scale[:, None]
        scaled.flat[:: count + 1] += RIDGE
        self._coefficients = scale * _solve_dense(scaled, scale * dots[:, 0])[2]
        kernels.c.history_combine(count, self._stride, self._size, self._basis, self._coefficients, guess)

    def add(self, correction: Array, image: Array, adjoint_image: Array | None) -> None:
        """Add the correction that a solve has made to the last guess, or its solution if the basis is empty.

        `image` is S times the correction, and must stay unchanged until the next projection. `adjoint_image` is S^H
        times it, or None if S is Hermitian. If any rank is out of memory, all raise BrasError.
        """
        self._solution_count += 1
        newest = self._solution_count % self._solutions.shape[1]
        self._solutions[:, newest] = 0
        self._solutions[: self.count, newest] = self._coefficients
        if self.count == self._capacity:
            self._compress()
        elif self.count == len(self._basis):
            self._grow()

        self._basis[self.count, : self._size] = correction[: self._size]
        self._solutions[self.count, newest] = 1
        self.count += 1
        self._image = image
        self._is_hermitian = adjoint_image is None
        if adjoint_image is not None:
            self._gram[self.count - 1, : self.count] = self._dots(adjoint_image, adjoint_image)[:, 0].conj()

    def renew(self, times: Product, on: PETSc.Object) -> None:
        """Compute the Gram matrix again, for a matrix that has changed."""
        self._on = on
        self._image = None
        for column in range(self.count):
            image = times(self._basis[column])
            self._gram[: self.count, column] = self._dots(image, image)[:, 0]

    def _grow(self) -> None:
        rows = min(max(GROWTH * self.count, 1), self._capacity)
        with together(self._comm):
            basis = aligned((rows, self._stride), zero=True)
        basis[: self.count] = self._basis
        self._basis = basis

    def _compress(self) -> None:
        """Replace the basis by a smaller, orthonormal one, from the singular vectors of the latest solutions."""
        gram = self._gram
        scale = _unit_scale(gram)
        scaled = gram * scale * scale[:, None]
        energies, directions = np.linalg.eigh((scaled + scaled.conj().T) / 2)
        is_kept = np.abs(energies) > LEAST_ENERGY
        roots = np.sqrt(np.abs(energies[is_kept]))
        directions = directions[:, is_kept]

        # These are the solutions in the orthonormal basis V scale directions / roots.
        solutions = roots[:, None] * (directions.conj().T @ (self._solutions / scale[:, None]))
        columns = solutions.shape[1]
        ages = (self._solution_count - np.arange(columns)) % columns
        sizes = np.linalg.norm(solutions, axis=0)
        weighted = solutions * (MEMORY**ages / np.where(sizes > 0, sizes, 1))
        kept = np.linalg.svd(weighted, full_matrices=False)[0][:, : max(int(KEPT_SHARE * self._capacity), 1)]

        # Ranks on different processors could round differently, and must use the same combinations.
        change = (scale[:, None] * directions / roots) @ kept
        solutions = kept.conj().T @ solutions
        if self._comm.size > 1:
            change, solutions = self._comm.bcast((change, solutions))
        count = change.shape[1]
        kernels.c.history_change(self.count, self._stride, count, self._basis, change.T.copy())

        self._gram[:count, :count] = change.conj().T @ gram @ change
        self._solutions[:count] = solutions
        self._solutions[count:] = 0
        self.count = count


def _unit_scale(gram: Array) -> Array:
    """Return the factors that give each vector an energy of 1. A vector of no energy gets 1."""
    energies = np.abs(gram.diagonal())
    energies[energies == 0] = 1
    return energies**-0.5
