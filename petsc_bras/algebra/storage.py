"""Store the M_K and X_K of one class of cells in the most compact form that their numbers allow."""

import numpy as np
from numpy.typing import DTypeLike

from ..elements import Elements
from ..native.kernels import SINGLE, Array, kernels
from ..native.parts import Blocks, Format, Interior, Part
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
        self.weights, self.diagonal, self.interior = (
            layout.skeleton.zeros(),
            layout.skeleton.zeros(),
            layout.numbering.zeros(),
        )


class Storage:
    """The arrays of one class. They outlive a refresh, because fresh pages cost as much as the arithmetic."""

    def __init__(self, layout: Layout, batches: Batches, *, rows: bool) -> None:
        self.batches, self._layout = batches, layout
        pattern = RowPattern(batches, layout.skeleton.size) if rows and not batches.halo else None
        self._rows = pattern if pattern is not None and pattern.fits else None
        self.index = batches.index if self._rows else batches.safe_index()
        self.interior = Interior(batches.inner, self.index)
        self._blocks: dict[str, Blocks] = {}
        self._sums: dict[str, Array] = {}
        self._basis: SharedBasis | None = None
        self._shared_inverse: Array | None = None
        self._mild = self._single = True
        self.growth = 1.0

    def _prepare(self, name: str, form: Format, dtype: DTypeLike, shared: Array | None) -> None:
        if self._rows:
            self._sums[name] = self._rows.zeros()
        elif name in self._blocks and self._blocks[name].key == (form, dtype):
            self._blocks[name].share(shared)
        else:
            self._blocks.pop(name, None)
            self._blocks[name] = Blocks(form, dtype, self.index, shared)

    def fill(self, elements: Elements, weighting: Weighting | None, *, mass: bool) -> Sums:
        """Store M if `mass`, and D X D given a weighting. Not collective."""
        self._basis = None if self._rows else detect(elements, self.batches)
        self._mild = self._single = True
        while (total := self._attempt(elements, weighting, mass)) is None:
            if self._mild and not self._is_mild(self.growth):
                self._basis, self._mild = None, False
            elif self._basis is not None:
                self._basis = None
            else:
                self._single = False
        return total

    def _is_mild(self, growth: float) -> bool:
        return growth <= MILD_GROWTH * max(self.batches.n, 1)

    def _inverse_format(self) -> Format:
        if self._shared_inverse is not None:
            return Format.SCALED
        if not self._single:
            return Format.FACTOR_DOUBLE
        return Format.PACKED_SINGLE if self._mild else Format.FACTOR_SINGLE

    def _attempt(self, elements: Elements, weighting: Weighting | None, mass: bool) -> Sums | None:
        """Fill in the present formats, or return None at the first cell that does not suit them."""
        batches, basis, total = self.batches, self._basis, Sums(self._layout)
        self._shared_inverse, self.growth = None, 1.0
        if basis is not None and basis.rank == 1:
            self._shared_inverse, self.growth = basis.inverse()
        if mass:
            self._prepare(
                "mass", FORMATS[basis.rank] if basis else Format.PACKED, SCALAR, basis.matrices if basis else None
            )
        if weighting is not None:
            self._prepare("inverse", self._inverse_format(), SINGLE if self._single else SCALAR, self._shared_inverse)
        for span in batches.chunks():
            chunk = Chunk(elements, batches, span)
            coefficients = basis.fit(chunk.packed) if basis is not None else None
            if basis is not None and coefficients is None:
                return None
            stored = True
            if weighting is not None:
                weight = weighting.of(chunk)
                kernels.accumulate(chunk.index, weight, total.weights)
                stored = self._store_inverse(chunk, weight, coefficients)
            self.growth = max(self.growth, chunk.growth)
            if not stored or (basis is not None and not self._is_mild(self.growth)):
                return None
            if mass:
                self._store_mass(chunk, coefficients, total)
        return total

    def _store_inverse(self, chunk: Chunk, weight: Array, coefficients: Array | None) -> bool:
        diagonal = chunk.whole_diagonal.real
        in_range = diagonal.min() > 1 / SINGLE_RANGE and diagonal.max() < SINGLE_RANGE
        if self._rows:
            self._rows.add(chunk.span, kernels.gram(chunk.invert(weight), self.batches.n), self._sums["inverse"])
            self._single &= bool(in_range and self._is_mild(chunk.growth))
            return True
        form = self._inverse_format()
        scaled = form == Format.SCALED and coefficients is not None
        values = weight / np.sqrt(coefficients) if scaled else chunk.invert(weight)  # type: ignore[arg-type]
        suits = self._is_mild(chunk.growth) if self._mild else chunk.growth <= SINGLE_FACTOR_GROWTH
        if self._single and not (in_range and suits):
            return False
        if form == Format.PACKED_SINGLE:
            values = kernels.gram(values, self.batches.n)
        self._blocks["inverse"].store(chunk.span, values)
        return True

    def _store_mass(self, chunk: Chunk, coefficients: Array | None, total: Sums) -> None:
        kernels.accumulate(chunk.index, chunk.only_real(chunk.diagonal), total.diagonal)
        if self._rows:
            self._rows.add(chunk.span, chunk.matrices(), self._sums["mass"])
        else:
            self._blocks["mass"].store(
                chunk.span, chunk.matrices() if coefficients is None else self.batches.mute(chunk.span, coefficients)
            )
        if self.batches.m:
            self.interior.columns[chunk.span] = chunk.columns
            interior = np.ascontiguousarray(chunk.whole_diagonal[:, : self.batches.m])
            kernels.accumulate(self.batches.inner[chunk.span], interior, total.interior)

    def mass_part(self) -> Part:
        return self._rows.part(self._sums.pop("mass")) if self._rows else self._blocks["mass"]

    def inverse_part(self, scale: Array) -> Part:
        """Finish X with `scale`, which is D^-1. To be called once after each `fill`."""
        if self._rows:
            values = self._sums.pop("inverse")
            self._rows.scale(values, scale)
            return self._rows.part(values.astype(SINGLE) if self._single else values)
        self._blocks["inverse"].scale(scale)
        return self._blocks["inverse"]
