"""Store the M_K and X_K of one class of cells in the most compact form that their numbers allow."""

import numpy as np
from numpy.typing import DTypeLike

from ..elements import Elements
from ..native.kernels import SINGLE, Array, Format, Part, aligned, kernels
from ..native.plugin import SCALAR
from .batches import Batches, Layout
from .chunk import Chunk
from .rows import RowPattern
from .shared import FORMATS, SharedBasis, detect
from .weights import Weighting

#: Up to this growth per DOF, X may be rounded entry by entry, and M replaced by a fit, without harm.
MILD_GROWTH = 1e3
#: A rounded factor errs by 6e-8 times the square root of the growth: 0.1% at this limit.
SINGLE_FACTOR_GROWTH = 3e8
#: Diagonal entries between 1/RANGE and RANGE keep X and its factor within single precision's exponents.
SINGLE_RANGE = 1e30


class Sums:
    """Cells' contributions to D and to M's diagonal on the skeleton (ghosted), and to M's diagonal inside cells."""

    def __init__(self, layout: Layout) -> None:
        self.weights, self.diagonal, self.interior = layout.skeleton.zeros(), layout.skeleton.zeros(), layout.numbering.zeros()


class Storage:
    """The arrays of one class. They outlive a refresh, because fresh pages cost as much as the arithmetic."""

    def __init__(self, layout: Layout, batches: Batches, *, rows: bool) -> None:
        self.batches, self._layout = batches, layout
        pattern = RowPattern(batches, layout.skeleton.size) if rows and not batches.halo else None
        self._rows = pattern if pattern is not None and pattern.fits else None
        self.index = batches.index if self._rows else batches.safe_index()
        self.arrays: dict[str, Array] = {}
        self._basis: SharedBasis | None = None
        self._shared_inverse: Array | None = None
        self._single = True
        self.growth = 1.0

    def _store(self, name: str, span: slice, values: Array, dtype: DTypeLike = SCALAR) -> None:
        shape, old = (self.batches.count, *values.shape[1:]), self.arrays.get(name)
        if old is None or old.shape != shape or old.dtype != dtype:
            self.arrays[name] = aligned(shape, dtype)
        self.arrays[name][span] = values

    def fill(self, elements: Elements, weighting: Weighting | None, *, mass: bool) -> Sums:
        """Store M if `mass`, and D X D given a weighting. Not collective."""
        self._basis = None if self._rows else detect(elements, self.batches)
        self._single = True
        while (total := self._attempt(elements, weighting, mass)) is None:
            if self._basis is not None:
                self._basis = None
            else:
                self._single = False
        return total

    def _attempt(self, elements: Elements, weighting: Weighting | None, mass: bool) -> Sums | None:
        """Fill in the present formats, or return None at the first cell that does not suit them."""
        batches, basis, total = self.batches, self._basis, Sums(self._layout)
        self._shared_inverse, self.growth = None, 1.0
        if basis is not None and basis.rank == 1:
            self._shared_inverse, self.growth = basis.inverse()
        if self._rows:
            for name in ["mass"] * mass + ["inverse"] * (weighting is not None):
                self.arrays[name] = self._rows.zeros()
        for span in batches.chunks():
            chunk = Chunk(elements, batches, span)
            coefficients = basis.fit(chunk.packed) if basis is not None else None
            if basis is not None and coefficients is None:
                return None
            if weighting is not None:
                weight = weighting.of(chunk)
                kernels.accumulate(chunk.index, weight, total.weights)
                if not self._store_inverse(chunk, weight, coefficients):
                    return None
            self.growth = max(self.growth, chunk.growth)
            if basis is not None and not self.growth <= MILD_GROWTH * batches.n:
                return None
            if mass:
                self._store_mass(chunk, coefficients, total)
        return total

    def _store_inverse(self, chunk: Chunk, weight: Array, coefficients: Array | None) -> bool:
        diagonal = chunk.whole_diagonal.real
        in_range = 1 / SINGLE_RANGE < diagonal.min() and diagonal.max() < SINGLE_RANGE
        if self._rows:
            self._rows.add(chunk.span, kernels.gram(chunk.invert(weight), self.batches.n), self.arrays["inverse"])
            self._single &= bool(in_range and chunk.growth <= MILD_GROWTH * self.batches.n)
            return True
        scaled = self._shared_inverse is not None and coefficients is not None
        values = weight / np.sqrt(coefficients) if scaled else chunk.invert(weight)  # type: ignore[arg-type]
        if self._single and not (in_range and chunk.growth <= SINGLE_FACTOR_GROWTH):
            return False
        self._store("inverse", chunk.span, values, SINGLE if self._single else SCALAR)
        return True

    def _store_mass(self, chunk: Chunk, coefficients: Array | None, total: Sums) -> None:
        kernels.accumulate(chunk.index, chunk.only_real(chunk.diagonal), total.diagonal)
        if self._rows:
            self._rows.add(chunk.span, chunk.matrices(), self.arrays["mass"])
        else:
            self._store("mass", chunk.span, chunk.matrices() if coefficients is None else self.batches.mute(chunk.span, coefficients))
        if self.batches.m:
            self._store("columns", chunk.span, chunk.columns)
            interior = np.ascontiguousarray(chunk.whole_diagonal[:, : self.batches.m])
            kernels.accumulate(self.batches.inner[chunk.span], interior, total.interior)

    def mass_part(self) -> Part:
        if self._rows:
            return self._rows.part(self.arrays["mass"])
        if self._basis is None:
            return kernels.blocks(Format.PACKED, self.index, self.arrays["mass"])
        return kernels.blocks(FORMATS[self._basis.rank], self.index, self.arrays["mass"], self._basis.matrices)

    def inverse_part(self, scale: Array) -> Part:
        """Finish X with `scale`, which is D^-1. To be called once after each `fill`."""
        if self._rows:
            values = self.arrays.pop("inverse")
            self._rows.scale(values, scale)
            return self._rows.part(values.astype(SINGLE) if self._single else values)
        values = self.arrays["inverse"]
        kernels.scale_columns(values, self.index, scale)
        if self._shared_inverse is not None:
            return kernels.blocks(Format.SCALED, self.index, values, self._shared_inverse)
        return kernels.blocks(Format.FACTOR_SINGLE if self._single else Format.FACTOR_DOUBLE, self.index, values)
