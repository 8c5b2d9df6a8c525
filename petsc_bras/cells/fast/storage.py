"""Draw the matrices of one class of cells a chunk at a time, and store them in the first formats that suit them."""

import numpy as np

from ...core.elements import LOCAL_LIMIT, Elements
from ...native.kernels import Array, kernels
from ...native.parts import Interior
from . import formats
from .batches import Batches, Layout
from .chunk import Chunk
from .formats import Format, Given, Room, Traits
from .rows import RowPattern
from .shared import detect
from .weights import Weighting

_NOTHING = np.zeros(0)


class Sums:
    """Cells' contributions to D and to M's diagonal on the skeleton (ghosted), and to M's diagonal inside cells."""

    def __init__(self, layout: Layout) -> None:
        self.weights, self.diagonal = layout.skeleton.zeros(), layout.skeleton.zeros()
        self.interior = layout.numbering.zeros()
        #: The largest relative one of any cell.
        self.asymmetry = 0.0


class Storage:
    """The arrays of one class. After `fill`, `buffers` holds "mass" and "inverse", which await their `finish`."""

    def __init__(self, layout: Layout, batches: Batches, *, rows: bool) -> None:
        self.batches, self._layout = batches, layout
        pattern = (
            RowPattern(batches, layout.skeleton.size)
            if rows and not batches.halo and batches.index.size < LOCAL_LIMIT
            else None
        )
        self._rows = pattern if pattern is not None and pattern.fits else None
        self._index = batches.index if self._rows else batches.safe_index()
        self.interior = Interior(batches.inner, batches.safe_index() if self._rows and batches.m else self._index)
        self.buffers: dict[str, Room] = {}

    def fill(self, elements: Elements, weighting: Weighting | None, *, mass: bool) -> Sums:
        """Store M if `mass`, and D X D given a weighting. Not collective."""
        traits = Traits(self._index, self._rows, None if self._rows else detect(elements, self.batches))
        # X comes first, as storing M uses up the chunk.
        lists = ({"inverse": formats.INVERSE} if weighting else {}) | ({"mass": formats.MASS} if mass else {})
        while True:
            chosen = {name: next(form for form in forms if form.suits(traits)) for name, forms in lists.items()}
            if (total := self._attempt(elements, weighting, traits, chosen)) is not None:
                return total

    def _attempt(
        self, elements: Elements, weighting: Weighting | None, traits: Traits, chosen: dict[str, Format]
    ) -> Sums | None:
        """Fill in these formats, or return None at the first chunk after which one no longer suits."""
        total = Sums(self._layout)
        for name, form in chosen.items():
            self.buffers[name] = form.room(traits, self.rooms.pop(name, None))
        for span in self.batches.chunks():
            chunk = Chunk(elements, self.batches, span)
            coefficients = traits.basis.fit(chunk.packed) if traits.basis and traits.rank else _NOTHING
            if coefficients is None:
                traits.basis = None
                return None
            given = Given(chunk, coefficients, weighting.of(chunk) if weighting else _NOTHING)
            for name, form in chosen.items():
                self.buffers[name].store(span, form.values(given))
            traits.observe(chunk)
            if not all(form.suits(traits) for form in chosen.values()):
                return None
            if weighting:
                kernels.accumulate(chunk.index, given.weight, total.weights)
            if "mass" in chosen:
                self._keep_interior_and_diagonal(chunk, total)
        return total

    def _keep_interior_and_diagonal(self, chunk: Chunk, total: Sums) -> None:
        total.asymmetry = max(total.asymmetry, chunk.asymmetry)
        kernels.accumulate(chunk.index, chunk.only_real(chunk.diagonal), total.diagonal)
        if self.batches.m:
            self.interior.columns[chunk.span] = chunk.columns
            interior: Array = np.ascontiguousarray(chunk.whole_diagonal[:, : self.batches.m])
            kernels.accumulate(self.batches.inner[chunk.span], interior, total.interior)
