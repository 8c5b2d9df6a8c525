"""Compute the matrices of one class of cells a chunk at a time, and store them in the first formats that suit them."""

import numpy as np

from ...core.elements import LOCAL_LIMIT, Elements
from ...native.kernels import Array, kernels
from ...native.parts import Interior
from . import formats
from .batches import Batches, Layout
from .chunk import Chunk
from .formats import Buffer, ChunkData, Format, Traits
from .rows import RowPattern
from .shared import detect_basis
from .weights import Weighting

#: Stands for coefficients or weights that the chosen formats do not read.
_UNUSED = np.zeros(0)


class Sums:
    """This rank's contributions to the sums over cells that storing them yields. All arrays are ghosted."""

    def __init__(self, layout: Layout) -> None:
        #: D, the sum of the weights, on the skeleton.
        self.weights = layout.skeleton.zeros()
        #: The diagonal of M on the skeleton.
        self.diagonal = layout.skeleton.zeros()
        #: The diagonal of M on the interior DOFs, in the operator's numbering.
        self.interior = layout.numbering.zeros()
        #: The largest relative asymmetry of any cell.
        self.asymmetry = 0.0


def _row_pattern(layout: Layout, batches: Batches) -> RowPattern | None:
    """Return the pattern of the cells' sum, or None if it cannot be stored as compact rows."""
    if batches.halo or batches.index.size >= LOCAL_LIMIT:
        return None
    pattern = RowPattern(batches, layout.skeleton.size)
    if not pattern.fits:
        return None
    return pattern


class Storage:
    """The stored matrices of one class of cells. With `rows`, they are summed into compact rows where possible.

    After `fill`, `buffers` holds "mass" and "inverse". A buffer's `finish` gives the part that the kernels apply.
    """

    def __init__(self, layout: Layout, batches: Batches, *, rows: bool) -> None:
        self.batches = batches
        self.buffers: dict[str, Buffer] = {}
        self._layout = layout
        self._rows = _row_pattern(layout, batches) if rows else None

        # Compact rows skip the index -1. The kernels for blocks and for interior DOFs do not.
        self._index = batches.index if self._rows else batches.safe_index()
        skeleton_index = self._index
        if self._rows and batches.m:
            skeleton_index = batches.safe_index()
        self.interior = Interior(batches.inner, skeleton_index)

    def fill(self, elements: Elements, weighting: Weighting | None, *, mass: bool) -> Sums:
        """Store M if `mass`, and D X D if there is a weighting. Not collective.

        Without a weighting, the cells need only be semidefinite.
        """
        basis = None if self._rows else detect_basis(elements, self.batches)
        traits = Traits(self._index, self._rows, basis)

        # A failed attempt leaves in `traits` what it has found, so the next one takes more general formats.
        while True:
            chosen = {}
            if weighting:  # X comes first, as storing M overwrites the chunk
                chosen["inverse"] = formats.first_suitable(formats.INVERSE, traits)
            if mass:
                chosen["mass"] = formats.first_suitable(formats.MASS, traits)

            sums = self._try_formats(elements, weighting, traits, chosen)
            if sums is not None:
                return sums

    def _try_formats(
        self, elements: Elements, weighting: Weighting | None, traits: Traits, chosen: dict[str, Format]
    ) -> Sums | None:
        """Store all cells in the chosen formats. Return None at the first chunk that one of them does not suit."""
        sums = Sums(self._layout)
        for name, form in chosen.items():
            self.buffers[name] = form.make_buffer(traits, self.buffers.pop(name, None))

        for span in self.batches.chunks():
            chunk = Chunk(elements, self.batches, span)
            coefficients: Array | None = _UNUSED
            if traits.basis and traits.rank:
                coefficients = traits.basis.fit(chunk.packed)
            if coefficients is None:
                traits.basis = None
                return None

            if weighting:
                weight = weighting.of(chunk)
            else:
                weight = _UNUSED
                chunk.check_semidefinite()
            data = ChunkData(chunk, coefficients, weight)
            for name, form in chosen.items():
                self.buffers[name].store(span, form.values(data))

            # The chunk's growth is known only now that it has been inverted.
            traits.observe(chunk)
            if not all(form.suits(traits) for form in chosen.values()):
                return None

            if weighting:
                kernels.accumulate(chunk.index, weight, sums.weights)
            if "mass" in chosen:
                self._keep_interior_and_diagonal(chunk, sums)
        return sums

    def _keep_interior_and_diagonal(self, chunk: Chunk, sums: Sums) -> None:
        sums.asymmetry = max(sums.asymmetry, chunk.asymmetry)
        kernels.accumulate(chunk.index, chunk.masked_copy(chunk.diagonal), sums.diagonal)
        if self.batches.m:
            self.interior.columns[chunk.span] = chunk.columns
            interior_diagonal: Array = np.ascontiguousarray(chunk.whole_diagonal[:, : self.batches.m])
            kernels.accumulate(self.batches.inner[chunk.span], interior_diagonal, sums.interior)
